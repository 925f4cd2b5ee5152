"""Filling gaps with the nearest valid pixel, on one thread."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

import bandmorph as bm
from benchmarks import rasters
from benchmarks.harness import Bench, Case, Row, agree, copy_seconds, faster, race

Gapped = tuple[np.ndarray, np.ndarray, dict[str, Any]]  # pixels, gaps, and the options that say so


def _indices(gaps: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)


def _scipy(pixels: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """With `take`, which is faster than indexing by rows and columns."""
    rows, columns = _indices(gaps)
    numbers = rows * np.intp(gaps.shape[1]) + columns
    return pixels.reshape(len(pixels), -1).take(numbers, axis=1)


def _check(result: np.ndarray, pixels: np.ndarray, gaps: np.ndarray) -> None:
    """SciPy breaks ties otherwise, so an image of pixel numbers shows which ones we chose."""
    chosen = bm.fill_gaps(np.arange(gaps.size, dtype=np.int32).reshape(gaps.shape), valid=~gaps)
    own = np.indices(gaps.shape)
    ours, theirs = (
        ((places - own) ** 2).sum(axis=0)
        for places in (np.divmod(chosen, gaps.shape[1]), _indices(gaps))
    )
    agree(ours, theirs, "SciPy's squared distance")
    agree(gaps.take(chosen), np.zeros_like(gaps), "a choice of valid pixels")
    agree(result, pixels.reshape(len(pixels), -1).take(chosen, axis=1), "the chosen pixels")


def _rows(name: str, make: Callable[[Bench], Gapped], bench: Bench) -> Iterator[Row]:
    pixels, gaps, options = make(bench)
    peers = [] if bench.ours_only else [partial(_scipy, pixels, gaps), partial(_indices, gaps)]
    ours, *timings = race([partial(bm.fill_gaps, pixels, **options)], peers)
    _check(ours.result, pixels, gaps)
    whole, alone = [timing.seconds for timing in timings] or (None, None)
    work = f"Fill {name} ({gaps.mean():.0%} of {len(pixels)}×{pixels.dtype})"
    copy = copy_seconds(pixels)
    yield Row(work, "SciPy", ours.seconds, whole, faster(3), faster(10), copy)
    yield Row(work, "SciPy's indices alone", ours.seconds, alone, copy=copy)


def _clouds(name: str, bench: Bench) -> Gapped:
    (clouds,) = bench.pixels("clouds")
    return bench.pixels(name), clouds, {"valid": ~clouds}


def _voids(bench: Bench) -> Gapped:
    stored = bm.read(bench.sources["dem"])
    dem, nodata = rasters.mirror(stored.values, bench.side), stored.attrs["nodata"]
    return dem, dem[0] == nodata, {"nodata": nodata}


def _collar(bench: Bench) -> Gapped:
    pixels = bench.pixels("rgb")
    return pixels, (pixels == 0).any(axis=0), {"nodata": 0}


def _blanked(pixels: np.ndarray, gaps: np.ndarray) -> Gapped:
    return np.where(gaps, 0, np.maximum(pixels, 1)), gaps, {"nodata": 0}


def _lines(bench: Bench) -> Gapped:
    """Slanted wedges that widen to 14 rows in every 32, as Landsat 7 has had since 2003."""
    y, x = np.indices((bench.side, bench.side))
    return _blanked(bench.pixels("four"), (y + x // 7) % 32 < np.abs(28 * x // bench.side - 14))


def _scattered(share: float, bench: Bench) -> Gapped:
    gaps = np.random.default_rng(0).random((bench.side, bench.side)) < share
    return _blanked(bench.pixels("four"), gaps)


CASES = [
    Case("fill_gaps", key, partial(_rows, name, make))
    for key, name, make in (
        ("clouds-4", "clouds", partial(_clouds, "four")),
        ("clouds-10", "clouds", partial(_clouds, "ten")),
        ("voids", "the voids of a DEM", _voids),
        ("lines", "dropped lines", _lines),
        ("collar", "a nodata collar", _collar),
        ("scattered", "scattered pixels", partial(_scattered, 0.1)),
        ("scattered-half", "scattered pixels", partial(_scattered, 0.5)),
    )
]
