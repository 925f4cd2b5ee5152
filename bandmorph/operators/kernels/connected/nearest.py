"""Finds the nearest valid pixel of each pixel in a gap, and copies it.

The search is that of `distances`, but only along the runs of gaps. The valid pixels at a run's ends
are nearer than any beyond them, so only the columns between those are tried. A tile is worked in
strips of rows, whose tables stay in cache.

A source is the number of a pixel of the tile, in raster order. The valid pixels outside the tile
are numbered after those.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from bandmorph.operators.kernels.connected.distances import (
    LANES,
    NO_TARGET,
    in_lanes,
    lowest_along,
    room_to_search,
)
from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    copy,
    copy_run,
    emitter,
    get,
    put,
    resize,
    splat,
)

STRIP_PIXELS = 1 << 18
FEWEST_ROWS = 8  # of a strip, since a row of numbers is kept for each strip
_FIRST = ir.IntType(64)(0)
index = np.uint64  # which spares numba the test for a negative one


class _Columns(NamedTuple):
    """The columns to search: all of a tile's, and those beside it that hold a target."""

    places: Ints  # from the tile's corner, like `rows`
    starts: Ints  # column i has outside targets in `rows[starts[i] : starts[i + 1]]`
    rows: Ints
    first: int  # of the tile's own
    height: int
    width: int
    beyond: int  # further than any target is from any pixel

    @classmethod
    def of(cls, shape: tuple[int, ...], outside: Ints) -> "_Columns":
        (height, width), (rows, columns) = shape, outside
        left, right = np.unique(columns[columns < 0]), np.unique(columns[columns >= width])
        places = np.concatenate([left, np.arange(width), right])
        starts = np.append(np.searchsorted(columns, places), len(columns))
        down = int(rows.max(initial=height) - rows.min(initial=0))
        beyond = math.isqrt(down**2 + int(places[-1] - places[0]) ** 2) + 1
        return cls(places, starts, rows.copy(), len(left), height, width, beyond)


def _spread(builder: ir.IRBuilder, value: ir.Value, like: Cursor) -> ir.Value:
    return splat(builder, resize(builder, value, like.vector.element), LANES)


def _meet(builder: ir.IRBuilder, rows: Cursor, valid: Cursor, y: ir.Value, way: str) -> None:
    """Move `rows` to `y` where that row is `valid`.

    It takes a least or greatest, as a plain choice becomes a masked store, which is slow on AMD.
    """
    is_valid = builder.icmp_unsigned("!=", valid.load(_FIRST), valid.vector(None))
    none = rows.vector([NO_TARGET if way == "<" else -NO_TARGET] * LANES)
    new, old = builder.select(is_valid, _spread(builder, y, rows), none), rows.load(_FIRST)
    rows.store(_FIRST, builder.select(builder.icmp_signed(way, new, old), new, old))


@emitter()
def _meet_upwards(builder: ir.IRBuilder, rows: Cursor, valid: Cursor, y: ir.Value) -> None:
    _meet(builder, rows, valid, y, "<")


@emitter()
def _meet_downwards(builder: ir.IRBuilder, rows: Cursor, valid: Cursor, y: ir.Value) -> None:
    _meet(builder, rows, valid, y, ">")


@emitter()
def _take_nearer(
    builder: ir.IRBuilder, rows: Cursor, below: Cursor, above: Cursor, y: ir.Value
) -> None:
    """Set `rows` to those `above`, unless the ones `below` are nearer to `y`."""
    lower, upper, here = below.load(_FIRST), above.load(_FIRST), _spread(builder, y, below)
    is_further = builder.icmp_signed(">", builder.sub(here, upper), builder.sub(lower, here))
    rows.store(_FIRST, builder.select(is_further, lower, upper))


