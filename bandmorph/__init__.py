"""Exact, fast mathematical morphology on multi-band rasters of any size."""
