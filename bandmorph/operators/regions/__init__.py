"""What the regions of a label raster measure, and their outlines."""
