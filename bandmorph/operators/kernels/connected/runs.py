"""Runs: the stretches of equal pixels along rows, and the connected sets that they form.

Run n covers the pixels from `starts[n]` up to `starts[n + 1]`, counted in raster order from the
tile's corner. Those of row y are the runs from `rows[y]` up to `rows[y + 1]`.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from bandmorph.operators.kernels.statistics.tallies import same
from bandmorph.operators.kernels.support.compiler import Flags, Ints, Words, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import Cursor, at, emitter, get, lowest_bit, put

LANES = 64  # the pixels that are compared at once: one for each bit of a word
_STROKE = 16  # the numbers that are painted at once


@emitter(types.int64)
def _changes(builder: ir.IRBuilder, planes: Cursor) -> ir.Value:
    """A bit for each of `LANES` pixels, set where it differs from the one before."""
    word = ir.IntType(LANES)
    found = cgutils.alloca_once_value(builder, word(0))

    def compare(plane: ir.Value) -> None:
        differs = builder.icmp_unsigned("!=", planes.load(plane), planes.load(plane, -1))
        builder.store(builder.or_(builder.load(found), builder.bitcast(differs, word)), found)

    planes.each_plane(compare)
    return builder.load(found)


@helper
def _row_changes(row: Planes, x: int) -> int:
    """The bits of `_changes` from column `x`, up to the end of the row."""
    spare = x + LANES - row.width
    if spare <= 0:
        return _changes(at(row, 0, x))
    if x > spare:
        return _changes(at(row, 0, x - spare)) >> spare & (1 << LANES - spare) - 1
    bits = 0
    for plane in range(row.count):
        for column in range(x, row.width):
            bits |= (get(row, plane, column) != get(row, plane, column - 1)) << column - x
    return bits


@kernel
def find_runs(image: Planes, valid: Planes, starts: Ints, rows: Ints) -> None:
    """Fill `starts` and `rows`. A run also ends where the validity changes."""
    count = 0
    for y in range(image.height):
        rows[y], starts[count] = count, y * image.width
        count += 1
        for x in range(1, image.width, LANES):
            bits = _row_changes(at(image, y, 0), x)
            if valid.height:
                bits |= _row_changes(at(valid, y, 0), x)
            while bits:
                starts[np.uint64(count)] = y * image.width + x + lowest_bit(bits)
                bits &= bits - 1
                count += 1
    rows[image.height], starts[count] = count, image.height * image.width


@kernel
def read_runs(image: Planes, starts: Ints, rows: Ints, values: Ints) -> None:
    """Fill the (run, band) `values`."""
    for y in range(image.height):
        for band in range(image.count):
            for run in range(rows[y], rows[y + 1]):
                values[run, band] = get(at(image, y, 0), band, starts[run] - y * image.width)


@helper
def root_of(parents: Ints, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@helper
def _unite(parents: Ints, a: int, b: int) -> None:
    """Join two sets under the lesser root."""
    a, b = root_of(parents, a), root_of(parents, b)
    parents[max(a, b)] = min(a, b)


@kernel
def unite_pairs(parents: Ints, pairs: Ints) -> None:
    """Join the sets of each pair, and leave each node with the least of its set as its parent."""
    for pair in range(len(pairs)):
        _unite(parents, pairs[pair, 0], pairs[pair, 1])
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]


@kernel
def link_runs(
    starts: Ints, rows: Ints, spectra: Words, live: Flags, reach: int, owners: Ints, heads: Ints
) -> int:
    """Number the connected sets of equal `live` runs from 1, in raster order, and count them.

    Fills `owners` with each run's number, or 0, and `heads` with each number's first run.
    Runs touch across a corner if `reach` is 1.
    """
    width = np.int64(starts[rows[1]])
    for y in range(len(rows) - 1):
        above = np.int64(rows[max(y - 1, 0)])
        for run in range(rows[y], rows[y + 1]):
            owners[run] = run
            if y == 0 or not live[run]:
                continue
            while starts[above + 1] + width + reach <= starts[run]:
                above += 1
            other = above
            while other < rows[y] and starts[other] + width - reach < starts[run + 1]:
                if live[other] and same(spectra, run, spectra, other):
                    if owners[run] == run:
                        owners[run] = owners[other]
                    else:
                        _unite(owners, run, other)
                other += 1
    count = 0
    for run in range(len(owners)):
        if not live[run]:
            owners[run] = 0
        elif owners[run] == run:
            count += 1
            owners[run], heads[count] = count, run
        else:
            owners[run] = owners[owners[run]]
    return count


@kernel
def add_lengths(starts: Ints, owners: Ints, areas: Ints) -> None:
    for run in range(len(owners)):
        areas[owners[run]] += starts[run + 1] - starts[run]


@kernel
def paint_numbers(starts: Ints, owners: Ints, pixels: Ints) -> None:
    """Give each of the flat `pixels` its run's number."""
    for run in range(len(owners)):
        start, stop, number = np.int64(starts[run]), np.int64(starts[run + 1]), owners[run]
        # A whole stroke is one instruction, and the next run covers what it spills.
        while start < stop and start + _STROKE <= len(pixels):
            for lane in range(_STROKE):
                pixels[np.uint64(start + lane)] = number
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
