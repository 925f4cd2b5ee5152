"""Kernels that order the samples of a window among themselves."""
