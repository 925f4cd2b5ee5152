"""New DataArrays that carry the metadata of old ones."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from bandmorph.io.metadata import labels
from bandmorph.io.metadata.band_coordinates import band_metadata, nodata_metadata
from bandmorph.io.metadata.bands import (
    BAND_ATTRS,
    BAND_COORDS,
    NODATA_ATTRS,
    Band,
    bands_of,
    own_labels,
    replace_nodata,
)
from bandmorph.io.metadata.crs import grid_mapping_name, mapping_names
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.georeferencing import grid_of, is_grid_key
from bandmorph.io.metadata.grid import Grid
from bandmorph.io.metadata.legends import LEGEND_ATTRS, legend_attrs

Value = TypeVar("Value")

PLANES = ("valid", "alpha")
STORAGE_ATTRS = (*LEGEND_ATTRS, "nbits")
_STRUCTURE_ATTRS = ("coordinates", "_ARRAY_DIMENSIONS", "_Unsigned", "dtype", "bandmorph_format")
# True of the old values only.
VALUE_ATTRS = (
    *("valid_min", "valid_max", "valid_range", "standard_name"),
    *("flag_values", "flag_masks", "flag_meanings"),
)


def _is_statistic(key: Hashable) -> bool:
    names = ("actual_range", "TIFFTAG_MINSAMPLEVALUE", "TIFFTAG_MAXSAMPLEVALUE")
    return str(key).startswith("STATISTICS_") or key in names


def plain_tags(attrs: Mapping[Hashable, Value]) -> dict[Hashable, Value]:
    """The attributes that describe neither bands, grid, storage nor statistics."""
    reserved = {*BAND_ATTRS, *STORAGE_ATTRS, *_STRUCTURE_ATTRS}
    return {
        key: value
        for key, value in attrs.items()
        if not (key in reserved or is_grid_key(key) or _is_statistic(key))
    }


def without(array: xr.DataArray, names: Iterable[Hashable]) -> xr.DataArray:
    """The array without the attributes and coordinates of these names."""
    names = set(names)
    result = array.drop_vars(names & array.coords.keys()).copy(deep=False)
    result.attrs = {key: value for key, value in array.attrs.items() if key not in names}
    return result


def tags_of(array: xr.DataArray) -> dict[Hashable, object]:
    """The attributes that no other function here reads, statistics aside."""
    return plain_tags(array.attrs)


def portable_attrs(array: xr.DataArray) -> dict[Hashable, object]:
    """The attributes that stay true when bands and grid are written anew."""
    storage = {key: array.attrs[key] for key in STORAGE_ATTRS if key in array.attrs}
    return tags_of(array) | storage | legend_attrs(array)


def other_coords(array: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """The coordinates that neither `bands_of` nor `grid_of` stands for."""
    _, band, y, x = raster_dims(array)
    covered = {band, "band", y, x, "y", "x", *BAND_COORDS, *mapping_names(array), "spatial_ref"}
    variables = array.coords.variables.items()
    return {k: v for k, v in variables if k not in covered and (v.ndim or not is_grid_key(k))}


def assemble(
    data: np.ndarray | da.Array,
    extra_dims: Sequence[Hashable],
    bands: Sequence[Band],
    grid: Grid,
    coords: Mapping[Hashable, xr.Variable],
    attrs: Mapping[Hashable, object],
    name: Hashable = None,
) -> xr.DataArray:
    """A DataArray of dimensions (*extra, band, y, x) in bandmorph's conventions."""
    band_coords, band_attrs = band_metadata(bands, "band", data.dtype)
    all_coords = {**coords, **band_coords, **grid.coords()}
    all_attrs = {**attrs, **band_attrs}
    if "spatial_ref" in all_coords:
        all_attrs["grid_mapping"] = "spatial_ref"
    array = xr.DataArray(data, all_coords, (*extra_dims, "band", "y", "x"), attrs=all_attrs)
    array.name = name  # The constructor would fall back on the Dask name.
    return array


def renamed(variable: xr.Variable, names: Mapping[Hashable, str]) -> xr.Variable:
    if not any(dim in names and names[dim] != dim for dim in variable.dims):
        return variable
    return xr.Variable(
        [names.get(dim, dim) for dim in variable.dims], variable.data, variable.attrs
    )


