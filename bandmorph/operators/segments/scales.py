"""Finds the scale at which segments have some mean size, from windows of the scene."""

import math
import sys
from collections.abc import Sequence

import numpy as np

from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.segments import squares
from bandmorph.operators.segments.rule import Rule

Window = tuple[np.ndarray, np.ndarray]  # (band, y, x) pixels, and where they are valid
_CUT_SEGMENTS = 0.7  # a window holds this many segments too many, for each one along its side


def _in_a_column(windows: Sequence[Window]) -> Window:
    """As one image, with an invalid row after each."""
    like = windows[0][0]
    shape = sum(len(valid) + 1 for _, valid in windows), max(v.shape[1] for _, v in windows)
    column, usable, top = np.zeros((len(like), *shape), like.dtype), np.zeros(shape, bool), 0
    for pixels, valid in windows:
        at = np.s_[top : top + len(valid), : valid.shape[1]]
        column[:, *at], usable[at] = pixels, valid
        top += len(valid) + 1
    return column, usable


def _magnitude(pixels: np.ndarray, valid: np.ndarray, weights: Sequence[float]) -> float:
    """A typical weighted value."""
    some = pixels.reshape(len(pixels), -1)[:, np.flatnonzero(valid)[:: 1 + valid.size // 1024]]
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.abs(some * np.array(weights)[:, None]).max(axis=0)
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 0.0


def scale_for(size: float, windows: Sequence[Window], weights: Sequence[float]) -> float:
    """Merge each window to the end, and see what the merge cost that left just enough segments."""
    prices, area = [], max(valid.size for _, valid in windows)
    count = max(1, squares.SIDE**2 // area)
    for first in range(0, len(windows), count):
        pixels, valid = _in_a_column(windows[first : first + count])
        rule = Rule.of(weights, pixels.dtype, _magnitude(pixels, valid, weights))
        pixels = rule.counted(pixels)
        _, parents, paid = squares.merge_pixels(
            pixels, valid, pixels, Place.alone(valid.shape), rule
        )
        paid[(parents == np.arange(len(parents))) | np.isnan(paid)] = np.inf
        prices.append(np.sqrt(paid[valid.ravel()], dtype=float) * rule.unit)
    scales = np.sort(np.concatenate(prices))[::-1]
    islands = int(np.isinf(scales).sum())
    if islands == len(scales):
        return 0.0
    cut = _CUT_SEGMENTS * math.sqrt(size / area) if len(windows) > 1 else 0
    wanted = max(1, round(len(scales) / size * (1 + cut)))
    # Scattered nodata can leave more islands than that, and the mainland must not pay for them.
    wanted = min(max(wanted, islands + wanted // 4), len(scales))
    found = scales[wanted - 1] if wanted > islands else 2 * float(scales[islands])
    return min(float(f"{found:.3g}"), sys.float_info.max)
