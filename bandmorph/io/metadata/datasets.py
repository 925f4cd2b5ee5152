"""The variables of a Dataset, or of a file, as the bands of one raster."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from bandmorph.errors import InputError
from bandmorph.io.metadata import history
from bandmorph.io.metadata.arrays import coords_beside, renamed
from bandmorph.io.metadata.axis_units import geographic_role
from bandmorph.io.metadata.band_coordinates import band_metadata
from bandmorph.io.metadata.bands import (
    BAND_ATTRS,
    BAND_COORDS,
    NODATA_ATTRS,
    SCALE_ATTRS,
    SCALE_COORDS,
    Band,
    bands_of,
    unplaced_attrs,
)
from bandmorph.io.metadata.crs import CRS_ATTRS, grid_mapping_name, stated_crs
from bandmorph.io.metadata.dimensions import raster_dims, roles_of
from bandmorph.io.metadata.georeferencing import is_grid_key
from bandmorph.io.metadata.grid import crs_name
from bandmorph.io.metadata.scaling import without_stale_scale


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


def _is_bare_band(array: xr.DataArray) -> bool:
    is_described = array.attrs.keys() & {*NODATA_ATTRS, *SCALE_ATTRS}
    return array.dtype != bool and not is_described and raster_dims(array).band is None


def with_split_bands(dataset: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Each variable with the nodata and scale that `to_dataset("band")` left beside it; a doubt."""
    names = raster_variables(dataset)
    attrs = {k: v for k, v in dataset.attrs.items() if k in ("_FillValue", *SCALE_ATTRS)}
    coords = {
        key: variable
        for key, variable in dataset.coords.variables.items()
        if key in ("band_nodata", *SCALE_COORDS) and variable.dims == ("band",)
    }
    arrays = [dataset[name] for name in names]
    is_split = arrays and (attrs or coords) and all(map(_is_bare_band, arrays))
    if not is_split or "source" in dataset.encoding:
        return dataset, ""
    fits = all(variable.size == len(names) for variable in coords.values())
    labels = {"band": names} if all(isinstance(name, int) for name in names) else {}
    pixels = np.empty((len(names), 1, 1), arrays[0].dtype)
    stack = xr.DataArray(pixels, labels | (coords if fits else {}), ("band", "y", "x"), attrs=attrs)
    stack.encoding = arrays[0].encoding
    read_as = history.type_as_read(stack)
    stack, doubt = without_stale_scale(stack)
    keeps_nodata = read_as is None or history.has_type(stack, read_as)
    dataset = dataset.copy(deep=False)
    for name, band in zip(names, bands_of(stack), strict=True):
        own: dict[Hashable, object] = {}
        if keeps_nodata and band.nodata is not None and "_FillValue" not in stack.encoding:
            own["_FillValue"] = history.fill_value(band.nodata, stack.dtype)
        if (band.scale, band.offset) != (1, 0):
            own |= {"scale_factor": band.scale, "add_offset": band.offset}
        dataset[name].attrs = dataset[name].attrs | own
    if not fits or unplaced_attrs(stack):
        doubt = (
            "The dataset has a scale or nodata for each band of an array, and other variables than "
            "those bands, so they are dropped. Select the bands before to_dataset."
        )
    return dataset, doubt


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
    result = xr.DataArray(stacked, coords_beside(placed, "band"), planes[0].dims, attrs=attrs)
    result.name = None
    return result.assign_coords(coords)
