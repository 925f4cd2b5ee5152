"""The k-th element of each rectangular window in a sorted block, at a cost that barely grows.

A rectangle needs no record of the ranks that it holds: comparing rows and columns tells that
for 64 ranks at once. Each window only counts how many of its ranks lie below such a group,
and hands the group and the count to the window beneath it.
"""

import numpy as np
from llvmlite import ir
from numba.core import types

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes, aligned_empty
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    emitter,
    lanes,
    put,
    resize,
    splat,
)
from bandmorph.operators.kernels.windows.block_sorting import Pair, note_ranks, row_of

# A block's rows and columns are numbered in bytes, and its ranks in two.
LONGEST_BLOCK = 255
_GROUP = 64
_LONG = ir.IntType(64)


@emitter(types.int64)
def count_bits(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    return builder.ctpop(word)


@helper
def _halve(counts: int, half: int, position: int, skip: int) -> Pair:
    """Step over the `half` bits from `position`, unless more than `skip` of them are set."""
    lower = np.int64(np.uint64(counts) >> np.uint64(position)) & min((1 << half) - 1, 255)
    beyond = int(lower - skip - 1) >> 63
    return position + (half & beyond), skip - int(lower & beyond)


@helper
def nth_bit(word: int, skip: int) -> int:
    """The position of the set bit after `skip` others, found by halving, without a branch."""
    # Count the set bits in fields of each size, since AVX2 has no instruction that counts them.
    twos = word - ((word >> 1) & 0x5555555555555555)
    fours = (twos & 0x3333333333333333) + ((twos >> 2) & 0x3333333333333333)
    eights = (fours + (fours >> 4)) & 0x0F0F0F0F0F0F0F0F
    sixteens = eights + (eights >> 8)
    position, skip = _halve(sixteens + (sixteens >> 16), 32, 0, skip)
    position, skip = _halve(sixteens, 16, position, skip)
    position, skip = _halve(eights, 8, position, skip)
    position, skip = _halve(fours, 4, position, skip)
    position, skip = _halve(twos, 2, position, skip)
    return _halve(word, 1, position, skip)[0]


def _repeated(builder: ir.IRBuilder, value: ir.Value, like: Cursor) -> ir.Value:
    return splat(builder, builder.trunc(value, like.vector.element), like.kind.lanes)


@emitter(types.int64)
def _inside(builder: ir.IRBuilder, spots: Cursor, *window: ir.Value) -> ir.Value:
    """A bit for each of 64 rows and columns, set inside the window (y, x, height, width)."""
    y, x, height, width = (_repeated(builder, each, spots) for each in window)
    rows = builder.icmp_unsigned("<", builder.sub(spots.load(_LONG(0)), y), height)
    columns = builder.icmp_unsigned("<", builder.sub(spots.load(_LONG(1)), x), width)
    return builder.bitcast(builder.and_(rows, columns), _LONG)


@emitter(types.int64)
def _below(builder: ir.IRBuilder, ranks: Cursor, pivot: ir.Value) -> ir.Value:
    """A bit for each lane, set where its rank is below `pivot`."""
    below = builder.icmp_unsigned("<", ranks.load(_LONG(0)), _repeated(builder, pivot, ranks))
    return resize(builder, builder.bitcast(below, ir.IntType(ranks.kind.lanes)), _LONG)


@helper
def _tally(totals: Ints, sign: int, row: Planes, width: int, pivots: Ints) -> None:
    """Add, or take away, how many of the `width` ranks from each column lie below its pivot."""
    for start in range(0, width, lanes(row)):
        used = (1 << min(width - start, lanes(row))) - 1
        for x in range(len(totals)):
            totals[x] += sign * count_bits(_below(at(row, 0, start + x), pivots[x]) & used)


@helper
def _seek(spots: Planes, window: tuple[int, int, int, int], pivot: int, skip: int) -> Pair:
    """Move `pivot` to the group of the element that lies `skip` of the window's ranks past it."""
    y, x, height, width = window
    if skip < 0:
        while skip < 0:
            pivot -= _GROUP
            skip += count_bits(_inside(at(spots, 0, pivot), y, x, height, width))
        return pivot, skip
    while True:
        count = count_bits(_inside(at(spots, 0, pivot), y, x, height, width))
        if skip < count:
            return pivot, skip
        pivot, skip = pivot + _GROUP, skip - count


@kernel
def _descend(
    chosen: Ints,
    places: Ints,
    counts: Ints,
    side: int,
    window: Pair,
    ranks: Ints,
    rank_at: Ints,
    ranked: Planes,
    spots: Planes,
) -> None:
    """`ranked` is `rank_at` as an image, and `spots` has room for each rank's row and column."""
    height, width = window
    state = np.empty((6, side), np.int64)
    for block in range(len(places)):
        present, columns = counts[block], min(side, chosen.shape[1] - block * side)
        sequence, is_full = places[block], present == len(rank_at)
        note_ranks(rank_at, sequence[:present])
        for rank in range(present):
            row = row_of(sequence[rank], ranked.width)
            put(spots, 0, rank, row)
            put(spots, 1, rank, sequence[rank] - row * ranked.width)
        # The window in each column has `held` ranks below `ends`, and `before` below `pivots`.
        held, ends, before, pivots = state[0][:columns], state[1], state[2][:columns], state[3]
        members, skips = state[4], state[5]
        for x in range(columns):
            held[x], ends[x] = height * width * is_full, present
            before[x], pivots[x] = 0, present // (2 * _GROUP) * _GROUP
        for y in range(1 - height, len(chosen)):
            for edge, sign in ((y + height - 1, 1), (y - 1, -1)):
                if edge >= 0:
                    _tally(before, sign, at(ranked, edge, 0), width, pivots)
                    if not is_full:
                        _tally(held, sign, at(ranked, edge, 0), width, ends)
            if y < 0:
                continue
            for x in range(columns):
                if held[x]:
                    wanted, box = ranks[np.uint64(held[x])], (y, x, height, width)
                    pivots[x], skips[x] = _seek(spots, box, pivots[x], wanted - before[x])
                    before[x] = wanted - skips[x]
            # Not kept from `_seek`: LLVM takes a vector of flags apart when it leaves a loop.
            for x in range(columns):
                members[x] = _inside(at(spots, 0, pivots[x]), y, x, height, width)
            for x in range(columns):  # a loop of its own, so that it becomes vector code
                skips[x] = pivots[x] + nth_bit(members[x], skips[x])
            found = chosen[y][block * side :]
            for x in range(columns):
                found[x] = sequence[np.uint64(skips[x])] if held[x] else -1


def choose_in_rectangles(
    chosen: Ints, places: Ints, counts: Ints, side: int, window: Pair, ranks: Ints
) -> None:
    """Set `chosen` to the place in its block of each window's element, or to -1."""
    rows, columns = len(chosen) + window[0] - 1, side + window[1] - 1
    rank_at = np.empty(rows * columns + _GROUP, np.uint16)[:-_GROUP]  # vectors overrun a row
    ranked = Planes(rank_at.reshape(1, rows, columns), lanes=32)
    groups = -(-len(rank_at) // _GROUP)
    spots = Planes(aligned_empty((2, 1, groups * _GROUP), np.uint8), lanes=_GROUP)
    _descend(chosen, places, counts, side, window, ranks, rank_at, ranked, spots)
