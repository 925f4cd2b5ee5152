"""The variables of a Dataset, or of a file, as the bands of one raster."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from bandmorph.errors import InputError
from bandmorph.io.metadata.arrays import coords_beside, renamed
from bandmorph.io.metadata.axis_units import geographic_role
from bandmorph.io.metadata.band_coordinates import band_metadata
from bandmorph.io.metadata.bands import (
    BAND_ATTRS,
    BAND_COORDS,
    Band,
    bands_of,
)
from bandmorph.io.metadata.crs import CRS_ATTRS, grid_mapping_name, stated_crs
from bandmorph.io.metadata.dimensions import raster_dims, roles_of
from bandmorph.io.metadata.georeferencing import is_grid_key
from bandmorph.io.metadata.grid import crs_name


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
    result = xr.DataArray(stacked, coords_beside(placed, "band"), planes[0].dims, attrs=attrs)
    result.name = None
    return result.assign_coords(coords)
