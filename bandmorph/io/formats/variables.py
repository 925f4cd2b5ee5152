"""Named arrays with CF metadata, as Zarr and NetCDF hold them."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from bandmorph.errors import InputError
from bandmorph.io.metadata import arrays, datasets
from bandmorph.io.metadata.bands import with_common_names
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.georeferencing import grid_of
from bandmorph.io.metadata.losses import place_doubts
from bandmorph.io.metadata.reviewing import crs_doubt
from bandmorph.io.metadata.scaling import without_stale_scale
from bandmorph.io.metadata.validity import FROM_NETCDF, RANGE_ATTRS, as_unsigned, split_validity
from bandmorph.io.raster import Raster, Selection, choose_bands, stack
from bandmorph.io.sources import derived
from bandmorph.io.sources.base import Index, Source
from bandmorph.io.storage import limits

At = TypeVar("At", int, slice | list[int])  # what indexes one axis


@dataclass(frozen=True)
class Layout:
    """Where the dimensions (*extra, band, y, x) lie in a stored array, and which bands to read."""

    extra: tuple[int, ...]
    band: int | None
    y: int
    x: int
    bands: tuple[int, ...]
    dtype: np.dtype

    def shape(self, stored: Sequence[int]) -> tuple[int, ...]:
        return (*(stored[a] for a in self.extra), len(self.bands), stored[self.y], stored[self.x])

    def chunks_across_bands(self, chunk: Sequence[int]) -> int:
        """How many stored chunks of this shape hold the bands of one pixel."""
        return 1 if self.band is None else len({band // chunk[self.band] for band in self.bands})

    def selection(self, index: Index, bands: At, rows: At, cols: At) -> tuple[int | At, ...]:
        """The indexer of the stored array."""
        by_axis: dict[int, int | At] = dict(zip(self.extra, index, strict=True))
        by_axis |= {self.y: rows, self.x: cols}
        if self.band is not None:
            by_axis[self.band] = bands
        return tuple(by_axis[axis] for axis in sorted(by_axis))

    def fill(
        self, get: Callable[..., object], out: np.ndarray, index: Index, rows: slice, cols: slice
    ) -> None:
        """Read a window into `out` with `get`, which indexes the stored array."""
        selection = self.selection(index, as_slice(self.bands), rows, cols)
        out[...] = self.arranged(np.asarray(get(selection)))

    def arranged(self, selected: np.ndarray) -> np.ndarray:
        """A view as (band, y, x) of what `selection` gave."""
        axes = [axis for axis in (self.band, self.y, self.x) if axis is not None]
        view = selected.transpose([sorted(axes).index(axis) for axis in axes])
        return view[None] if self.band is None else view


def as_slice(positions: Sequence[int]) -> slice | list[int]:
    """Consecutive positions as a slice, which indexes without a copy."""
    first, count = positions[0], len(positions)
    consecutive = list(positions) == list(range(first, first + count))
    return slice(first, first + count) if consecutive else list(positions)


def split_group(variables: Sequence[str] | None) -> tuple[str, list[str] | None]:
    """The group that variables named as "group/name" share, and their names within it."""
    places = [name.strip("/").rpartition("/") for name in variables or ()]
    groups = {group for group, _, _ in places} or {""}
    if len(groups) > 1:
        raise InputError("Variables stack as bands only within one group. Choose them from one.")
    return groups.pop(), [name for _, _, name in places] or None


def header_variable(
    title: str,
    dims: Sequence[str],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    attrs: dict[str, Any],
    load: Callable[[], ArrayLike],
    is_netcdf: bool = False,
) -> xr.Variable:
    """A variable with its values if it is a coordinate, and otherwise a stand-in of no size."""
    limits.check_sizes(title, (1, 1, max((*shape, 1))))
    if math.prod(shape) > limits.PIXELS * limits.BANDS:
        limits.check_sizes(title, (1, 1, math.prod(shape)))
    dtype = np.dtype(dtype)
    if attrs.get("dtype") == "bool":  # xarray's convention.
        dtype = np.dtype(bool)
    attrs, dtype = as_unsigned(attrs, dtype)
    if dtype.kind in "biuf":
        dtype = dtype.newbyteorder("=")
    if len(shape) > 1 and dtype != "S1":
        encoding = {"dtype": dtype} | ({FROM_NETCDF: shape} if is_netcdf else {})  # as xarray's
        return xr.Variable(dims, np.broadcast_to(np.zeros((), dtype), shape), attrs, encoding)
    values = np.asarray(load())
    if dtype == "S1" and shape:  # NetCDF 3 spells strings out along a last dimension.
        dims, values = dims[:-1], np.char.decode(values.view(f"S{shape[-1]}")[..., 0])
    values = values.astype(object if values.dtype.kind in "OUT" else dtype, copy=False)
    return _decoded(xr.Variable(dims, values, attrs))


def _decoded(variable: xr.Variable) -> xr.Variable:
    """A coordinate with its times and packing decoded, or as stored if xarray cannot."""
    if " since " not in str(variable.attrs.get("units")) and "scale_factor" not in variable.attrs:
        variable.attrs.pop("_FillValue", None)
        return variable
    if str(variable.attrs.get("units")).startswith("rad"):  # float32 would be off by metres
        packing = variable.attrs.keys() & {"scale_factor", "add_offset"}
        variable.attrs |= {key: np.float64(variable.attrs[key]) for key in packing}
    try:
        with warnings.catch_warnings(action="ignore"):
            decoded = xr.decode_cf(xr.Dataset({"values": variable}))["values"].variable.load()
    except (ValueError, OverflowError, ImportError):
        return variable
    return xr.Variable(decoded.dims, decoded.values, decoded.attrs)


def _dataset(variables: Mapping[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    listed = " ".join(
        str(each.get("coordinates", "")) for each in (attrs, *(v.attrs for v in variables.values()))
    )
    names = (path.rpartition("/")[2] for path in listed.split())
    coords = [name for name in names if name in variables]
    return xr.Dataset(variables, attrs=attrs).set_coords(coords)


def open_variables(
    title: str,
    stored: Mapping[str, xr.Variable],
    attrs: dict[str, Any],
    make_source: Callable[[Hashable, Layout], Source],
    bands: Selection,
    variables: Sequence[str] | None,
) -> Raster:
    """A group's variables, each from `header_variable`, as the bands of one raster."""
    header = _dataset(stored, attrs)
    try:
        available = datasets.raster_variables(header)
        if variables is None and bands and all(name in available for name in bands):
            variables, bands = [str(name) for name in bands], None
        names = datasets.choose_variables(header, variables, "--variable")
    except InputError as error:
        raise InputError(f"{title}: {error}") from None
    catalogue = []
    for name in names:
        array, _, _ = split_validity(datasets.variable_of(header, name))
        extra, band_dim, y, x = raster_dims(array)
        sizes = [array.sizes.get(dim, 1) for dim in (*extra, band_dim, y, x)]
        limits.check_sizes(title, tuple(sizes))
        for dim in array.coords.keys() & array.dims:
            if (along := array.coords.variables[dim].dims) != (dim,) and len(along) == 1:
                raise InputError(
                    f"{title}: the coordinate {dim} lies along {along[0]}, and not along the "
                    f"dimension {dim}. The file may be damaged: fetch or make it again."
                )
        if array.dtype.kind not in "biuf":
            raise InputError(f"{title}: {name} holds {array.dtype}, which cannot be filtered.")
        own = datasets.variable_bands(name, without_stale_scale(array)[0], alone=len(names) == 1)
        catalogue += [(name, at, band) for at, band in enumerate(own)]
    every = with_common_names([band for _, _, band in catalogue])
    chosen = [(*catalogue[at][:2], every[at]) for at in choose_bands(title, every, bands)]
    # One source reads all bands of a variable together.
    groups = [chosen] if len(names) == 1 else [[entry] for entry in chosen]
    extra = raster_dims(datasets.variable_of(header, names[0])).extra
    rasters = []
    for group in groups:
        (name, *_), positions, described = zip(*group, strict=True)
        raster = _variable_raster(title, header, name, extra, list(positions), make_source)
        rasters.append(replace(raster, bands=described))
    return stack(title, rasters)


