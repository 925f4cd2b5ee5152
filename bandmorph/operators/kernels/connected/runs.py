"""Runs: the stretches of equal pixels along rows, and the connected sets that they form.

Pixels are compared 64 at a time, into words with a bit for each. Loops then visit only the set
bits, and count those that start runs to learn in which run they are. They choose without
branching where they can, since on a noisy map no processor guesses what comes next.

Runs are counted in raster order, and leave out the pixels that take no part. Those of row y are
the runs from `rows[y]` up to `rows[y + 1]`.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from bandmorph.operators.kernels.support.compiler import Index, Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    copy_run,
    emitter,
    get,
    lowest_bit,
    prefetch,
    put,
    splat,
)

LANES = 64
# The words of a group of pixels: which take part, and where runs start; then where a run first
# meets an equal one: straight up, or up and left; and from the pixel to the left, up and right.
WORDS = LIVE, STARTS, UNDER, CORNER, CROSS = range(5)
STROKE = 8  # the pixels that are painted at once
_AHEAD = 1024  # the pixels by which fetching leads painting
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
def run_at(first: Index, starts: int, lane: int) -> Index:
    """The run that holds a lane, if `first` is the number of the first that its group starts."""
    return first + count_bits(starts << LANES - 1 - lane) - 1


@helper
def from_left(word: int, before: int) -> int:
    """The bit of each pixel's left neighbour, given the word of the group before."""
    return word << 1 | before >> LANES - 1 & 1


@kernel
def compare_pixels(
    words: Ints, image: Planes, valid: Planes, blank: Planes, ring: Planes, flags: Planes
) -> None:
    """Fill the (`WORDS`, row, group) `words`.

    Pixels take no part if they are not `valid`, or equal `blank`; either may have no rows. Two rows
    at a time are copied to `ring`, and one of `valid` to `flags`, for the margins that those have.
    """
    for y in range(image.height):
        row, above = at(ring, y & 1, LANES), at(ring, ~y & 1, LANES)
        copy_run(row, at(image, y, 0), image.width)
        if valid.height:
            copy_run(flags, at(valid, y, 0), image.width)
        live_before = upper_before = 0
        for group in range(words.shape[2]):
            x = group * LANES
            prefetch(at(image, y + 2, x))
            here, left, up = at(row, 0, x), at(row, 0, x - 1), at(above, 0, x)
            live = ~(-2 << min(image.width - x, LANES) - 1)
            if valid.height:
                live &= _nonzero(at(flags, 0, x))
            if blank.height:
                live &= ~_equal(here, blank)
            left_live, upper = from_left(live, live_before), words[LIVE, y - 1, group] if y else 0
            starts = live & ~(left_live & _equal(here, left))
            upper_starts = words[STARTS, y - 1, group] if y else 0
            under = live & upper & _equal(here, up)
            corner = from_left(upper, upper_before) & _equal(here, at(up, 0, -1))
            words[LIVE, y, group], words[STARTS, y, group] = live, starts
            words[UNDER, y, group] = under & (starts | upper_starts)
            words[CORNER, y, group] = starts & corner & ~under
            words[CROSS, y, group] = upper_starts & left_live & _equal(left, up) & ~under
            live_before, upper_before = live, upper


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
def link_runs(words: Ints, rows: Ints, corners: bool, parents: Ints, pairs: Ints) -> None:
    """Give each run an earlier one of its set as its parent, if there is one.

    `pairs` is room for the sets that one row joins.
    """
    for y in range(1, words.shape[1]):
        first, above, joins = np.int64(rows[y]), np.int64(rows[y - 1]), 0
        for group in range(words.shape[2]):
            starts, upper = words[STARTS, y, group], words[STARTS, y - 1, group]
            corner, cross = (words[CORNER, y, group], words[CROSS, y, group]) if corners else (0, 0)
            straight = words[UNDER, y, group] | corner
            bits = straight | cross
            while bits:  # twice only if a lane has a link of each kind
                while bits:
                    bit, bits = bits & -bits, bits & bits - 1
                    # A link that ends one pixel to the left does not count the lane's own start.
                    run = first - 1 + count_bits(starts & (bit - 1 | bit & ~cross))
                    upper_run = above - 1 + count_bits(upper & (bit - 1 | bit & (cross | ~corner)))
                    held, other = parents[index(run)], parents[index(upper_run)]
                    parents[index(run)] = other
                    pairs[index(joins), 0], pairs[index(joins), 1] = held, other
                    joins += (held != run) & (held != other)
                bits, cross = straight & cross, 0
            first, above = first + count_bits(starts), above + count_bits(upper)
        _unite(parents, pairs, joins)


