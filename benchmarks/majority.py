"""The majority filter, on one thread."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from skimage.filters import rank

import bandmorph as bm
from benchmarks.harness import Bench, Case, Row, agree, faster
from benchmarks.kernels import Peer, contest

_SIDE = 5
_TIES = 0.05  # the share of pixels that may keep their class where scikit-image takes the least


def _check(classes: np.ndarray, result: np.ndarray) -> None:
    """Count each class with a box filter. The centre has half a vote more."""
    values, box = np.unique(classes), (_SIDE, _SIDE)
    count = partial(cv2.boxFilter, normalize=False, borderType=cv2.BORDER_CONSTANT)
    members = ((classes == value).view(np.uint8) for value in values)
    scores = [2 * count(each, -1, box) + each for each in members]
    agree(result, values[np.argmax(scores, axis=0)], "the count of each class")


def _rows(name: str, raster: str, bench: Bench) -> Iterator[Row]:
    (classes,) = bench.pixels(raster)
    skimage = partial(rank.majority, classes.view(np.uint8), np.ones((_SIDE, _SIDE), bool))
    rival = Peer("scikit-image", [skimage], np.asarray, faster(10), faster(40), tolerated=_TIES)
    work, ours = f"Majority {_SIDE}×{_SIDE}, {name}", partial(bm.majority, classes, _SIDE)
    yield from contest(bench, work, classes, ours, [rival], partial(_check, classes))


CASES = [
    Case("majority", "class map", partial(_rows, "class map", "classes")),
    Case("majority", "mask", partial(_rows, "cloud mask", "clouds")),
]
