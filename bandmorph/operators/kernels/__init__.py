"""Compiled kernels. Importing any of them imports numba."""
