"""The loops over the data: in C++, CUDA, JAX and NumPy."""
