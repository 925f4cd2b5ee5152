"""Sources, which read any window of a raster: from a file, or from other sources."""