@kernel
def number_sets(parents: Ints, heads: Ints) -> int:
    """Turn each run's parent into the number of its set, from 1, and count the sets.

    Fills `heads` with each set's first run.
    """
    count = 0
    for run in range(len(parents)):
        parent = parents[run]
        parents[run], heads[index(count)] = count + 1, run
        parents[run] = parents[index(parent)]
        count += parent == run
    return count


@kernel
def locate_runs(words: Ints, width: int, starts: Ints, stops: Ints) -> None:
    """Fill in each run's first pixel and the one after its last, in raster order from the tile's
    corner. Both arrays have a spare place at the end."""
    count = 0
    for y in range(words.shape[1]):
        before = 0
        for group in range(words.shape[2]):
            live, begun = words[LIVE, y, group], words[STARTS, y, group]
            ended, before = from_left(live, before) & (begun | ~live), live
            bits = begun | ended
            while bits:
                lane, bits = lowest_bit(bits), bits & bits - 1
                pixel = y * width + group * LANES + lane
                starts[index(count)] = stops[index(count - (ended >> lane & 1))] = pixel
                count += begun >> lane & 1
        if before < 0:  # the last run fills the last lane
            stops[count - 1] = (y + 1) * width


@kernel
def add_up(totals: Ints, owners: Ints, amounts: Ints) -> None:
    for n in range(len(owners)):
        totals[index(owners[n])] += amounts[n]


@emitter()
def _stroke(
    builder: ir.IRBuilder, target: Cursor, numbers: Cursor, starts: ir.Value, live: ir.Value
) -> None:
    """Paint `STROKE` pixels with `numbers`, moving to the next at each bit of `starts`; and with 0
    where the bit of `live` is not set. The first pixel does not move."""
    number, plane = ir.IntType(32), ir.IntType(64)(0)
    masks = ir.VectorType(number, STROKE)([(2 << lane) - 2 for lane in range(STROKE)])
    bits = builder.and_(splat(builder, builder.trunc(starts, number), STROKE), masks)
    signature = ir.FunctionType(masks.type, [masks.type])
    count = cgutils.get_or_insert_function(builder.module, signature, f"llvm.ctpop.v{STROKE}i32")
    places, choices = builder.call(count, [bits]), numbers.load(plane)
    stroke = choices
    for lane in map(number, range(STROKE)):  # LLVM makes one permutation of these
        chosen = builder.extract_element(choices, builder.extract_element(places, lane))
        stroke = builder.insert_element(stroke, chosen, lane)
    flags = ir.VectorType(ir.IntType(1), STROKE)
    shown = builder.bitcast(builder.trunc(live, ir.IntType(STROKE)), flags)
    target.store(plane, builder.select(shown, stroke, target.vector(None)))


@kernel
def paint_numbers(image: Planes, words: Ints, numbers: Planes) -> None:
    """Give each pixel its run's number, or 0. A stroke may be read to either side of `numbers`."""
    first = 0
    for y in range(image.height):
        for group in range(words.shape[2]):
            x, live, starts = group * LANES, words[LIVE, y, group], words[STARTS, y, group]
            for ahead in range(_AHEAD, _AHEAD + LANES, 2 * STROKE):
                prefetch(at(image, y, x + ahead))
            if x + LANES <= image.width:
                for lane in range(0, LANES, STROKE):
                    own = at(numbers, 0, run_at(first, starts, lane))
                    _stroke(at(image, y, x + lane), own, starts >> lane, live >> lane)
            else:
                for lane in range(image.width - x):
                    number = get(numbers, 0, run_at(first, starts, lane))
                    put(at(image, y, x), 0, lane, number if live >> lane & 1 else index(0))
            first += count_bits(starts)


@kernel
def renumber(image: Planes, numbers: Ints) -> None:
    """Replace each pixel with the entry of `numbers` that it names."""
    for y in range(image.height):
        row = at(image, y, 0)
        for x in range(image.width):
            put(row, 0, x, numbers[get(row, 0, x)])
