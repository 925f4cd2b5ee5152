"""An analyst's jobs on one band, on one thread."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import bandmorph as bm
from benchmarks import peers
from benchmarks.harness import Bench, Case, Row, faster
from benchmarks.kernels import Peer, contest

_SIZES = (3, 5, 7, 9)


def _profile(bench: Bench) -> Iterator[Row]:
    (image,) = bench.pixels("pan")
    levels = [*((size, True) for size in reversed(_SIZES)), *((size, False) for size in _SIZES)]

    def peer(name: str, opening: Callable[..., peers.Call], times: float) -> Peer:
        call = peers.together([opening(image, size, dual) for size, dual in levels])
        return Peer(name, [call], lambda stack: np.delete(stack, len(_SIZES), 0), faster(times))

    rivals = [peer("scikit-image", peers.skimage_opening, 30), peer("ITK", peers.itk_opening, 4)]
    ours = partial(bm.profile, image, _SIZES)
    yield from contest(bench, "Profile, uint16, squares 3, 5, 7, 9", image, ours, rivals)


def _fill_holes(bench: Bench) -> Iterator[Row]:
    (dem,) = bench.pixels("dem")
    to_ranks = np.unique(dem).searchsorted  # ITK is slightly wrong on floats
    rivals = [
        Peer("scikit-image", [peers.skimage_fill_holes(dem)], np.asarray, faster(10)),
        Peer("ITK", [peers.itk_fill_holes(to_ranks(dem).astype(np.uint32))], to_ranks, faster(1)),
    ]
    yield from contest(bench, "Hole filling, float32 DEM", dem, partial(bm.fill_holes, dem), rivals)


def _area_opening(bench: Bench) -> Iterator[Row]:
    """scikit-image's time grows much faster than the area: at full size it would take minutes."""
    for name, opening, side, times in (
        ("DIPlib", peers.diplib_area_opening, bench.side, 1),
        ("scikit-image", peers.skimage_area_opening, bench.size(512, quick=128), 5),
    ):
        (image,) = bench.pixels("pan", side)
        rivals = [Peer(name, [opening(image, 100)], np.asarray, faster(times))]
        work, ours = f"Area opening 100, uint16, {side}²", partial(bm.area_opening, image, 100)
        yield from contest(bench, work, image, ours, rivals)


def _buffer(bench: Bench) -> Iterator[Row]:
    (mask,) = bench.pixels("clouds")
    opencv = [
        peers.opencv_erosion(mask.view(np.uint8), peers.disk(50), dual=True),
        peers.opencv_distance_buffer(mask, 50),
    ]
    rivals = [
        Peer("dask-image", [peers.dask_image_buffer(mask, 50)], np.asarray, faster(20)),
        Peer("OpenCV", opencv, np.asarray, faster(1), fast=True),
    ]
    ours = partial(bm.dilation, mask, "disk:50")
    yield from contest(bench, "Dilation, cloud mask, disk 50", mask, ours, rivals)


CASES = [
    Case("analysis", "profile", _profile),
    Case("analysis", "fill holes", _fill_holes),
    Case("analysis", "area opening", _area_opening),
    Case("analysis", "mask buffer", _buffer),
]
