"""The exact distance transform, on one thread."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from scipy import ndimage

import bandmorph as bm
from benchmarks.harness import Bench, Case, Row, faster
from benchmarks.kernels import Peer, contest


def _scipy(clear: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(clear).astype(np.float32)


def _opencv(clear: np.ndarray) -> np.ndarray:
    """By its own code: the one that it takes from IPP is no faster, and off in the last bits."""
    before = cv2.ipp.useIPP()
    cv2.ipp.setUseIPP(False)
    try:
        return cv2.distanceTransform(clear, cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    finally:
        cv2.ipp.setUseIPP(before)


def _rows(bench: Bench, name: str, mask: np.ndarray) -> Iterator[Row]:
    clear = (~mask).view(np.uint8)
    rivals = [
        Peer("SciPy", [partial(_scipy, clear)], np.asarray, faster(5)),
        Peer("OpenCV", [partial(_opencv, clear)], np.asarray, faster(1), faster(3), fast=True),
    ]
    yield from contest(bench, f"Distance to {name}", mask, partial(bm.distance, mask), rivals)


def _clouds(bench: Bench) -> Iterator[Row]:
    (clouds,) = bench.pixels("clouds")
    yield from _rows(bench, "clouds", clouds)


def _summits(bench: Bench) -> Iterator[Row]:
    """Few targets, far apart."""
    (dem,) = bench.pixels("dem")
    yield from _rows(bench, "the highest thousandth of a DEM", dem >= np.quantile(dem, 0.999))


CASES = [Case("distance", "clouds", _clouds), Case("distance", "summits", _summits)]
