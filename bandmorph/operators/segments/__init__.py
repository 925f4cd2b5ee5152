"""Segments: regions of like spectra, merged in a sequence that no tiling changes."""
