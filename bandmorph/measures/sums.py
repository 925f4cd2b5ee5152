"""The sums behind the error measures. They are exact, so no chunking can change a digit."""

import math
from dataclasses import astuple, dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from bandmorph.measures.layers import Layer
from bandmorph.operators.kernels.statistics.tallies import add_by_exponent, luv_lengths

Total = Fraction | float  # a float only if infinite or NaN

_PIXELS_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Sums:
    """Totals over the pixels that are valid in both images."""

    pixels: int = 0
    changed: int = 0
    absolute_error: Total = Fraction()
    squared_error: Total = Fraction()
    energy: Total = Fraction()
    colour_error: Total = Fraction()
    colour: Total = Fraction()

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*map(_added, astuple(self), astuple(other)))

    def mae(self, bands: int) -> float:
        return _ratio(self.absolute_error, self.pixels * bands)

    def mse(self, bands: int) -> float:
        return _ratio(self.squared_error, self.pixels * bands)

    def ncd(self) -> float:
        return _ratio(self.colour_error, self.colour)

    def snr(self) -> float:
        if self.squared_error == 0:
            return math.inf
        power = _ratio(self.energy, self.squared_error)
        return -math.inf if power == 0 else 10 * math.log10(power)


def _ratio(top: Total | int, bottom: Total | int) -> float:
    """Divide, rounding once. No error is 0 whatever it is divided by."""
    if top == 0:
        return 0.0
    try:
        return float(top / bottom)
    except (ZeroDivisionError, OverflowError):
        return math.inf


def lazy_sums(before: Layer, after: Layer, white: float | None) -> da.Array:
    """A lazy array whose `.item()` is a layer's `Sums`; the colour terms only with `white`."""
    chunks = tuple((1,) * count for count in before.pixels.numblocks)
    meta = np.empty((0, 0, 0), object)
    boxes = da.map_blocks(partial(_of_block, white), *before, *after, chunks=chunks, meta=meta)
    return boxes.sum(keepdims=True)


def _added(*terms: Any) -> Any:
    unbounded = [term for term in terms if isinstance(term, float)]
    return sum(unbounded or terms)


def _of_block(white: float | None, *blocks: np.ndarray) -> np.ndarray:
    before, before_valid, after, after_valid = blocks
    valid = (before_valid & after_valid)[0]
    rows, total = max(_PIXELS_AT_ONCE // valid.shape[1], 1), Sums()
    with np.errstate(over="ignore", invalid="ignore"):
        for top in range(0, len(valid), rows):
            strip = np.s_[..., top : top + rows, :]
            old, new = _kept(before[strip], valid[strip]), _kept(after[strip], valid[strip])
            total += _of_pixels(old, new, white)
    return np.full((1, 1, 1), total, object)


def _kept(pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    flat = pixels.reshape(len(pixels), -1)
    return flat if valid.all() else flat.compress(valid.ravel(), axis=1)


def _of_pixels(before: np.ndarray, after: np.ndarray, white: float | None) -> Sums:
    absolute, squared, energy = np.zeros((3, before.shape[1]))
    for old, new in zip(before, after, strict=True):
        error = _absolute_difference(old, new)
        absolute += error
        squared += error * error
        energy += np.square(old, dtype=np.float64)
    terms = [absolute, squared, energy]
    if white is not None:
        colours = (np.ascontiguousarray(side, np.float64) / white for side in (before, after))
        terms += list(luv_lengths(*colours))
    return Sums(len(absolute), int(np.count_nonzero(absolute)), *map(_exact_sum, terms))


def _absolute_difference(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    if old.dtype.kind == "f":
        error = np.abs(np.subtract(old, new, dtype=np.float64))
        error[(old == new) | (np.isnan(old) & np.isnan(new))] = 0
        return error
    unsigned = f"u{old.itemsize}"
    error = np.maximum(old, new).view(unsigned) - np.minimum(old, new).view(unsigned)
    return error.astype(np.float64)


def _exact_sum(terms: np.ndarray) -> Total:
    sums = np.zeros((2048, 2), np.int64)
    add_by_exponent(terms.view(np.int64), sums)
    if sums[-1].any():
        return math.nan if np.isnan(terms).any() else math.inf
    total = 0
    for exponent in np.flatnonzero(sums.any(axis=1)).tolist():
        low, high = sums[exponent].tolist()
        total += (low + (high << 26)) << max(exponent, 1)
    return Fraction(total, 1 << 1075)
