"""Kernels that measure regions, and trace their outlines."""
