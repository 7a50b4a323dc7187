"""JAX: compiled, differentiable, and on any device or mesh."""
