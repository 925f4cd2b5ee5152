"""The files behind Dask arrays that other libraries opened, so that no output replaces one."""

import sys
from typing import Any


def _location_of_zarr(array: Any) -> str | None:
    store = array.store
    if hasattr(store, "fs"):
        root = store.fs.unstrip_protocol(store.path).removeprefix("file://")
    else:
        root = getattr(store, "root", None)
    return None if root is None else f"{root}/{array.path}".rstrip("/")


def location_of(held: Any) -> str | None:
    """What an object in a Dask graph reads through rioxarray, or as a Zarr array."""
    while type(held).__module__.startswith("xarray.") and hasattr(held, "array"):
        held = held.array  # xarray's layers of indexing and decoding
    if type(held).__name__ == "RasterioArrayWrapper":
        names = getattr(held.manager, "_args", ())
        return str(names[0]) if names else None
    if type(held).__name__ == "ZarrArrayWrapper":
        held = held.get_array()
    zarr = sys.modules.get("zarr")
    return _location_of_zarr(held) if zarr and isinstance(held, zarr.Array) else None
