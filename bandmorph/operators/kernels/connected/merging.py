"""The sieve's forest, in which each small patch grows towards its largest neighbour.

An edge joins two small patches. It weighs by the greater of their areas, then by the lesser, then
by where they first touch. So a patch's heaviest edge leads to the neighbour that GDAL picks.
"""

import numpy as np

from bandmorph.operators.kernels.connected.runs import (
    LANES,
    LIVE,
    STARTS,
    count_bits,
    from_left,
    index,
    root_of,
    run_at,
)
from bandmorph.operators.kernels.support.compiler import Flags, Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import at, lowest_bit, put

# From a pixel to the earlier ones that it touches, in the sequence in which GDAL looks at them.
STEPS = ((-1, 0), (-1, -1), (-1, 1), (0, -1))
_UP, _UP_LEFT, _UP_RIGHT, _LEFT = range(len(STEPS))
OWN, NEAR = range(2)  # the rank of a patch, and the highest among its neighbours


@kernel
def offer_leaders(leaders: Ints, areas: Ints, firsts: Ints, nodes: Ints, offered: Ints) -> None:
    """Each of `nodes` takes the leader that is offered to it if that is larger, or earlier."""
    for n in range(len(nodes)):
        held, other = leaders[nodes[n]], offered[n]
        if (areas[other], firsts[held]) > (areas[held], firsts[other]):
            leaders[nodes[n]] = other


@kernel
def find_neighbours(
    words: Ints,
    width: int,
    corners: bool,
    rows: Ints,
    owners: Ints,
    ranks: Ints,
    ends: Ints,
    contacts: Ints,
) -> int:
    """Fill in the `NEAR` of `ranks`, which are 0 for small patches; list the edges between those,
    bar some whose ends both touch a large one; and count them.

    A contact is 4 times the later pixel, plus the position of its step in `STEPS`.
    """
    count, across = 0, -1 if corners else 0
    for y in range(words.shape[1]):
        first, above = np.int64(rows[y]), np.int64(rows[max(y - 1, 0)])
        live_before = upper_before = 0
        for group in range(words.shape[2]):
            live, starts = words[LIVE, y, group], words[STARTS, y, group]
            upper = words[LIVE, y - 1, group] if y else 0
            upper_starts = words[STARTS, y - 1, group] if y else 0
            left, upper_left = from_left(live, live_before), from_left(upper, upper_before)
            for step in range(len(STEPS)):
                # The lanes in which two runs first touch by this step. `back` is 1 for an end
                # that lies one pixel to the left of the lane.
                other, others, back, other_back = above, upper_starts, 0, 0
                if step == _UP:
                    bits = live & upper & (starts if corners else starts | upper_starts)
                elif step == _UP_LEFT:
                    bits, other_back = starts & upper_left & (upper_starts | ~upper) & across, 1
                elif step == _UP_RIGHT:
                    bits, back = upper_starts & left & across, 1
                else:
                    bits, other, others, other_back = starts & left, first, starts, 1
                while bits:
                    lane, bits = lowest_bit(bits), bits & bits - 1
                    a = owners[index(run_at(first, starts & ~(back << lane), lane))]
                    b = owners[index(run_at(other, others & ~(other_back << lane), lane))]
                    own_a, own_b = ranks[index(a), OWN], ranks[index(b), OWN]
                    near_a, near_b = ranks[index(a), NEAR], ranks[index(b), NEAR]
                    ranks[index(a), NEAR] = max(near_a, own_b)
                    ranks[index(b), NEAR] = max(near_b, own_a)
                    ends[index(count), 0], ends[index(count), 1] = a, b
                    contacts[index(count)] = 4 * (y * width + group * LANES + lane - back) + step
                    count += (own_a | own_b | min(near_a, near_b) == 0) & (a != b)
            first, above = first + count_bits(starts), above + count_bits(upper_starts)
            live_before, upper_before = live, upper
    return count


@helper
def _weight(between: Ints, areas: Ints, contacts: Ints, edge: int) -> tuple[int, int, int]:
    a, b = areas[between[edge, 0]], areas[between[edge, 1]]
    return max(a, b), min(a, b), -contacts[edge]


@kernel
def grow_forest(
    ends: Ints,
    between: Ints,
    contacts: Ints,
    areas: Ints,
    is_fixed: Flags,
    parents: Ints,
    edges: Ints,
    best: Ints,
    is_taken: Flags,
) -> None:
    """Join each set that is not fixed along its heaviest edge, until none has one (Borůvka).

    An edge weighs by the patches that it lay `between`, which its `ends` may since have absorbed.
    `edges` lists those to use, and is spoilt, as is `best`. `parents` ends as the roots.
    """
    count = len(edges)
    while count:
        for node in range(len(best)):
            best[node] = -1
        listed, count = count, 0
        for n in range(listed):
            edge = edges[n]
            a, b = root_of(parents, ends[edge, 0]), root_of(parents, ends[edge, 1])
            if a == b or (is_fixed[a] and is_fixed[b]):
                continue
            edges[count] = edge
            count += 1
            weight = _weight(between, areas, contacts, edge)
            for node in (a, b):
                if best[node] < 0 or weight > _weight(between, areas, contacts, best[node]):
                    best[node] = edge
        for node in range(len(best) if count else 0):
            edge = best[node]
            if edge >= 0 and not is_fixed[node] and not is_taken[edge]:
                is_taken[edge] = True
                a, b = root_of(parents, ends[edge, 0]), root_of(parents, ends[edge, 1])
                if is_fixed[a]:
                    parents[b] = a
                else:
                    parents[a] = b
    for node in range(len(parents)):
        parents[node] = root_of(parents, node)


@kernel
def paint_spectra(
    image: Planes, corner: Ints, starts: Ints, lengths: Ints, choices: Ints, values: Ints
) -> None:
    """Paint runs, in raster order, with their `choices` among the (spectrum, band) `values`.

    `image` is a part of their tile. `corner` has its top and left, and the tile's width.
    """
    top, left, width = corner[0], corner[1], corner[2]
    for band in range(image.count):
        y = 0
        for run in range(len(starts)):
            while starts[run] >= (y + 1) * width:
                y += 1
            if 0 <= y - top < image.height:
                x, value = starts[run] - y * width - left, values[index(choices[run]), band]
                for column in range(max(x, 0), min(x + lengths[run], image.width)):
                    put(at(image, y - top, 0), band, column, value)
