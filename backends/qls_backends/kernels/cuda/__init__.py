"""The CUDA kernels, and what plans and launches them."""
