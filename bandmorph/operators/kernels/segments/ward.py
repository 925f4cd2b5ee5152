"""Rounds in which regions join their cheapest neighbours, by Ward's cost (Ward 1963).

In a round each region chooses its cheapest neighbour. Two that choose each other merge. So does one
whose choice is at least twice its size; else a sea would take in its specks one in each round.

Regions are numbered in the raster order of their first pixels, and one that has grown keeps the
least number. Their means are rows of floats, in groups of `LANES` bands. Each sum is made in a
fixed sequence, so every processor gives the same bits.

A contact is a pair of regions in one word. Its key is its cost's leading bits, then a hash of the
pair. With the whole cost, a smooth slope would merge one pair in each round.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from bandmorph.operators.kernels.connected.runs import index, root_of
from bandmorph.operators.kernels.support.compiler import Flags, Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import Cursor, at, emitter, splat

LANES = 4
ANY_SIZE = 1 << 60
HASH_BITS = 21  # of a float32, which leaves four costs between one power of two and the next
_CUT = (1 << 31) - 1
_LOW = (1 << 32) - 1
_NO_CHOICE = _CUT << 32
_SEEN_BITS = 11
_BATCH = 512  # contacts or pixels, whose working arrays stay in the nearest cache


def as_planes(means: np.ndarray) -> Planes:
    groups = means.view(f"u{means.itemsize}").reshape(len(means), means.shape[1] // LANES, LANES)
    return Planes(groups.swapaxes(0, 1), lanes=LANES)


def _floats(means: Cursor) -> ir.VectorType:
    return ir.VectorType(ir.FloatType() if means.kind.bits == 32 else ir.DoubleType(), LANES)


def _gap(builder: ir.IRBuilder, a: Cursor, b: Cursor, group: ir.Value) -> ir.Value:
    return builder.fsub(*(builder.bitcast(side.load(group), _floats(a)) for side in (a, b)))


@emitter(types.float32)
def _squared_distance(builder: ir.IRBuilder, a: Cursor, b: Cursor) -> ir.Value:
    totals = cgutils.alloca_once_value(builder, _floats(a)([-0.0] * LANES))

    def add(group: ir.Value) -> None:
        gap = _gap(builder, a, b, group)
        builder.store(builder.fadd(builder.load(totals), builder.fmul(gap, gap)), totals)

    a.each_plane(add)
    sums = builder.load(totals)
    for places in ([2, 3, 0, 1], [1, 0, 3, 2]):
        pattern = ir.VectorType(ir.IntType(32), LANES)(places)
        sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, pattern))
    return builder.fptrunc(builder.extract_element(sums, ir.IntType(32)(0)), ir.FloatType())


@emitter()
def _mix(builder: ir.IRBuilder, a: Cursor, b: Cursor, part: ir.Value, whole: ir.Value) -> None:
    """Move the mean `a` towards `b`, which makes up this part of the whole."""
    kind = _floats(a)
    share = builder.fdiv(*(builder.sitofp(size, kind.element) for size in (part, whole)))

    def move(group: ir.Value) -> None:
        step = builder.fmul(_gap(builder, b, a, group), splat(builder, share, LANES))
        moved = builder.fadd(builder.bitcast(a.load(group), kind), step)
        a.store(group, builder.bitcast(moved, a.vector))

    a.each_plane(move)


@kernel
def interleave(pixels: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """Copy (band, pixel) values to rows, times their band's factor, and with 0 for NaN."""
    for start in range(0, len(rows), _BATCH):
        batch = rows[start : start + _BATCH]
        batch.ravel()[:] = 0
        for band in range(len(pixels)):
            values, factor = pixels[band, start : start + _BATCH], factors[band]
            for pixel in range(len(values)):
                value = values[pixel]
                batch[pixel, band] = rows.dtype.type(value) * factor if value == value else 0


@helper
def _link(parents: Ints, a: int, b: int) -> int:
    """Join two sets, and return the root that is one no more."""
    a, b = root_of(parents, a), root_of(parents, b)
    parents[index(max(a, b))] = min(a, b)
    return max(a, b)


