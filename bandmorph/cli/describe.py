"""A summary of a raster that reads no pixel."""

import json
import math
from typing import Any

import xarray as xr

from bandmorph.io.metadata.arrays import PLANES
from bandmorph.io.metadata.bands import bands_of, nbits_of
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.georeferencing import grid_of
from bandmorph.io.metadata.grid import crs_name
from bandmorph.io.metadata.legends import colormap_of
from bandmorph.io.sources.base import source_of
from bandmorph.pipeline.graphs import raster_paths


def describe(array: xr.DataArray) -> dict[str, Any]:
    """Size, bands, georeferencing, storage and provenance, as strict JSON values."""
    grid, source, colormap = grid_of(array), source_of(array.data), colormap_of(array)
    return {
        "width": grid.shape[1],
        "height": grid.shape[0],
        "dtype": array.dtype.name,
        "extra_dimensions": {str(dim): array.sizes[dim] for dim in raster_dims(array).extra},
        "bytes": array.nbytes,
        "bands": [
            {
                "name": band.name or None,
                "common_name": band.common_name or None,
                "nodata": _number(band.nodata),
                "scale": _number(band.scale),
                "offset": _number(band.offset),
                "units": band.units or None,
            }
            for band in bands_of(array)
        ],
        "crs": crs_name(grid.crs),
        "transform": None if grid.transform is None else list(grid.transform[:6]),
        "pixel_size": grid.pixel_size and list(grid.pixel_size),
        "bounds": grid.bounds and list(grid.bounds),
        "gcps": len(grid.gcps or ()),
        "rpcs": grid.rpcs is not None,
        "masks": [name for name in PLANES if name in array.coords],
        "palette_colors": len(colormap or ()),
        "nbits": nbits_of(array),
        "block_shape": source and list(source.block_shape),
        "files": sorted(raster_paths(array)),
        "provenance": _provenance(array.attrs.get("bandmorph")),
    }


def _number(value: float | None) -> float | str | None:
    """JSON has no NaN or infinity."""
    return value if value is None or math.isfinite(value) else str(value)


def _provenance(text: Any) -> Any:
    try:
        return json.loads(text, parse_constant=str)
    except (TypeError, ValueError):
        return None
