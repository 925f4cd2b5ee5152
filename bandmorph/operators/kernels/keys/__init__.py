"""Kernels that compute the keys of derived orders."""
