"""What a DataArray says about its bands and its place on Earth, whichever library made it."""

from bandmorph.io.metadata.arrays import (
    derive,
    standardise,
    tags_of,
    with_band_dim,
    with_bands,
    with_nodata,
)
from bandmorph.io.metadata.bands import (
    band_names,
    color_interpretation_of,
    common_names_of,
    nbits_of,
    nodata_of,
    offsets_of,
    scales_of,
    units_of,
)
from bandmorph.io.metadata.crs import crs_of
from bandmorph.io.metadata.datasets import raster_variables, stack_dataset, variable_of
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.georeferencing import (
    gcps_of,
    pixel_area_metres,
    pixel_size_metres,
    rpcs_of,
    transform_of,
)
from bandmorph.io.metadata.legends import class_names_of, colormap_of, is_labels
from bandmorph.io.metadata.reviewing import reviewed

__all__ = [
    "band_names",
    "class_names_of",
    "color_interpretation_of",
    "colormap_of",
    "common_names_of",
    "crs_of",
    "derive",
    "gcps_of",
    "is_labels",
    "nbits_of",
    "nodata_of",
    "offsets_of",
    "pixel_area_metres",
    "pixel_size_metres",
    "raster_dims",
    "raster_variables",
    "reviewed",
    "rpcs_of",
    "scales_of",
    "stack_dataset",
    "standardise",
    "tags_of",
    "transform_of",
    "units_of",
    "variable_of",
    "with_band_dim",
    "with_bands",
    "with_nodata",
]
