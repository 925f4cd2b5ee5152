"""The watershed of a real gradient, on one thread."""

from collections.abc import Callable, Iterator
from functools import partial

import diplib as dip
import numpy as np
from scipy import ndimage
from skimage import segmentation

import bandmorph as bm
from benchmarks.harness import Bench, Case, Row, faster
from benchmarks.kernels import Peer, contest

# The peers flood, so they divide plateaus and the crests of ridges otherwise.
_TOLERATED = 0.1


def _minima(relief: np.ndarray) -> np.ndarray:
    return ndimage.label(bm.regional_minima(bm.h_minima(relief, 5)))[0]


def _points(relief: np.ndarray) -> np.ndarray:
    """The first pixel of each minimum, which leaves far more to grow."""
    numbers, firsts = np.unique(_minima(relief), return_index=True)
    markers = np.zeros(relief.shape, int)
    markers.flat[firsts] = numbers
    return markers


def _watershed(mark: Callable[[np.ndarray], np.ndarray], name: str, bench: Bench) -> Iterator[Row]:
    relief = ndimage.morphological_gradient(bench.pixels("four")[-1], 3)
    markers = mark(relief).astype(np.uint32)
    skimage = partial(segmentation.watershed, relief, markers)
    diplib = partial(
        dip.SeededWatershed,
        relief,
        markers,
        connectivity=1,
        flags={"labels", "no gaps"},
        maxDepth=-1,
    )
    rivals = [
        Peer("scikit-image", [skimage], np.asarray, faster(2), faster(6), tolerated=_TOLERATED),
        Peer("DIPlib", [diplib], np.asarray, faster(1), tolerated=_TOLERATED),
    ]
    ours = partial(bm.watershed, relief, markers)
    yield from contest(bench, f"Watershed, uint16 gradient, from {name}", relief, ours, rivals)


CASES = [
    Case("watershed", name, partial(_watershed, mark, name))
    for name, mark in (("minima", _minima), ("points", _points))
]
