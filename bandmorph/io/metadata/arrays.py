"""New DataArrays that carry the metadata of old ones."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from bandmorph.errors import InputError
from bandmorph.io.metadata import labels
from bandmorph.io.metadata.axis_units import geographic_role
from bandmorph.io.metadata.bands import (
    BAND_ATTRS,
    BAND_COORDS,
    NODATA_ATTRS,
    Band,
    band_metadata,
    bands_of,
    nodata_metadata,
    own_labels,
    replace_nodata,
)
from bandmorph.io.metadata.crs import CRS_ATTRS, grid_mapping_name, mapping_names, stated_crs
from bandmorph.io.metadata.dimensions import raster_dims, roles_of
from bandmorph.io.metadata.georeferencing import grid_of, is_grid_key
from bandmorph.io.metadata.grid import Grid, crs_name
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
    result = xr.DataArray(data, _coords_beside(array, dim), (*extra, dim, y, x), attrs=attrs)
    result.name = array.name
    return result.assign_coords(coords)


def _coords_beside(array: xr.DataArray, dim: Hashable) -> xr.Coordinates:
    """The coordinates that do not describe bands, with their indexes."""
    band, variables = raster_dims(array).band, array.coords.variables.items()
    of_bands = [k for k, v in variables if band in v.dims or k in (dim, *BAND_COORDS)]
    return array.coords.to_dataset().drop_vars(of_bands).coords


def _companions(dataset: xr.Dataset) -> list[Hashable]:
    """The data variables that are coordinates in all but name."""
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.ndim == 0
        or name in BAND_COORDS
        or (name == "valid" and variable.dtype == bool)
        or geographic_role(name, variable.attrs)
    ]


def raster_variables(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that hold rasters, in the dataset's order."""
    helpers = set()
    for variable in dataset.variables.values():
        helpers |= {str(source.get("bounds")) for source in (variable.attrs, variable.encoding)}
    arrays = {
        name: array
        for name, array in dataset.set_coords(_companions(dataset)).data_vars.items()
        if array.ndim >= 2 and array.dtype.kind in "biuf" and name not in helpers
    }
    roles = {name: list(roles_of(array).values()) for name, array in arrays.items()}
    spatial = [name for name in arrays if {"y", "x"} <= set(roles[name])]
    return spatial or [n for n in arrays if sum(r in ("y", "x", None) for r in roles[n]) >= 2]


def _crs_names(arrays: Sequence[xr.DataArray]) -> list[str]:
    """Words that tell the arrays' CRSs apart, or "" for each if no two differ."""
    systems = [stated_crs(array) for array in arrays] if arrays[1:] else [None]
    stated = list(filter(None, systems))
    if all(crs == stated[0] for crs in stated):
        return [""] * len(arrays)
    return [f" in {crs_name(crs or stated[0])}" for crs in systems]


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
    arrays = [variable_of(dataset, name) for name in names]
    systems = _crs_names(arrays)
    for name, array, crs in zip(names, arrays, systems, strict=True):
        dims = sorted(str(dim) for dim in array.dims if dim != raster_dims(array).band)
        kinds.setdefault(f"{array.dtype.name} on ({', '.join(dims)}){crs}", []).append(str(name))
    if len(kinds) > 1:
        listed = "; ".join(f"{', '.join(group)}: {kind}" for kind, group in kinds.items())
        raise InputError(
            f"Variables of different types or grids cannot be stacked as bands ({listed}). "
            f"Select some of one kind with {option}."
        )
    return names


def _stated_common_name(array: xr.DataArray) -> str:
    name = array.attrs.get("common_name", array.attrs.get("eo:common_name"))
    return name if isinstance(name, str) else ""


def variable_bands(name: Hashable, array: xr.DataArray, alone: bool) -> list[Band]:
    """The bands of one variable, named after it unless it has a band dimension of its own."""
    bands, dim = bands_of(array), raster_dims(array).band
    if dim is not None and alone:
        return list(bands)
    if len(bands) == 1:
        return [replace(bands[0], name=str(name), common_name=_stated_common_name(array))]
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
    inherited = {key: value for key, value in dataset.attrs.items() if is_grid_key(key)}
    if not array.attrs.keys().isdisjoint(CRS_ATTRS):  # under whichever key, its own comes first
        inherited = {key: value for key, value in inherited.items() if key not in CRS_ATTRS}
    array.attrs = inherited | array.attrs
    return array


def stack_dataset(dataset: xr.Dataset, variables: Sequence[Hashable] | None = None) -> xr.DataArray:
    """The variables as bands, each with its own nodata, scale and offset."""
    names = choose_variables(dataset, variables, 'dataset[["red", "nir"]]')
    arrays = [variable_of(dataset, name) for name in names]
    extra, _, y, x = raster_dims(arrays[0])
    bands, planes = [], []
    for name, array in zip(names, arrays, strict=True):
        bands += variable_bands(name, array, alone=len(names) == 1)
        own = raster_dims(array).band
        planes.append(renamed(array.variable, {own: "band"}).set_dims((*extra, "band", y, x)))
    if any(plane.chunks for plane in planes):
        stacked = da.concatenate([plane.data for plane in planes], -3).rechunk({len(extra): -1})
    else:
        stacked = np.concatenate([plane.data for plane in planes], -3)

    coords, attrs = band_metadata(bands, "band", stacked.dtype)
    inherited = dataset.attrs | shared_attrs([array.attrs for array in arrays])
    attrs |= {k: v for k, v in inherited.items() if k not in BAND_ATTRS and not is_grid_key(k)}
    placed = next((array for array in arrays if stated_crs(array)), arrays[0])
    attrs |= {key: value for key, value in placed.attrs.items() if is_grid_key(key)}
    if (mapping := grid_mapping_name(placed)) is not None:
        attrs["grid_mapping"] = mapping
    result = xr.DataArray(stacked, _coords_beside(placed, "band"), planes[0].dims, attrs=attrs)
    result.name = None
    return result.assign_coords(coords)
