"""Run a function on every block of a layer, and gather the results in bounded memory."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.local import get_sync

from bandmorph.pipeline.runtime.interrupts import aside

_FAN_IN = 4


class Layer(NamedTuple):
    """One image of a scene, as Dask arrays on the same grid of blocks."""

    pixels: Any  # (band, y, x)
    valid: Any  # (1, y, x)


def spectra_of(pixels: np.ndarray) -> np.ndarray:
    """(band, ...) pixels as rows of 64-bit words, equal exactly where the values are."""
    bands, per_word = len(pixels), 8 // pixels.itemsize
    rows = np.zeros((pixels[0].size, -(-bands // per_word) * per_word), pixels.dtype)
    for band, plane in enumerate(pixels):
        rows[:, band] = plane.ravel()
    if pixels.dtype.kind == "f":
        rows[rows == 0] = 0  # -0 is 0
        rows[np.isnan(rows)] = np.nan
    return rows.view(np.uint64)


def fold(summarise: Callable[..., Any], merge: Callable[[np.ndarray], Any], *arrays: Any) -> Any:
    """Summarise each block, then `merge` 2-D grids of neighbouring summaries down to one.

    Returns a lazy array whose `.item()`, once computed, is that summary.
    """
    boxes = _per_block(partial(_boxed, summarise), *arrays)
    while boxes.size > 1:
        groups = boxes.rechunk((1, _FAN_IN, _FAN_IN), method="tasks")
        boxes = _per_block(partial(_boxed, partial(_merge_grid, merge)), groups)
    return boxes


def stream(produce: Callable[..., Any], consume: Callable[[Any], None], *arrays: Any) -> None:
    """Hand what `produce(*blocks, block_id)` returns to `consume`, in this process, one by one."""
    scheduler = get_scheduler(collections=arrays)
    client = getattr(scheduler, "__self__", None)
    if client is not None and hasattr(client, "persist"):
        from distributed import as_completed, futures_of

        for future in as_completed(futures_of(client.persist(_per_block(produce, *arrays)))):
            consume(aside(future.result))
            future.release()
        return
    lock = threading.Lock()

    def deliver(*blocks: np.ndarray, block_id: Any = None) -> np.ndarray:
        product = produce(*blocks, block_id=block_id)
        with lock:
            consume(product)
        return np.empty((1, 1, 1), object)

    _per_block(deliver, *arrays).compute(scheduler="sync" if scheduler is get_sync else "threads")


def _per_block(function: Callable[..., Any], *arrays: Any) -> Any:
    chunks = tuple((1,) * count for count in arrays[0].numblocks)
    return da.map_blocks(function, *arrays, chunks=chunks, meta=np.empty((0, 0, 0), object))


def _boxed(function: Callable[..., Any], *blocks: np.ndarray) -> np.ndarray:
    box = np.empty((1, 1, 1), object)
    box[0, 0, 0] = function(*blocks)
    return box


def _merge_grid(merge: Callable[[np.ndarray], Any], boxes: np.ndarray) -> Any:
    return merge(boxes[0])
