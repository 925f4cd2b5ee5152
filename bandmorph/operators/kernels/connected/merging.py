"""The sieve's forest, in which each small patch grows towards its largest neighbour.

An edge joins two small patches. It weighs by the greater of their areas, then by the lesser, then
by where they first touch. So a patch's heaviest edge leads to the neighbour that GDAL picks.
"""

import numpy as np

from bandmorph.operators.kernels.connected.runs import (
    LANES,
    STARTS,
    count_bits,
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
    count = 0
    for y in range(len(words)):
        first, above = np.int64(rows[y]), np.int64(rows[max(y - 1, 0)])
        for group in range(words.shape[1]):
            begun, upper = words[y, group, STARTS], words[max(y - 1, 0), group, STARTS]
            inner = -1 if group else -2  # the lanes that have a pixel to their left
            for step in range(0 if y else _LEFT, len(STEPS)):
                # Where a run first touches another by this step, seen from the right of a corner.
                if step == _LEFT:
                    bits = begun & inner
                elif step == _UP:
                    bits = begun if corners else begun | upper
                else:
                    bits = upper & inner & (begun if step == _UP_LEFT else -1) if corners else 0
                other, others = (first, begun) if step == _LEFT else (above, upper)
                other -= step in (_LEFT, _UP_LEFT)
                contact = 4 * (y * width + group * LANES - (step == _UP_RIGHT)) + step
                while bits:
                    lane, bits = lowest_bit(bits), bits & bits - 1
                    a = owners[
                        index(
                            run_at(first, begun, lane) - (step == _UP_RIGHT) * (begun >> lane & 1)
                        )
                    ]
                    b = owners[index(run_at(other, others, lane))]
                    own_a, own_b = ranks[index(a), OWN], ranks[index(b), OWN]
                    near_a, near_b = ranks[index(a), NEAR], ranks[index(b), NEAR]
                    ranks[index(a), NEAR] = max(near_a, own_b)
                    ranks[index(b), NEAR] = max(near_b, own_a)
                    ends[index(count), 0], ends[index(count), 1] = a, b
                    contacts[index(count)] = contact + 4 * lane
                    is_idle = own_a | own_b | min(near_a, near_b)
                    count += (is_idle == 0) & (a != b) & (min(a, b) != 0)
            first, above = first + count_bits(begun), above + count_bits(upper)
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
    image: Planes, top: int, left: int, width: int, spans: Ints, values: Ints
) -> None:
    """Paint runs of a tile of this `width` on the part of it that starts at `top` and `left`.

    A span is a run's first pixel, its length, and its row of the (spectrum, band) `values`.
    """
    for n in range(len(spans)):
        y, x = spans[n, 0] // width - top, spans[n, 0] % width - left
        if 0 <= y < image.height:
            for band in range(image.count):
                for column in range(max(x, 0), min(x + spans[n, 1], image.width)):
                    put(at(image, y, 0), band, column, values[spans[n, 2], band])
