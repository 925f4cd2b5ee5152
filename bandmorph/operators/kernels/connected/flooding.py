"""Union-find from the highest level down, over pixels and over seam graphs.

A set of pixels *settles* at the level where it becomes large enough, which joins it to the
`SOURCE`, or where it meets a *terminal*, a pixel whose value is decided elsewhere. What happens
between terminals is written as events: an edge from one to another or to the source, or a
loop that adds area to one. Area filters (Meijster and Wilkinson 2002), the seams of a tile and
the last resort of a slow reconstruction are all this one flood. It takes a *run* of equal pixels
in a row as one.
"""

import functools

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Index, Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import at, get, lowest_bit, prefetch, put

SOURCE = 0
OPEN = -1
NEVER = 2**62  # an area that no set reaches
DRY = 2**31 - 1  # the turn of a pixel that is never flooded
# As (row, column). The first four are those of 4-connectivity.
NEIGHBOURS = np.array([(0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)])
_LOOK_AHEAD = 8
# The columns of the tables below: of events, of sets of pixels, and of sets of vertices.
FIRST, SECOND, LEVEL, GAIN = range(4)
PARENT, LABEL, AREA, LAST_LEVEL, _FOLLOWING, _LAST_LOOP = range(6)


@functools.cache
def representatives(connectivity: int) -> np.ndarray:
    """For each set of flooded neighbours, as bits, one of each group that touch and so are one."""
    near = NEIGHBOURS[:connectivity]
    touch = (abs(near[:, None] - near).max(axis=2) <= (connectivity == 8)).astype(np.int64)
    flooded = (np.arange(1 << connectivity)[:, None] >> np.arange(connectivity)) & 1
    linked = np.linalg.matrix_power(touch * flooded[:, None] * flooded[:, :, None], connectivity)
    first = flooded * ((linked > 0).argmax(axis=2) == np.arange(connectivity))
    return (first @ (1 << np.arange(connectivity))).astype(np.uint8)


@helper
def _find(parent: Ints, item: Index) -> np.int64:
    here = np.uint64(item)  # unsigned, so that indexing has no negative case
    while parent[here] != np.int64(here):
        parent[here] = parent[np.uint64(parent[here])]
        here = np.uint64(parent[here])
    return np.int64(here)


@helper
def _record(events: Ints, count: int, a: Index, b: Index, level: int, area: int) -> int:
    events[count, FIRST], events[count, SECOND] = a, b
    events[count, LEVEL], events[count, GAIN] = level, area
    return count + 1


@kernel
def take_turns(
    order: Ints, pixels: Ints, lengths: Ints, turn: Planes, queue: Ints, sets: Ints
) -> None:
    """Queue the runs from the last of `order` to the first, and mark each pixel with its turn."""
    for now in range(len(order)):
        run = np.uint64(order[len(order) - 1 - now])
        queue[now], sets[now, PARENT], sets[now, LABEL], sets[now, AREA] = pixels[run], now, OPEN, 1
        put(turn, 0, pixels[run], now)
        if lengths[run] > 1:
            sets[now, AREA] = lengths[run]
            for x in range(np.int64(lengths[run])):
                put(turn, 0, pixels[run] + x, now)


@helper
def _beside_run(turn: Planes, length: Index, pitch: int, sides: int, now: int, found: Ints) -> int:
    """List the flooded runs that touch the one at the cursor, and count them."""
    count = 0
    for side in range(sides):
        row, column = NEIGHBOURS[side, 0], NEIGHBOURS[side, 1]
        start = row * pitch + (length if column > 0 else column)
        stop = start + (1 if column else length)
        least, most = np.uint32(DRY), np.uint32(0)
        for x in range(start, stop):  # in vectors, since a flat stretch seldom needs more
            least, most = min(least, get(turn, 0, x)), max(most, get(turn, 0, x))
        before = np.int64(DRY)
        for x in range(start, start if least > now else start + 1 if least == most else stop):
            other = np.int64(get(turn, 0, x))
            found[np.uint64(count)] = other
            count += (other < now) & (other != before)
            before = other
    return count


