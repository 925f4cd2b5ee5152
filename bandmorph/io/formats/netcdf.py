"""Opening NetCDF files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from bandmorph._extras import require
from bandmorph._stored_names import stored_as
from bandmorph.errors import InputError
from bandmorph.io.formats import netcdf3
from bandmorph.io.formats.gdal_files import truncated
from bandmorph.io.formats.variables import Layout, header_variable, open_variables, split_group
from bandmorph.io.metadata.axis_units import geographic_role
from bandmorph.io.raster import Raster, Selection
from bandmorph.io.sources.stored import Decoder, StoredSource, require_unchanged
from bandmorph.io.storage import files, limits, remote

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable


@contextmanager
def _open_group(location: str, path: str) -> Iterator[Dataset]:
    netcdf = require("netCDF4", "netcdf", "Reading NetCDF")
    # The C library is not thread-safe, and xarray may be using it too.
    with NETCDF4_PYTHON_LOCK, netcdf.Dataset(location) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        if path and path not in {group.path.strip("/") for group in _groups(dataset)}:
            raise InputError(f"{location} has no group {path!r}. {_choices(dataset)}")
        yield dataset[path] if path else dataset


def _groups(group: Dataset) -> Iterator[Dataset]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _choices(root: Dataset) -> str:
    names = [
        f"{group.path}/{name}".strip("/")
        for group in _groups(root)
        for name, variable in group.variables.items()
        if variable.ndim >= 2
    ]
    return f"Choose from {', '.join(names)} with --variable." if names else "It holds no raster."


@stored_as("NetcdfSource")
class NetcdfSource(StoredSource):
    def __init__(self, location: str, variable: Variable, layout: Layout) -> None:
        self.location, self.name, self.layout = location, variable.name, layout
        self.path = variable.group().path.strip("/")
        self.shape, self.dtype = layout.shape(variable.shape), layout.dtype
        self.stamp = files.stamp(location)
        chunks = variable.chunking()
        height, width = self.shape[-2:]
        if isinstance(chunks, list):
            self.block_shape = (min(chunks[layout.y], height), min(chunks[layout.x], width))
            self.chunk_bytes = math.prod(chunks) * self.dtype.itemsize
            self.chunks_per_block = layout.chunks_across_bands(chunks)
            limits.check_sizes(location, self.shape, self.chunk_bytes)
        else:
            self.block_shape = (1, width) if layout.y < layout.x else (height, 1)
            self.chunk_bytes = self.window_bytes(self.block_shape)

    def settings(self) -> tuple[object, ...]:
        return self.location, self.path, self.name, self.layout, self.stamp

    @property
    def watched(self) -> tuple[str, ...]:
        return (self.location,)

    def check_unchanged(self) -> None:
        require_unchanged(self.location, self.stamp)

    @contextmanager
    def decoder(self) -> Iterator[Decoder]:
        with _open_group(self.location, self.path) as group:
            yield partial(self.layout.fill, group.variables[self.name].__getitem__)


def open_netcdf(
    location: str, bands: Selection = None, variables: Sequence[str] | None = None
) -> Raster:
    """Open variables of the root group, or of another when named as in "group/name"."""
    if remote.is_remote(location):
        raise InputError(f"NetCDF is read from local files only. Download {files.shown(location)}.")
    path, names = split_group(variables)
    with files.accessing(location, "NetCDF"):
        _check_whole(location)
    with files.accessing(location, "NetCDF"), _open_group(location, path) as group:
        group = _holder_of_rasters(location, group)
        stored = _geolocation_elsewhere(group) | _inherited_coordinates(group) | group.variables
        header = {
            name: header_variable(
                location,
                variable.dimensions,
                variable.shape,
                object if variable.dtype is str else variable.dtype,
                {key: variable.getncattr(key) for key in variable.ncattrs()},
                partial(variable.__getitem__, ...),
                is_netcdf=True,
            )
            for name, variable in stored.items()
            if len(set(variable.dimensions)) == variable.ndim
        }
        return open_variables(
            location,
            header,
            {key: group.getncattr(key) for key in group.ncattrs()},
            lambda name, layout: NetcdfSource(location, stored[str(name)], layout),
            bands,
            names,
        )


def _holder_of_rasters(location: str, top: Dataset) -> Dataset:
    """`top` if it holds rasters, else the one group below it that does."""
    holders = [g for g in _groups(top) if any(v.ndim >= 2 for v in g.variables.values())]
    if top not in holders and len(holders) != 1:
        raise InputError(f"{location} has no raster at its top level. {_choices(top)}")
    return holders[0]


def _inherited_coordinates(group: Dataset) -> dict[str, Variable]:
    if group.parent is None:
        return {}
    own = {
        name: variable
        for name, variable in group.parent.variables.items()
        if variable.dimensions in ((), (name,)) and name not in group.dimensions
    }
    return _inherited_coordinates(group.parent) | own


def _geolocation_elsewhere(group: Dataset) -> dict[str, Variable]:
    """Latitudes and longitudes of the group's pixels, which swaths keep in a group of their own."""
    if group.parent is None or _geolocation(group):
        return {}
    own = {(d.group().path, d.name) for v in group.variables.values() for d in v.get_dims()}
    return {
        variable.name: variable
        for other in (*group.parent.groups.values(), group.parent)
        for variable in _geolocation(other)
        if {(dim.group().path, dim.name) for dim in variable.get_dims()} <= own
    }


def _geolocation(group: Dataset) -> list[Variable]:
    variables = group.variables.values()
    return [each for each in variables if each.ndim >= 2 and geographic_role(each.name, vars(each))]


def _check_whole(location: str) -> None:
    """Refuse a cut NetCDF 3 file, whose missing end the library reads as zeros."""
    size = files.stamp(location).size
    if (needed := netcdf3.bytes_needed(location, size)) > size:
        raise truncated(location, f"it has {size:,} bytes, and its header calls for {needed:,}")
