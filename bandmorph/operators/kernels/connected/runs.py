"""Runs: the stretches of equal pixels along rows, and the connected sets that they form.

Pixels are compared 64 at a time, into words with a bit for each. Loops then visit only the set
bits, and count those that start runs to learn in which run they are. They choose without
branching where they can, since on a noisy map no processor guesses what comes next.

Run n covers the pixels from `starts[n]` up to `starts[n + 1]`, in raster order from the tile's
corner. Those of row y are the runs from `rows[y]` up to `rows[y + 1]`.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    copy_run,
    emitter,
    get,
    lowest_bit,
    put,
)

LANES = 64
# The words of a group of pixels: where runs start, which pixels take part, and where a run first
# meets an equal one above it, or does so just across a corner, by its start or by its end.
WORDS = STARTS, LIVE, UNDER, START_CORNER, END_CORNER = range(5)
_STROKE = 16  # the numbers that are painted at once
index = np.uint64  # which spares numba the test for a negative one


@emitter(types.int64)
def _equal(builder: ir.IRBuilder, a: Cursor, b: Cursor) -> ir.Value:
    """A bit for each lane, set where all planes are equal."""
    word = ir.IntType(LANES)
    found = cgutils.alloca_once_value(builder, word(-1))

    def compare(plane: ir.Value) -> None:
        equal = builder.bitcast(builder.icmp_unsigned("==", a.load(plane), b.load(plane)), word)
        builder.store(builder.and_(builder.load(found), equal), found)

    a.each_plane(compare)
    return builder.load(found)


@emitter(types.int64)
def _nonzero(builder: ir.IRBuilder, mask: Cursor) -> ir.Value:
    flags = builder.icmp_unsigned("!=", mask.load(ir.IntType(64)(0)), mask.vector(None))
    return builder.bitcast(flags, ir.IntType(LANES))


@emitter(types.int64)
def count_bits(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    return builder.ctpop(word)


@helper
def run_at(first: int, starts: int, lane: int) -> int:
    """The run that holds a lane, if `first` is the number of the first that its group starts."""
    return first + count_bits(starts << LANES - 1 - lane) - 1


@kernel
def compare_pixels(
    image: Planes, valid: Planes, blank: Planes, ring: Planes, flags: Planes, words: Ints
) -> int:
    """Fill the (row, group, `WORDS`) `words`, and count the runs.

    Pixels take no part if they are not `valid`, or equal `blank`; either may have no rows. Two rows
    at a time are copied to `ring`, and one of `valid` to `flags`, for the margins that those have.
    """
    count = 0
    for y in range(image.height):
        row, above = at(ring, y & 1, LANES), at(ring, ~y & 1, LANES)
        copy_run(row, at(image, y, 0), image.width)
        if valid.height:
            copy_run(flags, at(valid, y, 0), image.width)
        was_live = 0
        for group in range(words.shape[1]):
            x, own = group * LANES, words[y, group]
            here, left = at(row, 0, x), at(row, 0, x - 1)
            inside = ~(-2 << min(image.width - x, LANES) - 1)
            live = inside & (_nonzero(at(flags, 0, x)) if valid.height else -1)
            if blank.height:
                live &= ~_equal(here, blank)
            left_is_live, was_live = live << 1 | was_live, live >> LANES - 1 & 1
            starts = (live & ~_equal(here, left) | live ^ left_is_live) & inside | (x == 0)
            own[STARTS], own[LIVE] = starts, live
            count += count_bits(starts)
            if y:
                upper = words[y - 1, group]
                corners = starts & upper[STARTS] & ~(x == 0 and 1)
                under = (starts | upper[STARTS]) & _equal(here, at(above, 0, x))
                own[UNDER] = under & live & upper[LIVE]
                own[START_CORNER] = corners & live & _equal(here, at(above, 0, x - 1))
                own[END_CORNER] = corners & upper[LIVE] & _equal(left, at(above, 0, x))
    return count


@helper
def root_of(parents: Ints, node: int) -> int:
    while parents[index(node)] != node:
        parents[index(node)] = parents[index(parents[index(node)])]
        node = parents[index(node)]
    return node


@helper
def _unite(parents: Ints, pairs: Ints, count: int) -> None:
    """Join the sets of the first pairs, each under the lesser root."""
    for pair in range(count):
        a, b = root_of(parents, pairs[pair, 0]), root_of(parents, pairs[pair, 1])
        parents[index(max(a, b))] = min(a, b)


@kernel
def unite_pairs(parents: Ints, pairs: Ints) -> None:
    """Join the sets of each pair, and leave each node with the least of its set as its parent."""
    _unite(parents, pairs, len(pairs))
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]


@kernel
def link_runs(
    words: Ints, width: int, corners: bool, starts: Ints, rows: Ints, parents: Ints, pairs: Ints
) -> None:
    """Fill `starts` and `rows`, and give each run an earlier one of its set as its parent, else
    itself; or -1 if it takes no part. `pairs` is room for the sets that one row joins."""
    count = 0
    for y in range(len(words)):
        rows[y], joins = count, 0
        above = np.int64(rows[max(y - 1, 0)])
        for group in range(words.shape[1]):
            own, upper, first = words[y, group], words[max(y - 1, 0), group, STARTS], count
            bits = begun = own[STARTS]
            while bits:
                lane, bits = lowest_bit(bits), bits & bits - 1
                starts[index(count)] = y * width + group * LANES + lane
                parents[index(count)] = count | (own[LIVE] >> lane & 1) - 1
                count += 1
            for kind in range(UNDER, UNDER + (y > 0) * (3 if corners else 1)):
                bits = own[kind]
                while bits:
                    lane, bits = lowest_bit(bits), bits & bits - 1
                    run = run_at(first, begun, lane) - (kind == END_CORNER)
                    held = parents[index(run)]
                    other = parents[index(run_at(above, upper, lane) - (kind == START_CORNER))]
                    if (held | other) >= 0:
                        parents[index(run)] = other
                        pairs[index(joins), 0], pairs[index(joins), 1] = held, other
                        joins += (held != run) & (held != other)
            above += count_bits(upper)
        _unite(parents, pairs, joins)
    rows[len(words)], starts[count] = count, len(words) * width


@kernel
def number_sets(owners: Ints, heads: Ints) -> int:
    """Turn parents into the numbers of their sets, from 1, and -1 into 0; and count the sets.

    `owners` has a spare 0 at its start. Fills `heads`, from 1, with each set's first run.
    """
    count = 0
    for run in range(len(owners) - 1):
        parent = owners[run + 1]
        owners[run + 1], heads[index(count + 1)] = count + 1, run
        owners[run + 1] = owners[index(parent + 1)]
        count += parent == run
    return count


@kernel
def add_lengths(starts: Ints, owners: Ints, areas: Ints) -> None:
    for run in range(len(owners)):
        areas[index(owners[run])] += starts[run + 1] - starts[run]


@kernel
def paint_numbers(starts: Ints, owners: Ints, pixels: Ints) -> None:
    """Give each of the flat `pixels` its run's number."""
    for run in range(len(owners)):
        start, stop, number = np.int64(starts[run]), np.int64(starts[run + 1]), owners[run]
        # A whole stroke is one instruction, and the next run covers what it spills.
        while start < stop and start + _STROKE <= len(pixels):
            for lane in range(_STROKE):
                pixels[index(start + lane)] = number
            start += _STROKE
        for pixel in range(start, stop):
            pixels[pixel] = number


@kernel
def renumber(image: Planes, numbers: Ints) -> None:
    """Replace each pixel with the entry of `numbers` that it names."""
    for y in range(image.height):
        row = at(image, y, 0)
        for x in range(image.width):
            put(row, 0, x, numbers[get(row, 0, x)])