def _variable_raster(
    title: str,
    header: xr.Dataset,
    name: Hashable,
    extra: tuple[Hashable, ...],
    positions: list[int],
    make_source: Callable[[Hashable, Layout], Source],
) -> Raster:
    array, valid_values, doubt = split_validity(datasets.variable_of(header, name))
    _, band, y, x = raster_dims(array)

    def source(key: Hashable, variable: xr.Variable, bands: Sequence[int]) -> Source:
        axis = {dim: at for at, dim in enumerate(variable.dims)}
        own_extra = tuple(axis[dim] for dim in extra if dim in axis)
        layout = Layout(own_extra, axis.get(band), axis[y], axis[x], tuple(bands), variable.dtype)
        return make_source(key, layout)

    coords, planes = {}, {}
    for key, value in arrays.other_coords(array).items():
        if set(value.dims) in ({y, x}, {*extra, y, x}):
            planes[key] = source(key, value, [0])
        elif {y, x} < set(value.dims) < {*extra, y, x}:
            axes = [at for at, dim in enumerate(extra) if dim in value.dims]
            sizes = [array.sizes[dim] for dim in extra]
            planes[key] = derived.Repeated(source(key, value, [0]), axes, sizes)
        elif value.dims == (band,):
            coords[key] = arrays.renamed(value[positions], {band: "band"})
        elif value.ndim <= 1 and not {y, x} & set(value.dims):
            coords[key] = value
    attrs = arrays.plain_tags(header.attrs) | arrays.portable_attrs(array)
    for key in ("Conventions", *RANGE_ATTRS):  # Those of the file, not of what is made from it.
        attrs.pop(key, None)
    data = source(name, array.variable, positions)
    if valid_values is not None:
        masks = [derived.Tested(data, valid_values), *filter(None, [planes.get("valid")])]
        planes["valid"] = derived.AllNonZero([_along(mask, data) for mask in masks])
    described = {key: _meaning(array.coords[key].attrs) for key in planes.keys() - arrays.PLANES}
    of_values = (f"{name}: {each}" for each in (doubt, without_stale_scale(array)[1]) if each)
    doubts = (*of_values, crs_doubt(header.attrs, array), *place_doubts(array, is_whole=True))
    raster = Raster(f"{title} ({name})", data, (), grid_of(array), attrs, extra, coords, planes)
    return replace(raster, plane_attrs=described, doubts=doubts)


def _along(plane: Source, data: Source) -> Source:
    """A plane, for each slice of the data."""
    is_shared = plane.extra_shape != data.extra_shape
    return derived.Repeated(plane, (), data.extra_shape) if is_shared else plane


def _meaning(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """What makes a coordinate's raw values a latitude, say."""
    keys = ("standard_name", "long_name", "units", "scale_factor", "add_offset", "_FillValue")
    return {key: attrs[key] for key in keys if key in attrs}
