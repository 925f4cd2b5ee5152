"""Opening Zarr stores of formats 2 and 3."""

import base64
import re
import struct
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import ArrayLike

from bandmorph.errors import InputError
from bandmorph.io.formats.variables import header_variable, open_variables, split_group
from bandmorph.io.formats.zarr_blosc import read_guarded
from bandmorph.io.formats.zarr_source import ZarrSource, is_zipped, open_store
from bandmorph.io.metadata.bands import NODATA_ATTRS
from bandmorph.io.raster import Raster, Selection
from bandmorph.io.storage import files, remote

ZarrNode = zarr.Array | zarr.Group

NEWEST_FORMAT = 1  # Of the stores that bandmorph writes.
_MOST_GROUPS_LISTED = 40
_ZERO_FILL = (
    "{} has the fill value 0 and no nodata attribute, so its zeros count as valid pixels. If they "
    "are missing data, give --nodata 0."
)


def open_node(location: str, path: str = "") -> ZarrNode:
    """The group or array at `path` in a store."""
    with files.accessing(files.join(location, path) if path else location, "Zarr"):
        # Consolidated metadata may be out of date, so it serves only where listing is slow.
        consolidated = None if remote.is_remote(location) else False
        store = open_store(location)
        try:
            return zarr.open_group(store, path=path, mode="r", use_consolidated=consolidated)
        except (FileNotFoundError, ValueError):
            return zarr.open_array(store, path=path, mode="r")


def members(group: zarr.Group) -> dict[str, ZarrNode]:
    with warnings.catch_warnings(action="ignore"):  # About stray files, such as .aux.xml.
        found = dict(group.members())
    return {name: found[name] for name in sorted(found, key=_natural)}


def _natural(name: str) -> list[int | str]:
    """A sort key that puts B2 before B10, since Zarr keeps no order."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def open_zarr(
    location: str, bands: Selection = None, variables: Sequence[str] | None = None, path: str = ""
) -> Raster:
    """Open the group or array at `path`. A variable may lie deeper, as in "group/name"."""
    group, names = split_group(variables)
    if group:
        return open_zarr(location, bands, names, f"{path}/{group}".strip("/"))

    node = open_node(location, path)
    if isinstance(node, zarr.Array) and _is_variable_of_parent(location, path, node):
        return open_zarr(files.parent_of(location), bands, [files.name_of(location)])
    title = files.shown(location) + (f"/{path}" if path else "")
    with files.accessing(location, "Zarr"):
        _check_format(title, node)
        if isinstance(node, zarr.Array):
            stored, attrs = {"": node}, {}
        else:
            found, attrs = members(node), _place_from_parent(location, path) | dict(node.attrs)
            stored = {name: item for name, item in found.items() if isinstance(item, zarr.Array)}
            if variables and len(variables) == 1 and variables[0] in found.keys() - stored.keys():
                return open_zarr(location, bands, None, found[variables[0]].path)
            if not any(array.ndim >= 2 for array in stored.values()):
                inner = f"{path}/{_only_group(title, node)}".strip("/")
                return open_zarr(location, bands, variables, inner)
        raster = open_variables(
            title,
            _header_variables(title, stored, attrs),
            attrs,
            lambda name, layout: ZarrSource(location, stored[str(name)], layout),
            bands,
            variables,
        )
    if all(band.nodata is None for band in raster.bands) and _zero_may_be_nodata(stored):
        raster = replace(raster, nodata_doubt=_ZERO_FILL.format(title))
    return replace(raster, documents=_coordinate_folders(location, stored))


def _place_from_parent(location: str, path: str) -> dict[str, Any]:
    """What a GeoZarr pyramid's group says of one level: the CRS of all, and its own transform."""
    above, _, name = path.rpartition("/")
    if not path:
        if remote.is_remote(location):  # where asking may be slow, or refused
            return {}
        location, name = files.parent_of(location), files.name_of(location)
    try:
        attrs: dict[str, Any] = dict(open_node(location, above).attrs)
    except InputError:
        return {}
    pyramid = attrs.get("multiscales")
    levels = pyramid.get("layout", ()) if isinstance(pyramid, dict) else ()
    own = next((level for level in levels if level.get("asset") == name), None)
    shared = ["proj:code", "proj:wkt2", "proj:projjson"]
    shared += ["spatial:dimensions", "spatial:bbox", "spatial:registration"] if own else []
    stated = {key: value for key, value in (own or {}).items() if key.startswith("spatial:")}
    return {key: attrs[key] for key in shared if key in attrs} | stated


