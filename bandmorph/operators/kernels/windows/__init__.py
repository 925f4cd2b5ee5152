"""Kernels that take an extremum or a rank of codes."""
