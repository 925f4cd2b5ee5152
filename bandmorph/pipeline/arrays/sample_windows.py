"""Windows that are spread over a scene's valid part, the same for every chunking and scheduler."""

import math
from typing import Any

import numpy as np

from bandmorph.pipeline.runtime.runners import scheduler_in_a_task
from bandmorph.pipeline.tiles.recipe import Pixels, as_planes

_GOLDEN = (math.sqrt(5) - 1) / 2


def _computed(arrays: list[Pixels]) -> list[np.ndarray]:
    if all(isinstance(array, np.ndarray) for array in arrays):
        return list(map(np.asarray, arrays))
    import dask

    return list(dask.compute(*arrays, scheduler=scheduler_in_a_task()))


def _spread(cells: int, count: int) -> np.ndarray:
    """One from each of `count` equal stretches, at places that do not line up in columns."""
    if cells <= count:
        return np.arange(cells)
    edges = np.arange(count + 1) * cells // count
    return edges[:-1] + (np.arange(1, count + 1) * _GOLDEN % 1 * np.diff(edges)).astype(int)


def _occupied(valid: Pixels, side: int) -> np.ndarray:
    """The numbers of the cells that have a valid pixel."""
    if isinstance(valid, np.ndarray):
        return np.flatnonzero(_any_in_cells(valid, side))
    sizes = {axis: max(1, max(valid.chunks[axis]) // side) * side for axis in (-2, -1)}
    whole: Any = valid.rechunk(sizes)
    chunks = *whole.chunks[:-2], *(tuple(-(-n // side) for n in each) for each in whole.chunks[-2:])
    return np.flatnonzero(
        *_computed([whole.map_blocks(_any_in_cells, side, chunks=chunks, meta=whole)])
    )


def _any_in_cells(valid: np.ndarray, side: int) -> np.ndarray:
    for axis in (-1, -2):
        valid = np.logical_or.reduceat(valid, np.arange(0, valid.shape[axis], side), axis)
    return valid


def sample_windows(
    pixels: Pixels, valid: "Pixels | None", side: int, step: int, count: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pixels and validity of up to `count` cells of a grid, at every `step`th row and column.

    `pixels` are (*extra, band, y, x). If the cells are mostly invalid, the scene is searched.
    """
    grid = (*pixels.shape[:-3], *(-(-n // side) for n in pixels.shape[-2:]))

    def read(cells: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        places = [
            (*index, ..., *(slice(n * side, (n + 1) * side, step) for n in (row, column)))
            for *index, row, column in np.transpose(np.unravel_index(cells, grid)).tolist()
        ]
        found = _computed(
            [each[at] for each in (pixels, valid) if each is not None for at in places]
        )
        masks = found[len(places) :] or [np.ones(window.shape[1:], bool) for window in found]
        return list(zip(map(as_planes, found), masks, strict=False))

    windows = read(_spread(math.prod(grid), count))
    if valid is not None and 2 * sum(mask.any() for _, mask in windows) < count < math.prod(grid):
        cells = _occupied(valid, side)
        windows = read(cells[_spread(len(cells), count)]) or windows
    return windows