def _zero_may_be_nodata(stored: dict[str, zarr.Array]) -> bool:
    """Whether the fill values look like xarray's or GDAL's for a nodata of 0.

    They keep nodata in format 2's fill value alone, and leave the others null.
    """
    images = [array.fill_value for array in stored.values() if array.ndim >= 2]
    others = [array.fill_value for array in stored.values() if array.ndim < 2]
    return any(fill is None for fill in others) and all(fill == 0 for fill in images)


def _is_variable_of_parent(location: str, path: str, array: zarr.Array) -> bool:
    """Whether an array was named directly, though its coordinates lie in the group above."""
    if path or is_zipped(location) or not _dimension_names(array):
        return False
    parent = files.parent_of(location)
    return any(files.exists(files.join(parent, name)) for name in (".zgroup", "zarr.json"))


def _coordinate_folders(location: str, stored: dict[str, zarr.Array]) -> tuple[str, ...]:
    if remote.is_remote(location) or is_zipped(location):
        return ()
    return tuple(files.join(location, array.path) for array in stored.values() if array.ndim < 2)


def _check_format(title: str, node: ZarrNode) -> None:
    version = node.attrs.get("bandmorph_format", NEWEST_FORMAT)
    if not isinstance(version, int) or version > NEWEST_FORMAT:
        raise InputError(
            f"{title} is in bandmorph's format {version}, and this version reads up to "
            f"{NEWEST_FORMAT}. Upgrade bandmorph."
        )


def _only_group(title: str, group: zarr.Group) -> str:
    """The one group below this that holds rasters."""
    rasters: list[str] = []
    pending = [group]
    while pending and len(rasters) < _MOST_GROUPS_LISTED:
        for item in members(pending.pop(0)).values():
            if isinstance(item, zarr.Group):
                pending.append(item)
            elif item.ndim >= 2:
                rasters.append(item.path.removeprefix(group.path).strip("/"))
    holders = {name.rpartition("/")[0] for name in rasters}
    if len(holders) == 1 and not pending:
        return holders.pop()
    if rasters:
        listed = ", ".join(rasters[:_MOST_GROUPS_LISTED])
        raise InputError(
            f"{title} keeps its arrays in groups. Choose from {listed} with --variable."
        )
    raise InputError(
        f"{title} holds no array of two or more dimensions. Over HTTP, a store needs consolidated "
        "metadata."
    )


def _dimension_names(array: zarr.Array) -> Sequence[str] | None:
    attrs: Mapping[str, Any] = array.attrs
    names = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return names if names and all(names) and len(set(names)) == array.ndim else None


def _header_variables(
    title: str, stored: dict[str, zarr.Array], group_attrs: dict[str, Any]
) -> dict[str, xr.Variable]:
    variables = {}
    for name, array in stored.items():
        # Unnamed dimensions are named for their place and size, so that like arrays share them.
        dims = _dimension_names(array) or _default_dims(array.shape, alone=len(stored) == 1)
        attrs = _attrs(array, "bandmorph_format" in group_attrs)
        variables[name] = header_variable(
            title, dims, array.shape, array.dtype, attrs, partial(_values, array)
        )
    return variables


def _values(array: zarr.Array) -> ArrayLike:
    if not array.ndim and {"crs_wkt", "grid_mapping_name", "spatial_ref"} & array.attrs.keys():
        # Its value means nothing, and xarray often writes none, which a server may answer with 403.
        return np.zeros((), array.dtype)
    return read_guarded(array)


def _default_dims(shape: tuple[int, ...], alone: bool) -> list[str]:
    dims = [f"dim_{axis - len(shape)}_of_{size}" for axis, size in enumerate(shape)]
    if len(shape) > 3 or (alone and len(shape) == 3):
        dims[:-2] = [*(f"dim_{axis}" for axis in range(len(shape) - 3)), "band"]
    return dims


def _attrs(array: zarr.Array, ours: bool) -> dict[str, Any]:
    attrs: dict[str, Any] = dict(array.attrs)
    attrs.pop("_ARRAY_DIMENSIONS", None)
    attrs = attrs.pop("_eopf_attrs", {}) | attrs
    fill = attrs.get("_FillValue")
    if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):  # xarray, in format 3.
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    declared = {key for key in NODATA_ATTRS if attrs.get(key) is not None}
    if array.metadata.zarr_format == 2 and array.fill_value == array.fill_value:
        declared.discard("missing_value")  # this format has xarray's _FillValue as its fill value
    # Zero is Zarr's default fill value, so by itself it does not mean nodata.
    meant = array.fill_value is not None and (ours or array.fill_value != 0)
    if meant and not declared and array.ndim >= 2 and array.dtype.kind in "iuf":
        attrs["_FillValue"] = array.fill_value
    return attrs
