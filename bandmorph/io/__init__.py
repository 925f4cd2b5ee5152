"""Files and stores to and from lazy xarray, with georeferencing, nodata and band names."""
