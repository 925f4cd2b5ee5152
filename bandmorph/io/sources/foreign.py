"""The files behind Dask arrays that other libraries opened, so that no output replaces one."""

import sys
from collections.abc import Iterator
from typing import Any

from dask.blockwise import Blockwise


def _held(layers: dict[Any, Any]) -> Iterator[Any]:
    """What `from_array` was given is a layer of its own, or else an argument of its reads."""
    for name, layer in layers.items():
        if isinstance(layer, Blockwise):
            yield from (argument for argument, axes in layer.indices if axes is None)
        elif str(name).startswith("original-"):
            yield from layer.values()


def _location_of_zarr(array: Any) -> str | None:
    store = array.store
    if hasattr(store, "fs"):
        root = store.fs.unstrip_protocol(store.path).removeprefix("file://")
    else:
        root = getattr(store, "root", None)
    return None if root is None else f"{root}/{array.path}".rstrip("/")


def _location(held: Any) -> str | None:
    while type(held).__module__.startswith("xarray.") and hasattr(held, "array"):
        held = held.array  # xarray's layers of indexing and decoding
    if type(held).__name__ == "RasterioArrayWrapper":
        names = getattr(held.manager, "_args", ())
        return str(names[0]) if names else None
    if type(held).__name__ == "ZarrArrayWrapper":
        held = held.get_array()
    zarr = sys.modules.get("zarr")
    return _location_of_zarr(held) if zarr and isinstance(held, zarr.Array) else None


def foreign_paths(array: Any) -> set[str]:
    """What computing `array` would read through rioxarray, or from a Zarr array."""
    layers = getattr(getattr(array, "dask", None), "layers", {})
    return set(filter(None, map(_location, _held(layers))))
