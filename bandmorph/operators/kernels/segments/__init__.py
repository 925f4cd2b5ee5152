"""Kernels that merge regions by their spectra, and pick a pixel for each."""
