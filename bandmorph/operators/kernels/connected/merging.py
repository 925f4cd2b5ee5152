"""The sieve's forest, in which each small patch grows towards its largest neighbour.

An edge joins two small patches. It weighs by the greater of their areas, then by the lesser, then
by where they first touch. So a patch's heaviest edge leads to the neighbour that GDAL picks.
"""


from bandmorph.operators.kernels.connected.runs import root_of
from bandmorph.operators.kernels.support.compiler import Flags, Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import at, put

# From a pixel to the earlier ones that it touches, in the sequence in which GDAL looks at them.
STEPS = ((-1, 0), (-1, -1), (-1, 1), (0, -1))
_UP, _UP_LEFT, _UP_RIGHT, _LEFT = range(len(STEPS))


@helper
def _offer(leaders: Ints, areas: Ints, firsts: Ints, patch: int, other: int) -> None:
    held = leaders[patch]
    if areas[other] > areas[held] or (areas[other] == areas[held] and firsts[other] < firsts[held]):
        leaders[patch] = other


@kernel
def offer_leaders(leaders: Ints, areas: Ints, firsts: Ints, patches: Ints, offered: Ints) -> None:
    """Each of `patches` takes the leader that is offered to it if that is larger, or earlier."""
    for n in range(len(patches)):
        _offer(leaders, areas, firsts, patches[n], offered[n])


@kernel
def find_neighbours(
    starts: Ints,
    rows: Ints,
    owners: Ints,
    reach: int,
    areas: Ints,
    firsts: Ints,
    enough: int,
    leaders: Ints,
    ends: Ints,
    contacts: Ints,
) -> int:
    """Offer each small patch its large neighbours, list the edges between small ones, and count
    those. A contact is 4 times the later pixel, plus the position of its step in `STEPS`."""
    width, count = starts[rows[1]], 0
    for y in range(len(rows) - 1):
        above = rows[max(y - 1, 0)]
        for run in range(rows[y], rows[y + 1]):
            patch, start = owners[run], starts[run]
            if patch == 0:
                continue
            while y and starts[above + 1] + width + reach <= start:
                above += 1
            stop = above
            while stop < rows[y] and starts[stop] + width - reach < starts[run + 1]:
                stop += 1
            # The runs above, and in the last turn the one to the left.
            for turn in range(above, stop + (run > rows[y])):
                other = owners[turn if turn < stop else run - 1]
                if other == 0 or min(areas[patch], areas[other]) >= enough or other == patch:
                    continue
                if areas[other] >= enough:
                    _offer(leaders, areas, firsts, patch, other)
                elif areas[patch] >= enough:
                    _offer(leaders, areas, firsts, other, patch)
                else:
                    if turn == stop:
                        contact = 4 * start + _LEFT
                    elif starts[turn] + width > start:
                        contact = 4 * (starts[turn] + width - reach) + (_UP_RIGHT if reach else _UP)
                    else:
                        contact = 4 * start + (
                            _UP if starts[turn + 1] + width > start else _UP_LEFT
                        )
                    ends[count, 0], ends[count, 1], contacts[count] = patch, other, contact
                    count += 1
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
