"""Kernels that spread values through connected regions."""
