"""An index and a threshold of it, on one thread, beside what a user writes in NumPy."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import bandmorph as bm
from benchmarks.harness import Bench, Case, Row, agree, copy_seconds, faster, race

_NAMES = ["B02", "B03", "B04", "B05"]  # the first bands of the raster "four"
_INDEX = "(rededge1 - red) / (rededge1 + red)"


def _index(pixels: np.ndarray, dtype: str) -> np.ndarray:
    red, edge = pixels[2].astype(dtype), pixels[3].astype(dtype)
    with np.errstate(invalid="ignore"):
        return (edge - red) / (edge + red)


def _threshold(pixels: np.ndarray, dtype: str) -> np.ndarray:
    return _index(pixels, dtype) > 0.25


def _rows(bench: Bench) -> Iterator[Row]:
    """Ours is in float64 and heeds nodata. Sums of uint16 are exact in float32, so both agree.

    A third of our call is Python, mostly reading and writing xarray's labels, which NumPy is
    spared.
    """
    pixels = bench.pixels("four")
    coords = {"band": _NAMES, "band_common_name": ("band", ["blue", "green", "red", "rededge1"])}
    scene = xr.DataArray(pixels, coords, ("band", "y", "x"), attrs={"nodata": 65535})
    types, copy = ("float64", "float32"), copy_seconds(pixels[2:])
    for work, expression, rival in (
        ("A normalised difference, uint16", _INDEX, _index),
        ("A threshold of it, with its mask", f"{_INDEX} > 0.25", _threshold),
    ):
        rivals = [partial(rival, pixels, dtype) for dtype in types]
        ours, *peers = race([partial(bm.calc, scene, expression)], rivals)
        for dtype, peer in zip(types, peers, strict=True):
            results = (np.nan_to_num(np.squeeze(np.asarray(t.result, "f4"))) for t in (ours, peer))
            agree(*results, name := f"NumPy in {dtype}")
            yield Row(work, name, ours.seconds, peer.seconds, faster(1), faster(3), copy)


CASES = [Case("calc", "index", _rows)]
