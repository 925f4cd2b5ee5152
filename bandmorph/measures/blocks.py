"""Run a function on every block of a layer, and gather the results in bounded memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

_FAN_IN = 4


class Layer(NamedTuple):
    """One image of a scene, as Dask arrays on the same grid of blocks."""

    pixels: Any  # (band, y, x)
    valid: Any  # (1, y, x)


def fold(summarise: Callable[..., Any], merge: Callable[[np.ndarray], Any], *arrays: Any) -> Any:
    """Summarise each block, then `merge` 2-D grids of neighbouring summaries down to one.

    Returns a lazy array whose `.item()`, once computed, is that summary.
    """
    boxes = _per_block(partial(_boxed, summarise), *arrays)
    while boxes.size > 1:
        groups = boxes.rechunk((1, _FAN_IN, _FAN_IN), method="tasks")
        boxes = _per_block(partial(_boxed, partial(_merge_grid, merge)), groups)
    return boxes


def _per_block(function: Callable[..., Any], *arrays: Any) -> Any:
    chunks = tuple((1,) * count for count in arrays[0].numblocks)
    return da.map_blocks(function, *arrays, chunks=chunks, meta=np.empty((0, 0, 0), object))


def _boxed(function: Callable[..., Any], *blocks: np.ndarray) -> np.ndarray:
    box = np.empty((1, 1, 1), object)
    box[0, 0, 0] = function(*blocks)
    return box


def _merge_grid(merge: Callable[[np.ndarray], Any], boxes: np.ndarray) -> Any:
    return merge(boxes[0])
