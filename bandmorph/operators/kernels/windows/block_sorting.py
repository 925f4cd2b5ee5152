"""Sorts the pixels of each block in a strip, for the rank filters of large windows.

A pixel's place is its number within its block, counted row by row.
"""

import numpy as np

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import at, get

_MOST_DIGIT_BITS = 12
Pair = tuple[int, int]


@helper
def _list_pixels(entries: Ints, keys: Ints, valid: Planes, corner: Pair, shape: Pair) -> int:
    """List a block's valid pixels, as the key above the place. Returns how many there are."""
    top, left = corner
    start, stop = max(left, 0), max(min(left + shape[1], keys.shape[1]), 0)
    count = 0
    for y in range(max(top, 0), min(top + shape[0], len(keys))):
        row, listed = keys[y][start:stop], entries[count:]
        first = (y - top) * shape[1] + start - left
        for i in range(len(row)):
            listed[i] = (np.int64(row[i]) << 32) | (first + i)
        kept = len(row)
        if valid.height:
            kept = 0
            for i in range(len(row)):
                listed[np.uint64(kept)] = listed[i]
                kept += get(at(valid, y, start), 0, i) != 0
        count += kept
    return count


@helper
def _sort_by_digit(out: Ints, entries: Ints, shift: int, starts: Ints) -> None:
    """A stable counting sort, on a digit that has as many values as `starts`."""
    last = len(starts) - 1
    for digit in range(len(starts)):
        starts[digit] = 0
    for i in range(len(entries)):
        starts[np.uint64((entries[i] >> shift) & last)] += 1
    total = 0
    for digit in range(len(starts)):
        starts[digit], total = total, total + starts[digit]
    for i in range(len(entries)):
        entry = entries[i]
        slot = np.uint64((entry >> shift) & last)
        start = starts[slot]
        starts[slot], out[start] = start + 1, entry


@kernel
def sort_blocks(
    places: Ints, counts: Ints, keys: Ints, valid: Planes, corner: Pair, shape: Pair, step: int
) -> None:
    """Start each row of `places` with the `counts` valid places of a block, by ascending key.

    The first block of `shape` lies at `corner` of the uint32 keys, and each further one `step`
    to the right. A radix sort, which skips the high bits that a block's keys share.
    """
    room = np.empty((2, min(shape[0] * shape[1], keys.size)), np.int64)
    starts = np.empty(2**_MOST_DIGIT_BITS, np.uint32)
    for block in range(len(places)):
        count = _list_pixels(room[0], keys, valid, (corner[0], corner[1] + block * step), shape)
        entries, spare = room[0][:count], room[1][:count]
        varying = bits = 0
        for i in range(count):
            varying |= entries[i] ^ entries[0]
        while bits < 32 and varying >> (32 + bits):
            bits += 1
        digits = -(-bits // _MOST_DIGIT_BITS)
        for digit in range(digits):
            width = -(-bits // digits)
            _sort_by_digit(spare, entries, 32 + digit * width, starts[: 1 << width])
            entries, spare = spare, entries
        counts[block] = count
        for i in range(count):
            places[block, i] = entries[i]


@helper
def note_ranks(rank_at: Ints, places: Ints) -> None:
    """Set the rank at each of the sorted `places`, and at any other place the rank after those."""
    for place in range(len(rank_at)):
        rank_at[place] = len(places)
    for rank in range(len(places)):
        rank_at[np.uint32(places[rank])] = rank


@helper
def row_of(place: int, pitch: int) -> np.int32:
    return np.int32(place / pitch)  # exact, and vectors divide only floats
