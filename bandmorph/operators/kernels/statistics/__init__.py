"""Kernels that draw samples and count."""