def standardise(array: xr.DataArray) -> xr.DataArray:
    """The same pixels, with the dimensions and metadata that `read` would give them."""
    extra, band, y, x = raster_dims(array)
    data = array.variable.transpose(*extra, *([] if band is None else [band]), y, x).data
    names = {band: "band", y: "y", x: "x"}
    names |= {dim: labels.storable_name(dim) for dim in extra}
    extra = tuple(names[dim] for dim in extra)
    coords: dict[Hashable, xr.Variable] = {}
    for name, value in other_coords(array).items():
        is_plane = {y, x} <= set(value.dims) and band not in value.dims
        is_reserved = name == "band_data" or (name in PLANES and not is_plane)
        coords[labels.storable_name(name) + "_" * is_reserved] = renamed(
            labels.plain(value), names
        ).transpose(*extra, "band", "y", "x", missing_dims="ignore")
    data = data[..., None, :, :] if band is None else data
    attrs = portable_attrs(array)
    return assemble(data, extra, bands_of(array), grid_of(array), coords, attrs, array.name)


def with_band_dim(array: xr.DataArray, data: np.ndarray | da.Array) -> xr.DataArray:
    """An array (*extra, y, x) as its `data` (*extra, 1, y, x), under the label that it had."""
    label, others = own_labels(array), array.drop_vars("band", errors="ignore")
    dims = (*array.dims[:-2], "band", *array.dims[-2:])
    result = xr.DataArray(data, others.coords, dims, attrs=array.attrs)
    result.name, result.encoding = array.name, array.encoding
    return result.assign_coords(band=label) if label else result


def with_nodata(array: xr.DataArray, value: object) -> xr.DataArray:
    """The same pixels with another nodata: one value, one for each band, or None."""
    bands = replace_nodata(bands_of(array), value, array.dtype)
    columns, attrs = nodata_metadata(bands, array.dtype)
    dim = raster_dims(array).band
    result = array.drop_vars("band_nodata", errors="ignore").copy(deep=False)
    result = result.assign_coords({name: (dim, values) for name, values in columns.items()})
    stale = (*NODATA_ATTRS, "band_nodata")
    result.attrs = {key: kept for key, kept in array.attrs.items() if key not in stale} | attrs
    result.encoding = {key: kept for key, kept in array.encoding.items() if key not in stale}
    return result


def derive(
    array: xr.DataArray,
    data: np.ndarray | da.Array,
    *,
    band_names: Sequence[str] | None,
    nodata: object,
    keep_scale: bool,
    keep_offset: bool = False,
) -> xr.DataArray:
    """New pixels (*extra, band, y, x), of any type and band count, on the grid of `array`.

    New band i may keep the scale and units, and the offset, of old band i modulo the old count.
    Without names, as many bands as before keep their old ones, and their place in the spectrum.
    """
    old, count = bands_of(array), data.shape[-3]
    if band_names is None and count == len(old):
        bands = [replace(b, scale=1.0, offset=0.0, color="undefined", units="") for b in old]
    else:
        names = [""] * count if band_names is None else band_names
        bands = [Band(number, name) for number, name in enumerate(names, 1)]
    if keep_scale and (count % len(old) == 0 or len({band.scale for band in old}) == 1):
        bands = [
            replace(band, scale=old[i % len(old)].scale, units=old[i % len(old)].units)
            for i, band in enumerate(bands)
        ]
    if keep_offset:
        bands = [replace(band, offset=old[i % len(old)].offset) for i, band in enumerate(bands)]
    return with_bands(array, data, replace_nodata(bands, nodata, data.dtype))


def with_bands(
    array: xr.DataArray, data: np.ndarray | da.Array, bands: Sequence[Band]
) -> xr.DataArray:
    """New pixels (*extra, band, y, x), which `bands` describe, on the grid of `array`."""
    extra, old_dim, y, x = raster_dims(array)
    dim = old_dim or "band"
    coords, attrs = band_metadata(bands, dim, data.dtype)
    dropped = {*BAND_ATTRS, *STORAGE_ATTRS, *VALUE_ATTRS}
    attrs |= {k: v for k, v in array.attrs.items() if k not in dropped and not _is_statistic(k)}
    if (mapping := grid_mapping_name(array)) is not None:
        attrs["grid_mapping"] = mapping
    kept, new = coords_beside(array, dim), xr.Coordinates(coords)
    joined = xr.Coordinates({**kept.variables, **new.variables}, {**kept.xindexes, **new.xindexes})
    result = xr.DataArray(data, joined, (*extra, dim, y, x), attrs=attrs)
    result.name = array.name
    return result


def coords_beside(array: xr.DataArray, dim: Hashable) -> xr.Coordinates:
    """The coordinates that do not describe bands, with their indexes."""
    band, variables = raster_dims(array).band, array.coords.variables.items()
    of_bands = [k for k, v in variables if band in v.dims or k in (dim, *BAND_COORDS)]
    return array.coords.to_dataset().drop_vars(of_bands).coords
