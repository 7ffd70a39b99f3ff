"""Numba kernels, cached on disk. They take and return plain arrays."""