@emitter()
def _set_lines(
    builder: ir.IRBuilder, lines: Cursor, rows: Cursor, y: ir.Value, beyond: ir.Value
) -> None:
    """Give lines their heights along row `y`, and their targets' `rows` as their ranks."""
    ranks, most = builder.sext(rows.load(_FIRST), lines.vector), _spread(builder, beyond, lines)
    step = builder.sub(ranks, _spread(builder, y, lines))
    gap = builder.select(builder.icmp_signed("<", step, step.type(None)), builder.neg(step), step)
    gap = builder.select(builder.icmp_signed("<", gap, most), gap, most)
    column = builder.ashr(lines.load(_FIRST.type(1)), lines.vector([1] * LANES))
    lines.store(_FIRST, builder.add(builder.mul(gap, gap), builder.mul(column, column)))
    lines.store(_FIRST.type(2), ranks)


@kernel
def _first_below(firsts: Planes, valid: Planes, step: int) -> None:
    """Set row n to each column's first valid row from `n × step` on. The last is given."""
    for strip in range(firsts.height - 2, -1, -1):
        copy_run(at(firsts, strip, 0), at(firsts, strip + 1, 0), firsts.width)
        for y in range(min((strip + 1) * step, valid.height) - 1, strip * step - 1, -1):
            for x in range(0, valid.width, LANES):
                _meet_upwards(at(firsts, strip, x), at(valid, y, x), y)


@kernel
def _nearest_rows(
    rows: Planes, top: int, valid: Planes, above: Planes, below: Planes, columns: _Columns
) -> None:
    """For a strip, set the row of each column's nearest target, the upper one on a tie.

    `above` and `below` have those next to the strip, and `above` moves on to the next one. `rows`
    has one to spare, as the first sweep is kept a row further down.
    """
    height, first = min(rows.height - 1, valid.height - top), columns.first
    for y in range(height - 1, -1, -1):
        for x in range(0, valid.width, LANES):
            _meet_upwards(at(below, 0, x), at(valid, top + y, x), top + y)
            copy(at(rows, y + 1, first + x), at(below, 0, x))
    for y in range(height):
        for x in range(0, valid.width, LANES):
            here = at(rows, y, first + x)
            _take_nearer(here, at(here, 1, 0), at(above, 0, x), top + y)
            _meet_downwards(at(above, 0, x), at(valid, top + y, x), top + y)
    for begin, end in ((0, first), (first + valid.width, len(columns.places))):
        for i in range(begin, end):
            near, last = _listed_at(columns, i, top), columns.starts[i + 1] - 1
            for y in range(height):
                while near < last and columns.rows[near] + columns.rows[near + 1] < 2 * (top + y):
                    near += 1
                put(at(rows, y, 0), 0, i, columns.rows[near])


@helper
def _listed_at(columns: _Columns, column: int, row: int) -> int:
    """The last outside target of a column that is not below `row`; else its first."""
    low, high = columns.starts[column], columns.starts[column + 1] - 1
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if columns.rows[middle] <= row else (low, middle - 1)
    return low


class _Search(NamedTuple):
    """The arguments of `lowest_along`, and two of their rows as signed numbers."""

    found: Planes
    lines: Planes
    ranked: Planes
    winners: Ints
    ranks: Ints

    @classmethod
    def among(cls, columns: _Columns) -> "_Search":
        found = room_to_search(columns.width, 2 * columns.beyond**2)
        lines = np.zeros((3, 1, len(columns.places) + LANES), found.dtype)
        lines[1, 0, :-LANES] = 2 * columns.places
        return cls(in_lanes(found), in_lanes(lines[:2]), in_lanes(lines), found[1, 0], lines[2, 0])


