"""Kernels that pick a pixel from each window."""
