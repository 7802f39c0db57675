"""Numba kernels. They take arrays and addresses, and know nothing of configuration."""
