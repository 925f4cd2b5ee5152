"""New DataArrays that carry the metadata of old ones."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from bandmorph.errors import InputError
from bandmorph.io.metadata.bands import (
    BAND_ATTRS,
    BAND_COORDS,
    NODATA_ATTRS,
    Band,
    band_metadata,
    bands_of,
    nodata_metadata,
    replace_nodata,
)
from bandmorph.io.metadata.dimensions import raster_dims, role_of
from bandmorph.io.metadata.georeferencing import GRID_ATTRS, grid_mapping_name, grid_of
from bandmorph.io.metadata.grid import Grid

Value = TypeVar("Value")

PLANES = ("valid", "alpha")
STORAGE_ATTRS = ("colormap", "nbits")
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
    reserved = {*BAND_ATTRS, *GRID_ATTRS, *STORAGE_ATTRS, *_STRUCTURE_ATTRS}
    return {k: v for k, v in attrs.items() if k not in reserved and not _is_statistic(k)}


def tags_of(array: xr.DataArray) -> dict[Hashable, object]:
    """The attributes that no other function here reads, statistics aside."""
    return plain_tags(array.attrs)


def portable_attrs(array: xr.DataArray) -> dict[Hashable, object]:
    """The attributes that stay true when bands and grid are written anew."""
    return tags_of(array) | {key: array.attrs[key] for key in STORAGE_ATTRS if key in array.attrs}


def other_coords(array: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """The coordinates that neither `bands_of` nor `grid_of` stands for."""
    _, band, y, x = raster_dims(array)
    covered = {band, "band", y, x, *BAND_COORDS, grid_mapping_name(array), "spatial_ref"}
    return {name: value for name, value in array.coords.variables.items() if name not in covered}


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
    band_coords, band_attrs = band_metadata(bands, "band")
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
    coords = {
        name: renamed(value, names).transpose(*extra, "band", "y", "x", missing_dims="ignore")
        for name, value in other_coords(array).items()
    }
    data = data[..., None, :, :] if band is None else data
    attrs = portable_attrs(array)
    return assemble(data, extra, bands_of(array), grid_of(array), coords, attrs, array.name)


def with_nodata(array: xr.DataArray, value: object) -> xr.DataArray:
    """The same pixels with another nodata: one value, one for each band, or None."""
    columns, attrs = nodata_metadata(replace_nodata(bands_of(array), value, array.dtype))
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
) -> xr.DataArray:
    """New pixels (*extra, band, y, x), of any type and band count, on the grid of `array`.

    With `keep_scale`, new band i has the scale and units of old band i modulo the old count.
    Offsets are always dropped. Without names, as many bands as before keep their old ones.
    """
    extra, old_dim, y, x = raster_dims(array)
    old, count, dim = bands_of(array), data.shape[-3], old_dim or "band"
    if band_names is None and count == len(old):
        bands = [Band(band.label, band.name) for band in old]
    else:
        names = [""] * count if band_names is None else band_names
        bands = [Band(number, name) for number, name in enumerate(names, 1)]
    if keep_scale and (count % len(old) == 0 or len({band.scale for band in old}) == 1):
        bands = [
            replace(band, scale=old[i % len(old)].scale, units=old[i % len(old)].units)
            for i, band in enumerate(bands)
        ]
    coords, attrs = band_metadata(replace_nodata(bands, nodata, data.dtype), dim)
    for name, value in array.coords.variables.items():
        if old_dim not in value.dims and name not in (dim, *BAND_COORDS):
            coords[name] = value
    dropped = {*BAND_ATTRS, *STORAGE_ATTRS, *VALUE_ATTRS}
    attrs |= {k: v for k, v in array.attrs.items() if k not in dropped and not _is_statistic(k)}
    if (mapping := grid_mapping_name(array)) is not None:
        attrs["grid_mapping"] = mapping
    result = xr.DataArray(data, coords, (*extra, dim, y, x), attrs=attrs)
    result.name = array.name
    return result


def _companions(dataset: xr.Dataset) -> list[Hashable]:
    """The data variables that are coordinates in all but name."""
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.ndim == 0
        or name in BAND_COORDS
        or (name == "valid" and variable.dtype == bool)
        or str(name).lower() in ("lat", "lon", "latitude", "longitude")
    ]


def raster_variables(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that hold rasters, in the dataset's order."""
    helpers = set(_companions(dataset))
    for variable in dataset.variables.values():
        helpers |= {str(source.get("bounds")) for source in (variable.attrs, variable.encoding)}
    arrays = {
        name: array
        for name, array in dataset.data_vars.items()
        if array.ndim >= 2 and array.dtype.kind in "biuf" and name not in helpers
    }
    roles = {name: [role_of(array, dim) for dim in array.dims] for name, array in arrays.items()}
    spatial = [name for name in arrays if {"y", "x"} <= set(roles[name])]
    return spatial or [n for n in arrays if sum(r in ("y", "x", None) for r in roles[n]) >= 2]


