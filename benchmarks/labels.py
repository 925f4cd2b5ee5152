"""Labels and the sieve, of a real cloud mask and a real class map, on one thread."""

from collections.abc import Iterator
from functools import partial

import cc3d
import cv2
import dask.array as da
import numpy as np
from dask_image import ndmeasure
from rasterio import features
from scipy import ndimage
from skimage import measure

import bandmorph as bm
from benchmarks.harness import Bench, Case, Disagreement, Row, agree, faster, race, within
from benchmarks.kernels import Peer, contest

_KINDS = {"clouds": "mask", "classes": "class map"}
_EIGHT = np.ones((3, 3), bool)
_AREA = 50
# GDAL chooses otherwise between large patches of equal area, and leaves some small ones.
_TOLERATED = 1e-3


def _renumbered(labels: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Our regions under the numbers of a peer that counts in a sequence of its own."""
    numbers = np.zeros(labels.max() + 1, like.dtype)
    numbers[labels] = like
    if len(np.unique(numbers)) < len(numbers):
        raise Disagreement("a peer joins regions that we keep apart")
    return numbers[labels]


def _scipy_classes(classes: np.ndarray) -> np.ndarray:
    """SciPy labels only masks, so it takes each class in turn."""
    labels, total = np.zeros(classes.shape, np.int32), 0
    for value in np.flatnonzero(np.bincount(classes.ravel())[1:]) + 1:
        found, count = ndimage.label(mask := classes == value, _EIGHT)
        np.add(found, total, out=labels, where=mask)
        total += count
    return labels


def _label(name: str, bench: Bench) -> Iterator[Row]:
    image = np.ascontiguousarray(bench.pixels(name)[0])
    calls = {
        "SciPy": partial(_scipy_classes, image),
        "scikit-image": partial(measure.label, image),
        "connected-components-3d": partial(
            cc3d.connected_components, image, connectivity=8, out_dtype=np.uint32
        ),
    }
    if image.dtype == bool:
        calls["SciPy"] = lambda: ndimage.label(image, _EIGHT)[0]
        calls["OpenCV"] = lambda: cv2.connectedComponents(image.view(np.uint8), connectivity=8)[1]
    musts = {"SciPy": faster(1.5), "scikit-image": faster(4)}
    rivals = [
        Peer(
            peer,
            [call],
            np.asarray if peer == "scikit-image" else partial(_renumbered, like=call()),
            must=musts.get(peer),
            goal=None if peer in musts else faster(1),
            fast=True,
        )
        for peer, call in calls.items()
    ]
    yield from contest(bench, f"Label, {_KINDS[name]}", image, partial(bm.label, image), rivals)


def _in_chunks(bench: Bench) -> Iterator[Row]:
    """Each chunk's labels are kept, renumbered and copied into the result, where one tile writes
    them once. Merely converting the chunks to uint32 with Dask takes as long as one tile."""
    side = bench.size(8192, quick=512)
    mask = np.ascontiguousarray(bench.pixels("clouds", side)[0])
    chunked, whole = da.from_array(mask, side // 8), da.from_array(mask, -1)
    peers = [] if bench.ours_only else [lambda: ndmeasure.label(chunked, _EIGHT)[0].compute()]
    ours, one_tile, *theirs = race(
        [lambda: bm.label(chunked).compute(), lambda: bm.label(whole).compute()], peers
    )
    agree(ours.result, one_tile.result, "one tile")
    for _, result in theirs:
        agree(_renumbered(ours.result, result), result, "dask-image")
    work = f"Label, mask, {side}² in 64 chunks"
    yield Row(work, "dask-image", ours.seconds, theirs[0].seconds if theirs else None, faster(3))
    yield Row(work, "one tile", ours.seconds, one_tile.seconds, goal=within(1.5))


def _sieve(name: str, bench: Bench) -> Iterator[Row]:
    """The class map has 366,000 patches. Half the time goes to finding each one's largest neighbour
    and following those choices."""
    image = np.ascontiguousarray(bench.pixels(name)[0])
    gdal = partial(features.sieve, image.view(np.uint8), _AREA, connectivity=8)
    rivals = [Peer("GDAL", [gdal], np.asarray, faster(1), faster(3), tolerated=_TOLERATED)]
    ours = partial(bm.sieve, image, _AREA)
    yield from contest(bench, f"Sieve, {_KINDS[name]}, {_AREA} pixels", image, ours, rivals)


CASES = [
    *(Case("labels", name, partial(_label, name)) for name in _KINDS),
    Case("labels", "chunks", _in_chunks),
    *(Case("sieve", name, partial(_sieve, name)) for name in _KINDS),
]