@kernel
def flood_runs(
    queue: Ints,
    turn: Planes,
    steps: Ints,
    representatives: Ints,
    enough: int,
    sets: Ints,
    rows: Planes,
    terminals: Ints,
    events: Ints,
    beside: Ints,
) -> int:
    """Flood the runs that start at `queue`, from the highest level down, and count the events.

    A run's turn also stands for its level. Each row of `sets` comes with the run's terminal or
    `OPEN` as its label, and its own area. It leaves with the last level of its set, at which that
    settled, and with the terminal that it met there. `rows` is `sets` again, to prefetch from.
    """
    parent, label, area = sets[:, PARENT], sets[:, LABEL], sets[:, AREA]
    joined, total = terminals[0], terminals[1]
    u, count, pitch, sides = np.uint64, 0, steps[3], len(steps)
    # This part waits on no earlier turn. It leaves one flooded neighbour, and bits for the others.
    for now in range(len(queue)):
        here, flooded = at(turn, 0, queue[now]), np.int64(0)
        for i in range(8):  # without a branch, which would be a coin toss
            row, column = NEIGHBOURS[i, 0], NEIGHBOURS[i, 1]
            flooded |= np.int64(get(here, 0, row * pitch + column) < now) << i
        waiting = np.int64(representatives[u(flooded & len(representatives) - 1)])
        step = steps[u(lowest_bit(waiting | 1 << sides - 1))]
        parent[now] = min(get(here, 0, step), u(now))
        sets[now, LAST_LEVEL] = waiting & waiting - 1
    for now in range(len(queue)):
        prefetch(at(rows, parent[u(min(now + _LOOK_AHEAD, len(queue) - 1))], 0))
        neighbour, waiting = np.int64(parent[now]), np.int64(sets[now, LAST_LEVEL])
        mine, own, size, listed = np.int64(now), np.int64(label[now]), np.int64(area[now]), 0
        parent[now] = now
        if size > 1:  # the first part saw only the neighbours of its first pixel
            listed = _beside_run(at(turn, 0, queue[now]), size, pitch, sides, now, beside)
        while True:
            other = _find(parent, parent[u(parent[u(neighbour)])])
            parent[u(neighbour)] = other
            met = np.int64(label[u(other)])
            # The older root stays, which keeps the trees flat. A product spares a branch.
            merges = np.int64((met == OPEN) & (other != mine))
            partner = mine + merges * (other - mine)
            parent[u(max(mine, partner))] = min(mine, partner)
            mine = min(mine, partner)
            size += merges * area[u(other)]
            if (min(own, met) != OPEN) & (own != met):
                a, b = _find(joined, own), _find(joined, met)
                if a != b:
                    count = _record(events, count, a, b, now, 0)
                    joined[max(a, b)] = min(a, b)
                    total[min(a, b)] += total[max(a, b)]
            own = max(own, met)
            if waiting:
                neighbour = np.int64(get(turn, 0, queue[now] + steps[u(lowest_bit(waiting))]))
                waiting &= waiting - 1
            elif listed:
                listed -= 1
                neighbour = beside[u(listed)]
            else:
                break
        own = max(own, np.int64(SOURCE if size >= enough else OPEN))
        own = min(
            own, joined[u(max(own, np.int64(SOURCE)))]
        )  # one step towards its terminal's root
        if enough < NEVER and own > SOURCE:
            own = _find(joined, own)
            if size and own != SOURCE and total[own] < enough:
                count = _record(events, count, own, own, now, size)
                total[own] += size
        label[u(mine)], area[u(mine)], sets[u(mine), LAST_LEVEL] = own, size, now
    for now in range(len(queue)):  # a parent comes before its children
        above = u(parent[now])
        label[now], sets[now, LAST_LEVEL] = label[above], sets[above, LAST_LEVEL]
    return count


@kernel
def flood_graph(events: Ints, enough: int, sets: Ints, settled: Ints, kept: Ints) -> int:
    """Replay `events`, which are sorted from the highest level down.

    Sets `settled` to each vertex's final level, and writes to `kept` the fewest events that act
    in the same way on the marked vertices. A set's label is a marked vertex of it, or `OPEN`.
    """
    parent, marked, area = sets[:, PARENT], sets[:, LABEL], sets[:, AREA]
    following, last, loop = sets[:, _FOLLOWING], sets[:, LAST_LEVEL], sets[:, _LAST_LOOP]
    count = 0
    for event in range(len(events)):
        a, b = _find(parent, events[event, FIRST]), _find(parent, events[event, SECOND])
        a, b = max(a, b), min(a, b)
        level, gained = events[event, LEVEL], events[event, GAIN]
        if a == SOURCE:
            continue
        if b != SOURCE:
            area[b] += gained
            if a != b:
                if marked[a] != OPEN and marked[b] != OPEN:
                    count = _record(kept, count, marked[a], marked[b], level, 0)
                else:
                    gained = area[a] if marked[a] == OPEN else area[b]
                    marked[b] = max(marked[a], marked[b])
                parent[a] = b
                area[b] += area[a]
                following[a], following[b] = following[b], following[a]
            last[b] = level
            if area[b] < enough:
                if gained and marked[b] != OPEN:
                    if loop[b] >= 0 and kept[loop[b], LEVEL] == level:
                        kept[loop[b], GAIN] += gained
                    else:
                        loop[b] = count
                        count = _record(kept, count, marked[b], marked[b], level, gained)
                continue
            a = b
        if marked[a] != OPEN:
            count = _record(kept, count, marked[a], SOURCE, level, 0)
        parent[a] = SOURCE
        while settled[a] < 0:
            settled[a] = level
            a = following[a]
    for vertex in range(1, len(parent)):
        if settled[vertex] < 0:  # an island that never grew large enough sinks to its least
            settled[vertex] = last[_find(parent, vertex)]
    return count


def replay(events: Ints, marked: Flags, enough: int) -> tuple[np.ndarray, np.ndarray]:
    """`flood_graph` on vertices 0 to `len(marked) - 1`: their levels, and the kept events."""
    vertices = np.arange(len(marked))
    sets = np.zeros((len(marked), 6), np.int64)
    sets[:, PARENT] = sets[:, _FOLLOWING] = vertices
    sets[:, LABEL], sets[:, _LAST_LOOP] = np.where(marked, vertices, OPEN), -1
    settled = np.full(len(marked), -1)
    kept = np.empty((len(events) + len(marked), 4), np.int64)
    return settled, kept[: flood_graph(events, enough, sets, settled, kept)]