def choose_variables(
    dataset: xr.Dataset, wanted: Iterable[Hashable] | None, option: str
) -> list[Hashable]:
    """The names of the variables to stack, checked to be of one type and on one grid."""
    available = raster_variables(dataset)
    wanted = [wanted] if isinstance(wanted, str) else wanted
    names = available if wanted is None else list(wanted)
    if not names:
        raise InputError("There is no variable with two spatial dimensions, so there is no raster.")
    for name in names:
        if name not in dataset.variables:
            listed = ", ".join(map(str, available))
            raise InputError(f"There is no variable {name!r}. Choose from {listed} with {option}.")
    kinds: dict[str, list[str]] = {}
    for name in names:
        array = dataset[name]
        dims = sorted(str(dim) for dim in array.dims if dim != raster_dims(array).band)
        kinds.setdefault(f"{array.dtype.name} on ({', '.join(dims)})", []).append(str(name))
    if len(kinds) > 1:
        listed = "; ".join(f"{', '.join(group)}: {kind}" for kind, group in kinds.items())
        raise InputError(
            f"Variables of different types or grids cannot be stacked as bands ({listed}). "
            f"Select some of one kind with {option}."
        )
    return names


def variable_bands(name: Hashable, array: xr.DataArray, alone: bool) -> list[Band]:
    """The bands of one variable, named after it unless it has a band dimension of its own."""
    bands, dim = bands_of(array), raster_dims(array).band
    if dim is not None and alone:
        return list(bands)
    if len(bands) == 1:
        return [replace(bands[0], name=str(name))]
    return [replace(band, name=f"{name}_{band.name or band.label}") for band in bands]


def shared_attrs(all_attrs: Sequence[Mapping[Hashable, object]]) -> dict[Hashable, object]:
    """The attributes on which all agree."""
    return {
        key: value
        for key, value in all_attrs[0].items()
        if all(key in attrs and repr(attrs[key]) == repr(value) for attrs in all_attrs[1:])
    }


def variable_of(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable, with the CRS and masks that the dataset keeps beside it."""
    beside = [key for key in _companions(dataset) if key != name]
    array = dataset.set_coords(beside)[name].copy(deep=False)
    inherited = {key: dataset.attrs[key] for key in GRID_ATTRS if key in dataset.attrs}
    array.attrs = inherited | array.attrs
    return array


def stack_dataset(dataset: xr.Dataset, variables: Sequence[Hashable] | None = None) -> xr.DataArray:
    """The variables as bands, each with its own nodata, scale and offset."""
    names = choose_variables(dataset, variables, 'dataset[["red", "nir"]]')
    arrays = [variable_of(dataset, name) for name in names]
    extra, band_dim, y, x = raster_dims(arrays[0])
    bands, planes = [], []
    for name, array in zip(names, arrays, strict=True):
        bands += variable_bands(name, array, alone=len(names) == 1)
        own = raster_dims(array).band
        planes.append(renamed(array.variable, {own: "band"}).set_dims((*extra, "band", y, x)))
    if any(plane.chunks for plane in planes):
        stacked = da.concatenate([plane.data for plane in planes], -3).rechunk({len(extra): -1})
    else:
        stacked = np.concatenate([plane.data for plane in planes], -3)

    coords, attrs = band_metadata(bands, "band")
    for name, value in arrays[0].coords.variables.items():
        if band_dim not in value.dims and name not in ("band", *BAND_COORDS):
            coords[name] = value
    inherited = dataset.attrs | shared_attrs([array.attrs for array in arrays])
    attrs |= {key: value for key, value in inherited.items() if key not in BAND_ATTRS}
    if (mapping := grid_mapping_name(arrays[0])) is not None:
        attrs["grid_mapping"] = mapping
    result = xr.DataArray(stacked, coords, planes[0].dims, attrs=attrs)
    result.name = None
    return result
