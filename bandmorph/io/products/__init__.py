"""Satellite products as they are delivered: many files that make one raster."""
