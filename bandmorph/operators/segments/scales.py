"""Finds the scale at which segments have some mean size, from windows of the scene."""

import math
import sys
from collections.abc import Iterator, Sequence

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
    """A typical weighted difference between valid pixels that follow each other, and differ."""
    places = np.flatnonzero(valid)
    firsts = np.arange(0, len(places) - 1, 1 + len(places) // 4096)
    a, b = (pixels.reshape(len(pixels), -1)[:, places[firsts + n]] for n in (0, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.fmax.reduce(np.abs(np.subtract(a, b, dtype=float)) * np.array(weights)[:, None])
    gaps = gaps[(gaps > 0) & np.isfinite(gaps)]
    return float(np.quantile(gaps, 0.25, method="lower")) if gaps.size else 0.0


def _scales(windows: Sequence[Window], weights: Sequence[float]) -> Iterator[np.ndarray]:
    """For each valid pixel, the scale from which it is not the first of a segment."""
    count = max(1, squares.SIDE**2 // max(valid.size for _, valid in windows))
    for first in range(0, len(windows), count):
        pixels, valid = _in_a_column(windows[first : first + count])
        rule = Rule.of(weights, pixels.dtype, _magnitude(pixels, valid, weights))
        pixels, place = rule.counted(pixels), Place.alone(valid.shape)
        _, parents, paid = squares.merge_pixels(pixels, valid, pixels, place, rule)
        paid[(parents == np.arange(len(parents))) | np.isnan(paid)] = np.inf
        yield np.sqrt(paid[valid.ravel()], dtype=float) * rule.unit


def scale_for(
    size: float, windows: Sequence[Window], weights: Sequence[float], side: int | None
) -> float:
    """Merge each window to the end, and see what the merge cost that left just enough segments.

    `side` is that of the windows, or None if they are whole slices, and so cut no segment.
    """
    scales = np.sort(np.concatenate([*_scales(windows, weights)]))[::-1]
    apart = int(np.isinf(scales).sum())
    if apart == len(scales):
        return 0.0
    wanted = len(scales) / size * (1 + (_CUT_SEGMENTS * math.sqrt(size) / side if side else 0))
    # Nodata can leave many islands, each a segment. The mainland makes up for them only so far.
    islands = max(apart - sum(valid.any() for _, valid in windows), 0)
    mainland = min(max(1.25 * wanted - islands, wanted / 2), wanted)
    count = min(round(mainland + islands), len(scales))
    found = scales[count - 1] if count > apart else 2 * float(scales[apart])
    return min(float(f"{found:.3g}"), sys.float_info.max)