@kernel
def _find_sources(
    pairs: Ints,
    starts: Ints,
    lengths: Ints,
    rows: Planes,
    top: int,
    columns: _Columns,
    reach: tuple[float, float],
    search: _Search,
) -> int:
    """List the pixels of a strip's runs that are in reach, and their sources. Gives the count."""
    (found, lines, ranked, winners, ranks), (stretch, limit) = search, reach
    places, height, width = columns.places, columns.height, columns.width
    pixels, sources, count, y = pairs[0], pairs[1], 0, -1
    is_plain = limit == math.inf and not len(columns.rows)  # no source is too far, or outside
    for run in range(len(starts)):
        start, length = starts[run], lengths[run]
        if start >= (y + 1) * width:
            y = start // width
            for i in range(0, len(places), LANES):
                _set_lines(at(ranked, 0, i), at(rows, y - top, i), y, columns.beyond)
        left = start - y * width
        first = columns.first + left - 1 if left else 0
        last = columns.first + left + length if left + length < width else len(places) - 1
        lowest_along(found, lines, ranked, first, last, left, length)
        if is_plain:
            for n in range(length):
                winner, entry = index(winners[n]), index(count + n)
                pixels[entry], sources[entry] = start + n, ranks[winner] * width + np.int64(winner)
            count += length
            continue
        for n in range(length):
            winner = index(winners[n])
            row, column = ranks[winner], places[winner]
            if stretch * (row - y) ** 2 + (column - left - n) ** 2 > limit:
                continue
            source = row * width + column
            if index(row) >= index(height) or index(column) >= index(width):
                source = height * width + _listed_at(columns, winners[n], row)
            pixels[index(count)], sources[index(count)] = start + n, source
            count += 1
    return count


def sources_in_strips(
    valid: np.ndarray, starts: Ints, lengths: Ints, outside: Ints, reach: tuple[float, float]
) -> Iterator[tuple[int, int, Ints, Ints]]:
    """For each strip: where its pixels start and stop, those to fill, and their sources.

    `starts` and `lengths` are whole runs of invalid pixels, in raster order. `outside` has the
    rows and columns of valid pixels around the tile, sorted by column and then by row. There is a
    valid pixel somewhere.
    """
    columns, (height, width) = _Columns.of(valid.shape, outside), valid.shape
    step = min(max(FEWEST_ROWS, STRIP_PIXELS // len(columns.places)), height)
    tops = range(0, height, step)
    # Kernels work on whole vectors, so each row has one to spare.
    flags = in_lanes(np.pad(valid[None], ((0, 0), (0, 0), (0, LANES)))[..., :width])
    above = np.full((1, 1, width + LANES), -NO_TARGET, np.int32)
    below = np.full((1, len(tops) + 1, width + LANES), NO_TARGET, np.int32)
    y, x = outside[:, (outside[1] >= 0) & (outside[1] < width)]
    np.maximum.at(above[0, 0], x[y < 0], y[y < 0])
    np.minimum.at(below[0, -1], x[y > 0], y[y > 0])
    _first_below(in_lanes(below), flags, step)

    rows = in_lanes(np.zeros((1, step + 1, len(columns.places) + LANES), np.int32))
    pairs, search = np.empty((2, step * width), np.int64), _Search.among(columns)
    edges = [top * width for top in (*tops, height)]
    cuts = starts.searchsorted(np.array(edges, starts.dtype))
    for n, top in enumerate(tops):
        _nearest_rows(rows, top, flags, in_lanes(above), in_lanes(below[:, n + 1 :]), columns)
        own = slice(*cuts[n : n + 2])
        count = _find_sources(pairs, starts[own], lengths[own], rows, top, columns, reach, search)
        yield edges[n], edges[n + 1], pairs[0, :count], pairs[1, :count]


@kernel
def copy_sources(
    out: Planes, image: Planes, start: int, stop: int, pixels: Ints, sources: Ints
) -> None:
    """Copy a strip, with `pixels` replaced by their `sources`. Each band is one row."""
    for band in range(out.height):
        copy_run(at(out, band, start), at(image, band, start), stop - start)
        for n in range(len(pixels)):
            put(at(out, band, 0), 0, pixels[n], get(at(image, band, 0), 0, sources[n]))
