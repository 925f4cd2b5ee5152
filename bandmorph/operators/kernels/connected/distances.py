"""Exact Euclidean distances, as whole numbers until the square root.

Along a row, the nearest target of each column gives a parabola, and the lowest one is the squared
distance (Meijster et al. 2000). The nearest column never moves left as the pixel moves right. So
a few pixels far apart try every column, and those between two of them only the columns between
their winners. Each step tries one column on a vector of pixels, with no division and no branch.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes, mask_planes
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    emitter,
    get,
    put,
    resize,
    splat,
)

_LANE_BITS = 4
LANES = 1 << _LANE_BITS
NO_TARGET = 1 << 30  # a gap of this many rows or more
_STRIP_PIXELS = 1 << 16
_FIRST = ir.IntType(64)(0)


class Metric(NamedTuple):
    """The distance over y rows and x columns is `unit` × √(`down` y² + `across` x²)."""

    down: int
    across: int
    unit: float


@emitter()
def _lowest_lines(
    builder: ir.IRBuilder,
    found: Cursor,
    lines: Cursor,
    first: ir.Value,
    last: ir.Value,
    start: ir.Value,
    stride: ir.Value,
) -> None:
    """Try the `lines` (height, slope) from `first` to `last` at x = `start`, `start + stride`, ….

    `found` gets the least `height - slope × x` at each, and the number of the line that gave it.
    A tie goes to the least rank, if lines have that as a third plane, and then to the first line.
    """
    vector, second = found.vector, _FIRST.type(1)

    def spread(value: ir.Value) -> ir.Value:
        return splat(builder, resize(builder, value, vector.element), LANES)

    places = builder.add(spread(start), builder.mul(spread(stride), vector(list(range(LANES)))))
    least = cgutils.alloca_once_value(builder, vector([2 ** (found.kind.bits - 1) - 1] * LANES))
    winner = cgutils.alloca_once_value(builder, spread(first))
    least_rank = cgutils.alloca_once_value(builder, vector(None))
    with cgutils.for_range(builder, builder.add(last, second), start=first) as loop:
        height, slope, *ranks = (
            spread(builder.load(builder.gep(lines.pointer(_FIRST.type(plane)), [loop.index])))
            for plane in range(lines.kind.unrolled)
        )
        value = judged = builder.sub(height, builder.mul(slope, places))
        changes = [(least, value), (winner, spread(loop.index))]
        for rank in ranks:
            is_ahead = builder.icmp_signed("<", rank, builder.load(least_rank))
            judged = builder.add(value, builder.sext(is_ahead, vector))  # 1 less, to win a tie
            changes.append((least_rank, rank))
        is_lower = builder.icmp_signed("<", judged, builder.load(least))
        for slot, new in changes:
            builder.store(builder.select(is_lower, new, builder.load(slot)), slot)
    found.store(_FIRST, builder.load(least))
    found.store(second, builder.load(winner))


@helper
def lowest_along(
    found: Planes, lines: Planes, ranked: Planes, first: int, last: int, start: int, length: int
) -> None:
    """Fill row 0 of `found` as `_lowest_lines` does, for `length` pixels from `start`.

    Each further row has 16 times the stride. Those only bound the search, and their first winners
    bound all tied ones too. So just the last step takes `ranked`, the lines with any ranks.
    """
    levels = 1
    while (length - 1) >> _LANE_BITS * levels:
        levels += 1
    put(at(found, levels, 0), 1, 0, first)
    for level in range(levels - 1, -1, -1):
        coarse, stride = at(found, level + 1, 0), 1 << _LANE_BITS * level
        groups = ((length - 1) >> _LANE_BITS * (level + 1)) + 1
        put(coarse, 1, groups, last)
        for group in range(groups):
            low, high = get(coarse, 1, group), get(coarse, 1, group + 1)
            fine, x = at(found, level, group * LANES), start + group * LANES * stride
            if level:
                _lowest_lines(fine, lines, low, high, x, stride)
            else:
                _lowest_lines(fine, ranked, low, high, x, 1)


def room_to_search(width: int, greatest: int) -> np.ndarray:
    """The `found` of `lowest_along`, in the narrowest words that hold the `greatest` height."""
    levels = 2 + max(width - 1, 1).bit_length() // _LANE_BITS
    return np.empty((2, levels, width + 2 * LANES), np.int32 if greatest < 2**31 else np.int64)


def in_lanes(array: np.ndarray) -> Planes:
    return Planes(array, lanes=LANES)


@kernel
def _along_rows(
    out: np.ndarray,
    gaps: Ints,
    picks: Ints,
    columns: Ints,
    metric: Metric,
    lines: Planes,
    found: Planes,
    least: Ints,
) -> None:
    """Set `out` from `gaps[:, picks]`, the rows to the nearest target in each of `columns`.

    `out` may lie over `gaps`. Less the x² that they all have, the parabolas are `lines`. `least`
    is the first row of `found`.
    """
    down, across, unit = metric
    width, last = out.shape[1], len(columns) - 1
    for i in range(len(columns)):
        put(lines, 1, i, 2 * across * columns[i])
    for y in range(len(out)):
        for i in range(len(columns)):
            gap = gaps[y, np.uint64(picks[i])]
            put(lines, 0, i, down * gap * gap + across * columns[i] * columns[i])
        lowest_along(found, lines, lines, 0, last, 0, width)
        for x in range(width):
            out[y, x] = unit * math.sqrt(least[x] + across * x * x)


def _from_gaps(
    out: np.ndarray, gaps: Ints, picks: Ints, columns: Ints, metric: Metric, longest: int
) -> None:
    """Run `_along_rows` in the narrowest words that serve. No gap is over `longest`."""
    width = out.shape[1]
    span = max(int(columns[-1]), width) - min(int(columns[0]), 0)
    found = room_to_search(width, metric.down * longest**2 + metric.across * span**2)
    lines = np.empty((2, 1, len(columns)), found.dtype)
    _along_rows(out, gaps, picks, columns, metric, in_lanes(lines), in_lanes(found), found[0, 0])


@kernel
def _along_columns(gaps: Ints, targets: Planes) -> None:
    height, width = gaps.shape
    for x in range(width):
        gaps[0, x] = 0 if get(targets, 0, x) else NO_TARGET
    for y in range(1, height):
        above, here, flags = gaps[y - 1], gaps[y], at(targets, y, 0)
        for x in range(width):
            here[x] = (above[x] + 1) * (get(flags, 0, x) == 0)
    for y in range(height - 2, -1, -1):
        below, here = gaps[y + 1], gaps[y]
        for x in range(width):
            here[x] = min(here[x], np.int32(below[x] + 1))


def distances(targets: np.ndarray, metric: Metric) -> tuple[np.ndarray, Ints]:
    """The float32 distance to the nearest true pixel of a (y, x) array.

    It also gives the (2, n) rows and columns of the first and last true pixel of each column.
    """
    height = len(targets)
    out = np.empty(targets.shape, np.float32)
    gaps = out.view(np.int32)
    _along_columns(gaps, mask_planes(targets))
    held = np.flatnonzero(gaps[0] < NO_TARGET)
    ends = np.block([[gaps[0, held], height - 1 - gaps[-1, held]], [held, held]])
    if held.size:
        _from_gaps(out, gaps, held, held, metric, height)
    else:
        out.fill(np.inf)
    return out, ends


@kernel
def _to_listed(gaps: Ints, top: int, rows: Ints, starts: Ints) -> None:
    """Set the gaps from row `top` on. Column i has targets in `rows[starts[i] : starts[i + 1]]`."""
    for i in range(gaps.shape[1]):
        nearest = starts[i]
        for y in range(len(gaps)):
            while nearest + 1 < starts[i + 1] and rows[nearest] + rows[nearest + 1] < 2 * (top + y):
                nearest += 1
            gaps[y, i] = abs(rows[nearest] - top - y)


def lower_distances(out: np.ndarray, rows: Ints, columns: Ints, metric: Metric) -> None:
    """Lower `out` to the distance to some targets, which are sorted by column and then by row.

    They count from the corner of `out`, and may lie anywhere. NaN stays.
    """
    starts = np.flatnonzero(np.diff(columns, prepend=columns[0] - 1, append=columns[-1] + 1))
    columns, longest = columns[starts[:-1]], len(out) + int(np.abs(rows).max())
    step = max(1, _STRIP_PIXELS // max(len(columns), out.shape[1]))
    for top in range(0, len(out), step):
        strip = out[top : top + step]
        gaps, found = np.empty((len(strip), len(columns)), np.int32), np.empty(strip.shape, "f4")
        _to_listed(gaps, top, rows, starts)
        _from_gaps(found, gaps, np.arange(len(columns)), columns, metric, longest)
        np.minimum(strip, found, out=strip)


@kernel
def _envelope(kept: Ints, starts: Ints, heights: Ints, slopes: Ints) -> int:
    """List the lines that may be lowest somewhere, and the x, rounded down, from which each is."""
    count = 0
    for line in range(len(heights)):
        start = -(2**63)
        while count:
            other = kept[count - 1]
            start = (heights[line] - heights[other]) // (slopes[line] - slopes[other])
            if start >= starts[count - 1]:
                break
            count -= 1
        kept[count], starts[count] = line, start
        count += 1
    return count


def nearest_to_edge(along: Ints, away: Ints, length: int, weights: tuple[int, int]) -> Ints:
    """The indices of those targets that may be the nearest at some point of a straight edge.

    The edge runs from 0 to `length - 1`, and points between its pixels count too. Each target
    lies so far `along` it and `away` from it, or is left out if that is negative.
    """
    (chosen,) = np.nonzero(away >= 0)
    if not chosen.size:
        return chosen
    # The nearest at each place along the edge, with its index in the low bits.
    places, none = along[chosen], np.iinfo(np.int64).max
    nearest = np.full(np.ptp(places) + 1, none)
    np.minimum.at(nearest, places - places.min(), away[chosen] << 32 | chosen)
    chosen = nearest[nearest < none] & (2**32 - 1)
    heights = weights[0] * along[chosen] ** 2 + weights[1] * away[chosen] ** 2
    kept, starts = np.empty((2, len(chosen)), np.int64)
    count = _envelope(kept, starts, heights, 2 * weights[0] * along[chosen])
    first, stop = np.searchsorted(starts[:count], (0, length))
    return chosen[kept[first - 1 : stop]]
