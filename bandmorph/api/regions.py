"""From a label raster to a table or polygons, and back."""
