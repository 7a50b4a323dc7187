"""CuPy: the driver sweeps with a CUDA kernel."""
