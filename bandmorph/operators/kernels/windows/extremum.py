"""The least or greatest code of each window.

Along rows, runs grow by doubling. Down columns, rectangles take three comparisons a pixel at
any height (van Herk 1992; Gil and Werman 1993), and other shapes one for each chord (Urbach
and Wilkinson 2008). Work goes down strips narrow enough to stay in cache. Past 16 bands, a
comparison loops over the bands, on strips that are copied in and out a band at a time.
"""

import functools

import numpy as np
from llvmlite import ir

from bandmorph.operators.footprints import Chord, Footprint
from bandmorph.operators.kernels.codes.bits import OVERRUN, Tables, move_in_place
from bandmorph.operators.kernels.support.compiler import Index, Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import (
    VECTOR_BYTES,
    Planes,
    aligned_planes,
    mask_planes,
)
from bandmorph.operators.kernels.support.rows import Box, load_row, pick, pick_run
from bandmorph.operators.kernels.support.vectors import (
    REGISTER_BYTES,
    Cursor,
    at,
    copy_run,
    emitter,
    fill_run,
    lanes,
    prefetch,
)

_RING_BYTES = 1 << 20
_ROW_BYTES = 64 << 10
# An image's planes often share their cache sets. With more than this, a vector of each evicts the
# others, so rows are not written in place, but copied a plane at a time.
_CACHE_WAYS = 16 if REGISTER_BYTES == VECTOR_BYTES else 8
# A pointer to each of so many planes would overflow the registers. So their working rows lie at a
# pitch that the kernel knows, an odd number of cache lines. Vast windows go without unrolling.
_PITCHED, _PITCH_BYTES, _MOST_PITCHED_ROWS = range(5, 17), 67 * VECTOR_BYTES, 256
_WIDE_SPAN = 512  # pixels; shorter copies waste the memory's bandwidth
_SHARES = 4
_NONE_YET: Index = np.int64(0)  # a plain 0 would compile the helpers once more
_Ahead = tuple[Planes, Index]  # the next row of the image, and how many shares of it are fetched
_ENCODER, _DECODER = range(2)  # in `Tables`


