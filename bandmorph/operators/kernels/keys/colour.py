"""Luminance, saturation and hue of the improved HLS space (Hanbury & Serra), as integers."""

import math

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.support.compiler import helper, kernel

DEGREE = 10**6
#: Luminance and intensity are counted in this many parts of a level.
PARTS = 10_000
#: Differences of 8-bit values, −255…255, index a table with rows of this length.
TABLE_ROW = 512


@helper
def _arctangent(x: float) -> float:
    """arctan x for |x| ≤ 1/√3. A series vectorises, and gives the same bits on every machine."""
    half = x / (1.0 + math.sqrt(1.0 + x * x))
    square, total = half * half, 0.0
    for power in range(27, 0, -2):
        total = 1.0 / power - square * total
    return 2.0 * half * total


@kernel
def hues(rgb: NDArray[np.int64]) -> NDArray[np.int64]:
    """Hue in millionths of a degree; 0 for greys."""
    out = np.empty(rgb.shape[1], np.int64)
    for i in range(len(out)):
        r, g, b = np.float64(rgb[0, i]), np.float64(rgb[1, i]), np.float64(rgb[2, i])
        high, low = max(r, g, b), min(r, g, b)
        # The greatest band gives a primary, and the middle one the angle away from it.
        primary = 0.0 if r == high else 120.0 if g == high else 240.0
        towards = g - b if r == high else b - r if g == high else r - g
        slope = (2.0 * abs(towards) - (high - low)) / (math.sqrt(3.0) * max(high - low, 1.0))
        away = np.rint((30.0 + _arctangent(slope) * (180.0 / math.pi)) * DEGREE)
        hue = primary * DEGREE + (away if towards > 0 else -away if towards < 0 else 0.0)
        out[i] = np.int64(hue + 360.0 * DEGREE if hue < 0 else hue)
    return out


@kernel
def tabled_keys(
    rgb: NDArray[np.uint8], ranks: NDArray[np.uint32], bias: int, step: int, shifts: tuple[int, int]
) -> NDArray[np.uint64]:
    """(⌊(L + bias) / step⌋, the rank of the colour's chroma, what is left of L) in one word."""
    out = np.empty(rgb.shape[1], np.uint64)
    red, green, blue = rgb[0], rgb[1], rgb[2]
    inverse = 1.0 / step
    high, middle = np.uint64(shifts[0]), np.uint64(shifts[1])
    for i in range(len(out)):
        light = np.int32(2126 * red[i] + 7152 * green[i] + 722 * blue[i] + bias)
        # The half keeps the product clear of whole numbers, so that its rounding cannot show.
        coarse = np.int32((light + 0.5) * inverse)
        out[i] = np.uint64(coarse) << high | np.uint64(np.int32(light - coarse * step))
    for i in range(len(out)):
        r, g, b = np.int64(red[i]), np.int64(green[i]), np.int64(blue[i])
        out[i] |= np.uint64(ranks[np.uint64((r - g + 255) * TABLE_ROW + g - b + 255)]) << middle
    return out
