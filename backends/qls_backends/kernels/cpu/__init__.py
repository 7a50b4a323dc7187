"""The C++ kernels, and what calls them."""