@emitter(lambda kind: kind)
def _at_fixed_pitch(builder: ir.IRBuilder, work: Cursor) -> ir.Value:
    if work.kind.unrolled in _PITCHED:
        work.fields.plane_stride = work.count.type(8 * _PITCH_BYTES // work.kind.bits)
    return work.fields._getvalue()


@helper
def _pick(target: Planes, a: Planes, b: Planes, length: int, high: bool, ahead: _Ahead) -> _Ahead:
    """Pick a run, and meanwhile fetch a share of the next row. All at once would stall."""
    row, share = ahead
    for x in range(0, length, lanes(a)):
        if share < _SHARES and x % (_SHARES * lanes(a)) == 0:
            prefetch(at(row, 0, (share * length + x) // _SHARES))
        pick(at(target, 0, x), at(a, 0, x), at(b, 0, x), high)
    return row, share + 1


@helper
def _grow(
    target: Planes, row: Planes, span: int, old: int, new: int, high: bool, ahead: _Ahead
) -> _Ahead:
    """From extrema over runs of `old` pixels to runs of `new`. Only the last step leaves `row`."""
    while True:
        step = min(old, new - old)
        old += step
        ahead = _pick(
            target if old == new else row, row, at(row, 0, step), span - old + 1, high, ahead
        )
        if old == new:
            return ahead


@helper
def _store(out: Planes, row: Planes, length: int, tables: Tables | None) -> None:
    if tables is not None:
        move_in_place(row, length, tables[_DECODER])
    copy_run(out, row, length)


@kernel
def _rectangle(
    out: Planes,
    image: Planes,
    valid: Planes,
    work: Planes,
    box: Box,
    strip: int,
    high: bool,
    tables: Tables | None,
) -> None:
    (top, left, height, width), work = box, _at_fixed_pitch(work)
    row, prefix = at(work, height, 0), at(work, height + 1, 0)
    for x in range(0, image.width, strip):
        length = min(strip, image.width - x)
        span = length + width - 1
        in_place = tables is None and length % lanes(out) == 0 and out.count <= _CACHE_WAYS
        for step in range(image.height + height - 1):
            # Slots before this one hold rows of this block; later ones, suffixes of the last.
            # The block's first row is its own prefix.
            slot, y = step % height, step - height + 1
            newest = at(work, slot, 0)
            load_row(row, image, valid, step + top, x + left, span, not high)
            if tables is not None:
                move_in_place(row, span, tables[_ENCODER])
            ahead = at(image, step + top + 1, x + left), _NONE_YET
            ahead = _grow(newest, row, span, 1, width, high, ahead)
            is_direct, is_last = y >= 0 and in_place, slot == height - 1
            target = at(out, y, x) if is_direct else row
            before = prefix if slot > 1 else work
            if 0 < slot < height - 1:
                ahead = _pick(prefix, before, newest, length, high, ahead)
                before = prefix
            if y >= 0:
                other = newest if is_last else at(newest, 1, 0)
                ahead = _pick(target, before, other, length, high, ahead)
                if not is_direct:
                    _store(at(out, y, x), row, length, tables)
            if slot == height - 1:
                for above in range(height - 2, 0, -1):
                    suffix = at(work, above, 0)
                    ahead = _pick(suffix, suffix, at(suffix, 1, 0), length, high, ahead)


@kernel
def _chords(
    out: Planes,
    image: Planes,
    valid: Planes,
    work: Planes,
    box: Box,
    strip: int,
    high: bool,
    tables: Tables | None,
    chords: Ints,
) -> None:
    (top, left, height, width), work = box, _at_fixed_pitch(work)
    row = at(work, height, 0)
    for x in range(0, image.width, strip):
        length = min(strip, image.width - x)
        span = length + width - 1
        for slot in range(height):
            fill_run(at(work, slot, 0), length, not high)
        for step in range(image.height + height - 1):
            if 0 <= step + top < image.height:
                load_row(row, image, valid, step + top, x + left, span, not high)
                if tables is not None:
                    move_in_place(row, span, tables[_ENCODER])
                run, ahead = 1, (at(image, step + top + 1, x + left), _NONE_YET)
                for chord in range(len(chords)):
                    down, across, reach = chords[chord, 0], chords[chord, 1], chords[chord, 2]
                    if reach > run:
                        ahead = _grow(row, row, span, run, reach, high, ahead)
                        run = reach
                    y = step + top - down
                    if 0 <= y < image.height:
                        total = at(work, y % height, 0)
                        pick_run(total, total, at(row, 0, across - left), length, high)
            y = step - height + 1
            if y >= 0:
                _store(at(out, y, x), at(work, y % height, 0), length, tables)
                fill_run(at(work, y % height, 0), length, not high)


@functools.lru_cache(maxsize=256)
def _box_and_chords(footprint: Footprint, height: int, width: int) -> tuple[Box, np.ndarray | None]:
    """The box and the chords (None for a rectangle) of the part that can touch the image."""
    chords = []
    for row, column, length in footprint._chords:
        first, stop = max(column, 1 - width), min(column + length, width)
        if abs(row) < height and first < stop:
            chords.append(Chord(row, first, stop - first))
    chords = chords or [Chord(height, 0, 1)]
    top, left = chords[0].row, min(chord.column for chord in chords)
    right = max(chord.column + chord.length for chord in chords)
    rows, columns = chords[-1].row - top + 1, right - left
    box = top, left, rows, columns
    if sum(chord.length for chord in chords) == rows * columns:
        return box, None
    return box, np.array(sorted(chords, key=lambda chord: chord.length), np.int64)


def _strip(planes: int, word_bytes: int, width: int, rows: int, columns: int) -> int:
    """The width of a strip. Whole vectors fill what is written in place, or else what is read."""
    fits = max(min(_ROW_BYTES, _RING_BYTES // (rows + 2)) // (planes * word_bytes), 2 * columns)
    if planes > _PITCHED[-1]:
        return min(-(-max(fits, _WIDE_SPAN) // 64) * 64 - columns + 1, width)
    strips = -(-width // max(fits, 128))
    return -(-width // (64 * strips)) * 64


def window_extremum(
    out: np.ndarray,
    codes: np.ndarray,
    mixed: bool,
    valid: np.ndarray | None,
    footprint: Footprint,
    high: bool,
    tables: Tables | None = None,
) -> None:
    """Set `out` to the extremum of `codes[x + b]`. An empty window gives the opposite extreme.

    `tables` encode each row on its way in and decode it on its way out.
    """
    count, height, width = codes.shape
    box, chords = _box_and_chords(footprint, height, width)
    _, _, rows, columns = box
    strip = _strip(count, codes.itemsize, width, rows, columns)
    slack = 0 if tables is None else OVERRUN * VECTOR_BYTES // codes.itemsize
    span, room = strip + columns + slack, (_PITCH_BYTES - VECTOR_BYTES) // codes.itemsize
    unroll = count not in _PITCHED or (3 * columns + slack <= room and rows <= _MOST_PITCHED_ROWS)
    if count in _PITCHED and unroll:
        span, strips = room, -(-width // min(strip, (room - columns - slack) // 64 * 64))
        strip = -(-width // (64 * strips)) * 64
    work = aligned_planes(count, rows + 2, span, codes.dtype)
    result, image, ring = (Planes(each, mixed, unroll=unroll) for each in (out, codes, work))
    images = result, image, mask_planes(valid), ring
    if chords is None:
        _rectangle(*images, box, strip, high, tables)
    else:
        _chords(*images, box, strip, high, tables, chords)
