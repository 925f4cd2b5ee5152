"""Images made to be hard, against real imagery of the same size and type."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import bandmorph as bm
from benchmarks import codes, peers, rasters
from benchmarks.harness import Bench, Case, Row, agree, copy_seconds, race, within

_TOP = (1 << 24) - 1
Check = Callable[[np.ndarray, np.ndarray, np.ndarray, int], None]


def serpentine(side: int) -> np.ndarray:
    """One bright path, a pixel wide, along every other row; a square of 15 fits only its start."""
    image = np.full((side, side), 10, np.uint8)
    image[16::2] = image[17::4, -1] = image[19::4, 0] = image[:16, :16] = 200
    return np.stack([image] * 3)


def _images(real: np.ndarray) -> dict[str, tuple[np.ndarray, int | None]]:
    """Pixels and their nodata value."""
    side, random = real.shape[1], np.random.default_rng(0)
    y, x = np.indices((side, side))
    present = np.maximum(real, 1)
    return {
        "noise": (random.integers(0, 256, real.shape, np.uint8), None),
        "constant": (np.full_like(real, 77), None),
        "rising ramp": (codes.unmix((y * side + x) * (_TOP // side**2)), None),
        "falling ramp": (codes.unmix(_TOP - (x * side + y) * (_TOP // side**2)), None),
        "serpentine along rows": (serpentine(side), None),
        "serpentine along columns": (serpentine(side).swapaxes(1, 2).copy(), None),
        "half nodata, in one piece": (present * (x < y), 0),
        "half nodata, scattered": (present * (random.random((side, side)) < 0.5), 0),
    }


def _eroded(mixed: np.ndarray, valid: np.ndarray, size: int) -> np.ndarray:
    return np.where(valid, peers.opencv_erosion(np.where(valid, mixed, _TOP), size)(), mixed)


def _check_erosion(result: np.ndarray, mixed: np.ndarray, valid: np.ndarray, size: int) -> None:
    agree(result, _eroded(mixed, valid, size), "OpenCV")


def _check_opening(result: np.ndarray, mixed: np.ndarray, valid: np.ndarray, size: int) -> None:
    # Nodata is 0, the least code, so it stops ITK's growth as it stops ours.
    grown = peers.itk_reconstruction(partial(_eroded, mixed, valid, size), mixed)()
    agree(result, peers.as_array(grown), "ITK")


def _check_median(result: np.ndarray, mixed: np.ndarray, valid: np.ndarray, size: int) -> None:
    """No peer's median skips nodata, so the windows in the middle of the image are sorted."""
    result, mixed, valid = (rasters.mirror(array, 128) for array in (result, mixed, valid))
    padded = np.pad(np.where(valid, mixed, _TOP + 1), size // 2)
    windows = np.sort(sliding_window_view(padded, (size, size)).reshape(*mixed.shape, -1))
    middle = ((windows <= _TOP).sum(axis=-1, keepdims=True) - 1) // 2
    medians = np.take_along_axis(windows, middle, axis=-1)[..., 0]
    agree(result, np.where(valid, medians, mixed), "sorting each window", margin=size // 2)


def _rows(name: str, size: int, check: Check, bench: Bench) -> Iterator[Row]:
    real, operator = bench.pixels("rgb"), getattr(bm, name)
    images = _images(real)
    calls = [partial(operator, pixels, size, nodata=nodata) for pixels, nodata in images.values()]
    usual, *timings = race([partial(operator, real, size), *calls], seconds=0.2)
    copy = copy_seconds(real)
    for (label, (pixels, nodata)), timing in zip(images.items(), timings, strict=True):
        mixed = codes.mix(pixels)
        check(codes.mix(timing.result), mixed, (mixed > 0) | (nodata is None), size)
        work = f"{name.replace('_', ' ').capitalize()} {size}, {label}"
        yield Row(work, "real imagery", timing.seconds, usual.seconds, goal=within(5), copy=copy)


CASES = [
    Case("hard inputs", "erosion", partial(_rows, "erosion", 15, _check_erosion)),
    Case("hard inputs", "median 5", partial(_rows, "median", 5, _check_median)),
    Case("hard inputs", "median 11", partial(_rows, "median", 11, _check_median)),
    Case("hard inputs", "opening", partial(_rows, "opening_by_reconstruction", 15, _check_opening)),
]
