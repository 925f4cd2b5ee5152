"""Which pixels take part."""

from collections.abc import Sequence

import numpy as np

from bandmorph.operators.expression import Marking


class NearLimit(float):
    """A nodata value near the end of its type. Programs round such values in their own ways, so
    as in GDAL, it stands for every value whose sum with it would overflow."""

    def __repr__(self) -> str:
        return f"NearLimit({float(self)!r})"


def differs_from(band: np.ndarray, nodata: float) -> np.ndarray:
    if not isinstance(nodata, NearLimit):
        return band != nodata
    with np.errstate(over="ignore"):
        return np.isfinite(band + band.dtype.type(nodata)) | ~np.isfinite(band)


def representable(value: float | None, dtype: np.dtype) -> tuple[float, ...]:
    """`value` as a number that pixels of `dtype` can equal, or nothing if they cannot."""
    if value is None or value != value:
        return ()
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            stored = float(dtype.type(value))
        if dtype.itemsize >= 4 and np.finfo(dtype).max / 2 < abs(stored) < np.inf:
            return (NearLimit(stored),)
        return (stored,) if np.isfinite(stored) or stored == value else ()
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return (int(value),) if low <= value <= high and int(value) == value else ()


def can_be_invalid(marking: Marking | None, dtype: np.dtype) -> bool:
    return marking is None or dtype.kind == "f" or any(marking.nodata) or bool(marking.masks)


def find_valid(
    pixels: np.ndarray, marking: Marking, masks: Sequence[np.ndarray]
) -> np.ndarray | None:
    """The valid pixels as (1, y, x), or (band, y, x) under the rule "each"; None if all are."""
    per_band = marking.rule == "each"
    valid = np.full(pixels.shape if per_band else (1, *pixels.shape[1:]), marking.rule != "all")
    combine = np.logical_or if marking.rule == "all" else np.logical_and
    for number, (band, nodata) in enumerate(zip(pixels, marking.nodata, strict=True)):
        tests = [differs_from(band, value) for value in nodata]
        tests += [band == band] if band.dtype.kind == "f" else []
        tests += [mask[number].astype(bool) for mask in masks if len(mask) > 1]
        for test in tests[1:]:
            tests[0] &= test
        target = valid[number if per_band else 0]
        if tests or marking.rule == "all":
            combine(target, tests[0] if tests else True, out=target)
    for mask in masks:
        if len(mask) == 1:
            np.logical_and(valid, mask, out=valid)
    return None if valid.all() else valid
