"""Segments: their error beside other methods', their speed, their seams and their memory.

Peers know no nodata, so everyone takes those pixels as ordinary values.

`simplify` gains less by mean absolute error than by RMS, since it moves nearly every value a
little, where `asf` leaves many as they are and moves a few far.
"""

import itertools
import os
import shutil
import subprocess
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from skimage import measure, segmentation

import bandmorph as bm
from benchmarks import borders, scenes
from benchmarks.harness import (
    Bench,
    Case,
    Disagreement,
    Row,
    agree,
    copy_seconds,
    faster,
    race,
    timed,
    within,
)

_SIZE = 100
_LSMS = "otbcli_LargeScaleMeanShift"


def _scenes(bench: Bench) -> list[scenes.Scene]:
    side = bench.size(10**6, quick=128)
    found = scenes.load(bench.folder)
    return [scene._replace(pixels=scene.pixels[:, -side:, -side:]) for scene in found]


def _error(pixels: np.ndarray, result: np.ndarray) -> float:
    return float(np.sqrt(np.mean((pixels.astype(float) - result) ** 2)))


def _absolute_error(pixels: np.ndarray, result: np.ndarray) -> float:
    return float(np.mean(np.abs(pixels.astype(float) - result)))


def _error_of_means(pixels: np.ndarray, labels: np.ndarray) -> float:
    owners = np.unique(labels, return_inverse=True)[1].ravel()
    means = [np.bincount(owners, band.ravel()) / np.bincount(owners) for band in pixels]
    return _error(pixels, np.array(means)[:, owners].reshape(pixels.shape))


def _turning_point(start: float, is_past: Callable[[float], bool]) -> tuple[float, float]:
    """Two scales, under 1% apart, of which only the greater is past some mark."""
    low, high = start / 64, start * 64
    while high > 1.01 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_past(middle) else (middle, high)
    return low, high


def _for_peers(pixels: np.ndarray) -> np.ndarray:
    image = np.moveaxis(pixels, 0, -1).astype(float, order="C")
    return (image - image.min()) / np.ptp(image)