@helper
def _rename(contacts: Ints, keys: Ints, count: int, parents: Ints, seen: Ints) -> int:
    """Move contacts to the merged regions. Drop the inner ones, the cut ones and most repeats."""
    kept, seen[:] = 0, 0
    for start in range(0, count, _BATCH):
        batch, flags = contacts[start : min(start + _BATCH, count)], keys[start:]
        outer = 0
        for n in range(len(batch)):
            a, b = parents[index(batch[n] >> 32)], parents[index(batch[n] & _LOW)]
            batch[index(outer)] = np.int64(min(a, b)) << 32 | max(a, b)
            outer += (a != b) & (flags[n] != _CUT)
        for n in range(outer):
            pair = contacts[index(kept)] = batch[n]
            slot = index(pair * 0x61C8864680B583EB) >> index(64 - _SEEN_BITS)
            kept += seen[slot] != pair
            seen[slot] = pair
    return kept


@kernel
def merge_in_rounds(
    means: Planes,
    sizes: Ints,
    hashes: Ints,
    is_open: Flags,
    contacts: Ints,
    is_inner: Flags,
    highest_cost: float,
    min_size: int,
    parents: Ints,
    prices: np.ndarray,
) -> int:
    """Merge until no region can move, and return how many `contacts` are left.

    A contact that `is_inner` lies within a region from the start. One that costs too much, or has
    no end under `min_size`, is cut for good. `parents` gets each region's new number, and `prices`
    about the cost of the merge in which it lost its own.
    """
    regions, count = len(parents), len(contacts)
    live, movers = np.empty(regions, np.int32), np.empty(regions, np.int32)
    choices, shares = np.empty(regions, np.int64), np.empty(regions, np.float32)
    seen, keys = np.empty(1 << _SEEN_BITS, np.int64), np.zeros(count, np.int32)
    for region in range(regions):
        parents[region] = live[region] = region
    for n in range(count):
        if is_inner[n]:
            _link(parents, contacts[n] >> 32, contacts[n] & _LOW)
    moving = 1
    while moving:
        staying = leaving = 0
        for place in range(regions):
            region = live[place]
            root = parents[index(region)] = parents[index(parents[index(region)])]
            live[index(staying)] = movers[index(leaving)] = region
            staying += root == region
            leaving += root != region
        for place in range(leaving):
            gone = index(movers[place])
            root = index(parents[gone])
            sizes[root] += sizes[gone]
            is_open[root] |= is_open[gone]
            _mix(at(means, root, 0), at(means, gone, 0), sizes[gone], sizes[root])
        for place in range(staying):
            own = index(live[place])
            choices[own], shares[own] = _NO_CHOICE, np.float32(1) / np.float32(sizes[own])

        count = _rename(contacts, keys, count, parents, seen)
        for n in range(count):
            a, b = index(contacts[n] >> 32), index(contacts[n] & _LOW)
            cost = _squared_distance(at(means, a, 0), at(means, b, 0)) / (shares[a] + shares[b])
            cost = np.float32(cost if cost < np.inf else np.inf)
            key = cost.view(np.int32) & -1 << HASH_BITS | hashes[a] ^ hashes[b]
            keys[n] = key | _CUT * (cost > highest_cost)
        for n in range(count if min_size < ANY_SIZE else 0):
            keys[n] |= _CUT * (min(sizes[contacts[n] >> 32], sizes[contacts[n] & _LOW]) >= min_size)
        for n in range(count):
            a, b, key = contacts[n] >> 32, contacts[n] & _LOW, np.int64(keys[n]) << 32
            choices[index(a)] = min(choices[index(a)], key | b)
            choices[index(b)] = min(choices[index(b)], key | a)

        regions = moving = 0
        for place in range(staying):
            own = index(live[place])
            other, has_choice = index(choices[own] & _LOW), choices[own] != _NO_CHOICE
            is_mutual = (index(choices[other] & _LOW) == own) & ~is_open[other] & (other < own)
            is_outsized = sizes[other] >= min(2 * sizes[own], min_size)
            is_free = has_choice & ~is_open[own] & (sizes[own] < min_size)
            live[index(regions)] = movers[index(moving)] = own
            regions += has_choice
            moving += is_free & (is_mutual | is_outsized)
        for place in range(moving):
            own = index(movers[place])
            joined = _link(parents, movers[place], choices[own] & _LOW)
            prices[index(joined)] = np.int32(choices[own] >> 32).view(np.float32)
    for region in range(len(parents)):
        parents[region] = parents[index(parents[region])]
    return _rename(contacts, keys, count, parents, seen)
