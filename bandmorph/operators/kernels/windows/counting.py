"""Rank filters of small rectangles, for codes of several planes: count the lesser pixels.

Moving a wide code costs more than comparing it, so nothing is sorted. Two pixels are compared once,
for all the windows that hold both. A pixel's rank in a window is a sum of those results, and the
one with the wanted rank is copied. The earlier of equal pixels is the lesser, and missing ones have
the greatest code.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.support.compiler import Ints, kernel
from bandmorph.operators.kernels.support.planes import Planes, aligned_planes, mask_planes
from bandmorph.operators.kernels.support.rows import load_row
from bandmorph.operators.kernels.support.vectors import (
    REGISTER_BYTES,
    Cursor,
    at,
    copy,
    emit_less,
    emitter,
    get,
    lanes,
    put,
    resize,
    splat,
    temporary,
)
from bandmorph.operators.kernels.windows.networks import count_missing, flag_row

_STRIP_BYTES, _LEAST_STRIP = 1 << 20, 256
_ONLY = ir.IntType(64)(0)
# The offsets of a window's rows or columns. As a tuple, they unroll the loops over them.
Side = tuple[int, ...] | Ints
_UNROLLED = (3, 3), (5, 5)


@emitter()
def _mark_less(builder: ir.IRBuilder, marks: Cursor, a: Cursor, b: Cursor) -> None:
    """-1 in the lanes in which `a` is less than `b`, else 0."""
    marks.store(_ONLY, builder.sext(emit_less(builder, a, b), marks.vector))


@emitter()
def _set(builder: ir.IRBuilder, target: Cursor, value: ir.Value) -> None:
    target.store(
        _ONLY, splat(builder, resize(builder, value, target.vector.element), target.kind.lanes)
    )


@emitter()
def _add(builder: ir.IRBuilder, total: Cursor, term: Cursor, factor: ir.Value) -> None:
    factors = splat(builder, resize(builder, factor, total.vector.element), total.kind.lanes)
    total.store(_ONLY, builder.add(total.load(_ONLY), builder.mul(term.load(_ONLY), factors)))


@emitter()
def _note(builder: ir.IRBuilder, found: Cursor, number: ir.Value, a: Cursor, b: Cursor) -> None:
    """Set `found` to a number in the lanes in which `a` equals `b`. It must be 0 there."""
    fits = builder.sext(builder.icmp_unsigned("==", a.load(_ONLY), b.load(_ONLY)), a.vector)
    numbers = splat(builder, resize(builder, number, a.vector.element), a.kind.lanes)
    found.store(_ONLY, builder.or_(found.load(_ONLY), builder.and_(fits, numbers)))


@kernel
def _count_in_row(counts: Planes, row: Planes, marks: Planes, columns: Side, span: int) -> None:
    """Row j of `counts` gets the lesser pixels of the run in which a pixel has place j."""
    held, total, one, width = temporary(row), temporary(marks), temporary(marks), len(columns)
    _set(one, 1)
    for x in range(0, span, lanes(row)):
        copy(held, at(row, 0, x))
        for offset in range(1, width):
            _mark_less(at(marks, offset, x), at(row, 0, x + offset), held)
    for x in range(0, span, lanes(row)):
        _set(total, 0)
        for offset in range(1, width):
            _add(total, at(marks, offset, x), -1)
        copy(at(counts, 0, x), total)
        for place in range(1, width):
            _add(total, at(marks, width - place, x), 1)
            _add(total, at(marks, place, x - place), 1)
            _add(total, one, 1)
            copy(at(counts, place, x), total)


@kernel
def _count_across(
    of_old: Planes,
    of_new: Planes,
    old: Planes,
    new: Planes,
    marks: Planes,
    columns: Side,
    span: int,
) -> None:
    """The same for the pixels of each of two rows, in the runs of the other."""
    held, total, width = temporary(old), temporary(marks), len(columns)
    marks = at(marks, width, 0)
    for x in range(0, span, lanes(old)):
        copy(held, at(old, 0, x))
        for offset in range(1 - width, width):
            _mark_less(at(marks, offset, x), at(new, 0, x + offset), held)
    for x in range(0, span, lanes(old)):
        _set(total, 0)
        for offset in range(width):
            _add(total, at(marks, offset, x), -1)
        copy(at(of_old, 0, x), total)
        for place in range(1, width):
            _add(total, at(marks, -place, x), -1)
            _add(total, at(marks, width - place, x), 1)
            copy(at(of_old, place, x), total)
        _set(total, width)
        for offset in range(width):
            _add(total, at(marks, -offset, x + offset), 1)
        copy(at(of_new, 0, x), total)
        for place in range(1, width):
            _add(total, at(marks, place, x - place), 1)
            _add(total, at(marks, place - width, x + width - place), -1)
            copy(at(of_new, place, x), total)


@kernel
def _find(
    winners: Planes, counts: Planes, wanted: Planes, sides: tuple[Side, Side], length: int
) -> None:
    """For each window, the slot and place of the pixel with the wanted rank, as one number.

    `counts` has rows by a pixel's slot in the ring, then the other row's, then the pixel's place.
    """
    height, width = len(sides[0]), len(sides[1])
    found, rank = temporary(counts), temporary(counts)
    for slot in range(height):
        own = at(counts, slot * height * width, 0)
        for x in range(0, length, lanes(counts)):
            _set(found, 0)
            if slot:
                copy(found, at(winners, 0, x))
            for place in range(width):
                _set(rank, 0)
                for other in range(height):
                    _add(rank, at(own, other * width + place, x + place), 1)
                _note(found, slot * width + place, rank, at(wanted, 0, x))
            copy(at(winners, 0, x), found)


@kernel
def _fetch(
    out: Planes, ring: Planes, winners: Planes, offsets: Ints, places: Ints, length: int
) -> None:
    for x in range(length):
        places[x] = offsets[get(winners, 0, x)] + x
    for plane in range(out.count):
        for x in range(length):
            put(out, plane, x, get(ring, plane, places[x]))


@kernel
def _rank_rows(
    out: Planes,
    image: Planes,
    valid: Planes,
    ring: Planes,
    tables: tuple[Planes, Planes, Planes],
    flags: Planes,
    sides: tuple[Side, Side],
    pixels: Ints,
    offsets: Ints,
    ranks: Ints,
    places: Ints,
) -> None:
    (rows, columns), (counts, marks, wanted), strip = sides, tables, len(places)
    top, left, height, width = rows[0], columns[0], len(rows), len(columns)
    missing, winners = at(flags, height, 0), at(wanted, 1, 0)
    for x in range(0, image.width, strip):
        length = min(strip, image.width - x)
        span = length + width - 1
        for step in range(image.height + height - 1):
            y, newest = step - height + 1, step % height
            new = at(ring, newest, 0)
            load_row(new, image, valid, step + top, x + left, span, True)
            for slot in range(min(step + 1, height)):
                of_old = at(counts, (slot * height + newest) * width, 0)
                of_new = at(counts, (newest * height + slot) * width, 0)
                if slot == newest:
                    _count_in_row(of_new, new, marks, columns, span)
                else:
                    _count_across(of_old, of_new, at(ring, slot, 0), new, marks, columns, span)
            # Without a mask, the wanted ranks change only near the top and the bottom.
            if valid.height or y <= -top or step + top >= image.height:
                flag_row(at(flags, newest, 0), image, valid, step + top, x + left, span)
                count_missing(missing, flags, pixels, max(y, 0), length)
                for i in range(length):
                    put(wanted, 0, i, ranks[np.uint64(len(ranks) - 1 - get(missing, 0, i))])
            if y >= 0:
                _find(winners, counts, wanted, sides, length)
                _fetch(at(out, y, x), ring, winners, offsets, places, length)


def counted_rank(
    out: np.ndarray,
    codes: np.ndarray,
    mixed: bool,
    valid: np.ndarray | None,
    footprint: Footprint,
    ranks: Ints,
) -> None:
    """Set `out` to element `ranks[n]` of the `n` valid codes of each rectangle round its origin."""
    top, bottom, left, right = footprint._box
    height, width, planes = bottom - top + 1, right - left + 1, len(codes)
    vector, margin = REGISTER_BYTES // codes.itemsize, -(-width // 64) * 64
    column = (planes * height + (height * height + 2) * width) * codes.itemsize
    strips = -(-codes.shape[2] // max(_STRIP_BYTES // column, _LEAST_STRIP))
    strip = -(-codes.shape[2] // strips)

    def working(count: int, rows: int) -> Planes:
        array = aligned_planes(count, rows, strip + 3 * margin, codes.dtype)
        return Planes(array[:, :, margin:], mixed, lanes=vector)

    as_side: Any = tuple if (height, width) in _UNROLLED else np.array
    ring, pixels = working(planes, height), footprint._from_corner
    flags = aligned_planes(1, height + 1, strip + 2 * margin, np.dtype(np.uint8))
    _rank_rows(
        Planes(out, mixed, lanes=vector),
        Planes(codes, mixed, lanes=vector),
        mask_planes(valid),
        ring,
        (working(1, height * height * width), working(1, 2 * width), working(1, 2)),
        Planes(flags[:, :height]),
        (as_side(range(top, bottom + 1)), as_side(range(left, right + 1))),
        pixels,
        (pixels @ (ring.row_stride, 1)).astype(np.uint32),
        ranks,
        np.empty(strip, np.uint32),
    )
