"""Kernels that make, compare and sort codes."""