def _felzenszwalb(image: np.ndarray, scale: float, sigma: float, least: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of more than three bands
        return segmentation.felzenszwalb(image, scale, sigma, least)


def _by_felzenszwalb(image: np.ndarray) -> Iterator[np.ndarray]:
    for sigma, least in itertools.product((0, 0.8), (5, 20)):
        scale = 30.0
        for _ in range(4):
            labels = _felzenszwalb(image, scale, sigma, least)
            scale *= ((labels.max() + 1) * _SIZE / labels.size) ** 1.5
        yield labels


def _by_slic(image: np.ndarray) -> Iterator[np.ndarray]:
    for compactness in (0.03, 0.1, 0.3, 1):
        yield segmentation.slic(image, image[..., 0].size // _SIZE, compactness, convert2lab=False)


def _errors_at_its_count(pixels: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """Ours, with no more segments than a peer's, and the peer's."""
    count, ours = len(np.unique(theirs)), partial(bm.segment, pixels)
    _, scale = _turning_point(scenes.fitted_scale(pixels), lambda s: ours(scale=s).max() <= count)
    return _error_of_means(pixels, ours(scale=scale)), _error_of_means(pixels, theirs)


def _errors(bench: Bench) -> Iterator[Row]:
    """Of each peer's settings, the one counts that does best against us."""
    for peer, run, must in (("felzenszwalb", _by_felzenszwalb, 0.85), ("slic", _by_slic, 0.9)):
        for name, pixels, _ in _scenes(bench):
            pairs = (_errors_at_its_count(pixels, labels) for labels in run(_for_peers(pixels)))
            errors = max(pairs, key=lambda pair: pair[0] / pair[1])
            work = f"segment, RMS error of the means, {name}"
            yield Row(work, peer, *errors, within(must), within(0.7), unit="count")


def _flat_zones(pixels: np.ndarray) -> int:
    return int(bm.label(pixels, connectivity=8, background=None).max())


def _zones_at_its_error(
    pixels: np.ndarray, theirs: np.ndarray, error: Callable[[np.ndarray, np.ndarray], float]
) -> tuple[int, int]:
    most, ours = error(pixels, theirs), partial(bm.simplify, pixels)
    start = scenes.fitted_scale(pixels)
    scale, _ = _turning_point(start, lambda scale: error(pixels, ours(scale=scale)) > most)
    if error(pixels, result := ours(scale=scale)) > most:
        raise Disagreement("no scale gives an error as low as the peer's")
    return _flat_zones(result), _flat_zones(theirs)


def _simplification(bench: Bench) -> Iterator[Row]:
    against, targets = "band-by-band asf(3, 5)", (faster(10), faster(50))
    for kind, error in (("RMS", _error), ("mean absolute", _absolute_error)):
        for name, pixels, _ in _scenes(bench):
            counts = _zones_at_its_error(pixels, bm.asf(pixels, (3, 5), order="marginal"), error)
            work = f"simplify, flat zones at equal {kind} error, {name}"
            yield Row(work, against, *counts, *targets, unit="count")


def _seams(bench: Bench) -> Iterator[Row]:
    large = (scene for scene in scenes.load(bench.folder) if min(scene.valid.shape) > 512)
    for scene in itertools.islice(large, bench.size(9, quick=1)):
        work = f"segment, edges on the borders of squares, {scene.name}"
        odds = borders.edge_odds(scene)
        yield Row(work, "the same lines elsewhere", odds, 1, within(1.05), unit="count")


def _check_partition(labels: np.ndarray) -> None:
    agree(labels[0], measure.label(labels[0], connectivity=1), "its connected regions")


def _speed(bench: Bench) -> Iterator[Row]:
    """Ours includes fitting the scale. The peer runs with its default smoothing, and without."""
    pixels = bench.pixels("ten")
    image = _for_peers(pixels)
    peers = [partial(_felzenszwalb, image, 20, sigma, 20) for sigma in (0, 0.8)]
    ours = [partial(operator, pixels, _SIZE) for operator in (bm.segment, bm.simplify)]
    segments, simplified, *theirs = race(ours, peers)
    _check_partition(segments.result)
    best, copy = min(timing.seconds for timing in theirs), copy_seconds(pixels)
    work = f"10×uint16, {bench.side}²"
    yield Row(
        f"segment, {work}", "felzenszwalb", segments.seconds, best, faster(3), faster(10), copy
    )
    yield Row(f"simplify, {work}", "segment", simplified.seconds, segments.seconds, copy=copy)


def _orfeo(bench: Bench) -> Iterator[Row]:
    """File to file, on one thread each. Its radius gives segments of about our size."""
    side, seconds = bench.size(1024, quick=256), None
    source = bench.file("ten", side, "tiled")
    with bench.scratch() as folder:
        (own,) = race(
            [lambda: bm.write(bm.segment(bm.read(source)), folder / "a.tif", overwrite=True)]
        )
        if shutil.which(_LSMS) and not bench.ours_only:
            command = [_LSMS, "-in", source, "-ranger", "30", "-minsize", "20", "-mode", "raster"]
            command += ["-mode.raster.out", folder / "b.tif", "uint32"]
            environment = os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
            run = partial(subprocess.run, check=True, capture_output=True, cwd=folder)
            seconds = timed(partial(run, command, env=environment)).seconds
            mean = side**2 / len(np.unique(bm.read(folder / "b.tif")))
            if not _SIZE / 2 < mean < _SIZE * 2:
                raise Disagreement(f"LSMS's segments have {mean:.0f} pixels, unlike our {_SIZE}")
    work = f"segment, 10×uint16, {side}², GeoTIFF to GeoTIFF"
    yield Row(work, "Orfeo Toolbox's LSMS", own.seconds, seconds, goal=faster(20))


def _hard_images(real: np.ndarray) -> dict[str, np.ndarray]:
    """0 is nodata."""
    random, (y, x) = np.random.default_rng(0), np.indices(real.shape[1:])
    specks = random.random(y.shape) < 0.2
    return {
        "constant": np.full_like(real, 77),
        "calm sea": random.normal(50, 1, real.shape).astype(real.dtype),
        "flat sea with specks": np.full_like(real, 77) + specks,
        "smooth slope": np.broadcast_to(1 + (y**2 + x**2) // 256, real.shape).astype(real.dtype),
        "noise": random.integers(1, 2**16, real.shape, real.dtype),
        "half nodata, scattered": real * (random.random(y.shape) < 0.5),
    }


def _hard_inputs(bench: Bench) -> Iterator[Row]:
    """The slower counts, of a fitted scale and that of the real scene."""
    real = bench.pixels("ten")
    ways = {}, {"scale": scenes.fitted_scale(real)}
    for name, pixels in _hard_images(real).items():
        calls = [partial(bm.segment, a, nodata=0, **way) for way in ways for a in (pixels, real)]
        timings = race(calls, seconds=0.2, slow=0.2)
        _check_partition(timings[0].result)
        pairs = [(a.seconds, b.seconds) for a, b in (timings[:2], timings[2:])]
        yield Row(
            f"segment, {name}", "real imagery", *max(pairs, key=lambda p: p[0] / p[1]), within(5)
        )


CASES = [
    Case("segments", "errors", _errors),
    Case("segments", "flat zones", _simplification),
    Case("segments", "seams", _seams),
    Case("segments", "speed", _speed),
    Case("segments", "orfeo", _orfeo),
    Case("hard inputs", "segment", _hard_inputs),
]
