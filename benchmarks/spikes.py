"""`despike`: its errors on real scenes that it was not tuned on, and its time on one thread."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import bandmorph as bm
from benchmarks import scenes
from benchmarks.harness import (
    Bench,
    Case,
    Disagreement,
    Row,
    Target,
    copy_seconds,
    race,
    under,
    within,
)
from benchmarks.scenes import Scene

_SHARE = 0.1  # of the pixels, or of the single values, that noise replaces
_MEDIAN, _BY_BAND = "band-by-band median 3×3", "despike band by band"
_FILTERS: dict[str, Callable[..., np.ndarray]] = {
    "despike": bm.despike,
    _BY_BAND: partial(bm.despike, order="marginal"),
    _MEDIAN: partial(bm.median, footprint=3, order="marginal"),
    "vector median 3×3": partial(bm.vector_median, footprint=3),
    "bit-mixing median 3×3": partial(bm.median, footprint=3),
}


def noisy(scene: Scene, own_range: bool = False, single_bands: bool = False) -> np.ndarray:
    """Some valid pixels become uniform noise, between the least and greatest value of the scene.

    With `own_range` those are each band's own. With `single_bands`, each band is hit apart.
    """
    random, shape = np.random.default_rng(0), scene.pixels.shape
    values, axis = scene.pixels[:, scene.valid, None], 1 if own_range else None
    low, high = values.min(axis, keepdims=True), values.max(axis, keepdims=True)
    is_hit = (random.random(shape if single_bands else shape[1:]) < _SHARE) & scene.valid
    noise = random.integers(low, high, shape, scene.pixels.dtype, endpoint=True)
    return np.where(is_hit, noise, scene.pixels)


def error(scene: Scene, result: np.ndarray) -> float:
    """The mean absolute error of the valid pixels."""
    return float(np.abs(result.astype(np.float64) - scene.pixels)[:, scene.valid].mean())


def _errors(held_out: list[Scene], **noise: bool) -> dict[str, np.ndarray]:
    """Of each filter, on each scene."""
    inputs = [(scene, noisy(scene, **noise)) for scene in held_out]
    return {
        name: np.array([error(scene, apply(pixels, valid=scene.valid)) for scene, pixels in inputs])
        for name, apply in _FILTERS.items()
    }


def _relative(
    work: str, errors: dict[str, np.ndarray], ours: str, theirs: str, **targets: Target
) -> Row:
    """The median over the scenes of one filter's error, where the other's is 1."""
    ratio = float(np.median(errors[ours] / errors[theirs]))
    return Row(work, theirs, ratio, 1, unit="count", **targets)


def _whole_pixels(bench: Bench) -> Iterator[Row]:
    held_out = scenes.load(bench.folder)
    errors, work = _errors(held_out), "Error at 10% noise, median of the scenes"
    yield _relative(work, errors, "despike", _MEDIAN, must=within(0.25), goal=within(0.15))
    yield _relative(work, errors, "despike", _BY_BAND, must=within(0.8))
    for name in (_BY_BAND, "vector median 3×3", "bit-mixing median 3×3"):
        yield _relative(f"Error of {name}, 10% noise", errors, name, _MEDIAN)
    for scene, ours, theirs in zip(held_out, errors["despike"], errors[_MEDIAN], strict=True):
        yield Row(f"Error at 10% noise, {scene.name}", _MEDIAN, ours, theirs, unit="count")


def _other_noise(bench: Bench) -> Iterator[Row]:
    held_out = scenes.load(bench.folder)
    for noise, options in (
        ("noise in each band's range", {"own_range": True}),
        ("noise in single bands", {"single_bands": True}),
    ):
        errors = _errors(held_out, **options)
        for name in filter(_MEDIAN.__ne__, errors):
            yield _relative(f"Error of {name}, {noise}", errors, name, _MEDIAN)


def _changed(scene: Scene, name: str) -> float:
    """The percentage of the valid pixels that a filter changes."""
    result = _FILTERS[name](scene.pixels, valid=scene.valid)
    return 100 * float((result != scene.pixels).any(axis=0)[scene.valid].mean())


def _clean(bench: Bench) -> Iterator[Row]:
    held_out = scenes.load(bench.folder)
    ours, theirs = ([_changed(scene, name) for scene in held_out] for name in ("despike", _MEDIAN))
    work, medians = "% of clean pixels changed", map(float, np.median([ours, theirs], axis=1))
    yield Row(
        f"{work}, median of the scenes", _MEDIAN, *medians, under(1), under(0.1), unit="count"
    )
    for scene, *shares in zip(held_out, ours, theirs, strict=True):
        yield Row(f"{work}, {scene.name}", _MEDIAN, *shares, unit="count")


def _times(raster: str, bench: Bench) -> Iterator[Row]:
    clean = bench.pixels(raster)
    scene = Scene(raster, clean, np.ones(clean.shape[1:], bool))
    for state, pixels in (("clean", clean), ("10% noise", noisy(scene))):
        ours, theirs = race([partial(bm.despike, pixels), partial(bm.vector_median, pixels, 3)])
        if error(scene, ours.result) >= error(scene, theirs.result):
            raise Disagreement("despike leaves more error than the vector median")
        work = f"Despike, {len(pixels)}×{pixels.dtype}, {state}"
        times = ours.seconds, theirs.seconds
        yield Row(
            work, "our vector median 3×3", *times, within(1.5), within(0.5), copy_seconds(pixels)
        )


CASES = [
    Case("despike", "errors", _whole_pixels),
    Case("despike", "other noise", _other_noise),
    Case("despike", "clean scenes", _clean),
    *(
        Case("despike", f"time, {raster}", partial(_times, raster))
        for raster in ("rgb", "four", "ten", "thirteen")
    ),
]
