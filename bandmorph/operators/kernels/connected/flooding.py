"""Union-find from the highest level down, over pixels and over seam graphs.

A set of pixels *settles* at the level where it becomes large enough, which joins it to the
`SOURCE`, or where it meets a *terminal*, a pixel whose value is decided elsewhere. What happens
between terminals is written as events: an edge from one to another or to the source, or a
loop that adds area to one. Area filters (Meijster and Wilkinson 2002), the seams of a tile and
the last resort of a slow reconstruction are all this one flood.
"""

import functools

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Index, Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    at,
    get,
    lanes_less,
    lowest_bit,
    prefetch,
    put,
)

SOURCE = 0
OPEN = -1
# As (row, column). The first four are those of 4-connectivity.
NEIGHBOURS = np.array([(0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)])
_LOOK_AHEAD = 8
# The columns of the tables below: of events, of sets of pixels, and of sets of vertices.
FIRST, SECOND, LEVEL, GAIN = range(4)
PARENT, LABEL, AREA = range(3)
_FOLLOWING, _LAST_LEVEL, _LAST_LOOP = range(3, 6)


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
def below_mask(
    image: Planes, mask: Planes, starts: Ints, steps: Ints, seen: Flags, found: Ints
) -> int:
    """List in `found` the pixels below the mask that such pixels connect to `starts`."""
    count = 0
    for pixel in starts:
        if not seen[pixel]:
            seen[pixel] = True
            found[count] = pixel
            count += lanes_less(at(image, 0, pixel), at(mask, 0, pixel))
    done = 0
    while done < count:
        for step in steps:
            pixel = found[done] + step
            if not seen[np.uint64(pixel)]:
                seen[np.uint64(pixel)] = True
                found[np.uint64(count)] = pixel
                count += lanes_less(at(image, 0, pixel), at(mask, 0, pixel))
        done += 1
    return count


@kernel
def flood_pixels(
    pixels: Ints,
    turn: Planes,
    wet: Planes,
    steps: Ints,
    representatives: Ints,
    enough: int,
    sets: Ints,
    terminals: Ints,
    events: Ints,
) -> int:
    """Flood `pixels`, which are sorted from the highest level down, and count the events.

    `turn` maps each of them to its position in `pixels`, which also stands for its level. `wet`
    comes as zeros, and marks those flooded. Each row of `sets` comes with the pixel's terminal or
    `OPEN` as its label, and its own area. It leaves with the level at which the pixel settled in
    place of its parent, and with the terminal that it met there.
    """
    parent, label, area = sets[:, PARENT], sets[:, LABEL], sets[:, AREA]
    joined, total = terminals[0], terminals[1]
    count = 0
    for now in range(len(pixels)):
        coming = pixels[min(now + _LOOK_AHEAD, len(pixels) - 1)]
        for step in (0, steps[2], steps[3]):
            prefetch(at(wet, 0, coming + step))
            prefetch(at(turn, 0, coming + step))
        parent[now] = now
        own, size = label[now], area[now]
        flooded = np.int64(0)
        for i in range(len(steps)):  # without a branch, which would be a coin toss
            flooded |= np.int64(get(wet, 0, pixels[now] + steps[i])) << i
        put(wet, 0, pixels[now], 1)
        waiting = np.int64(representatives[np.uint64(flooded)])
        while waiting:
            neighbour = get(turn, 0, pixels[now] + steps[np.uint64(lowest_bit(waiting))])
            waiting &= waiting - 1
            if own != OPEN and label[neighbour] == own:
                continue
            other = _find(parent, neighbour)
            if other == now:
                continue
            label[neighbour] = label[other]
            if label[other] == OPEN:
                parent[other] = now
                size += area[other]
            elif own == OPEN:
                own = label[other]
            else:
                a, b = _find(joined, own), _find(joined, label[other])
                if a != b:
                    count = _record(events, count, a, b, now, 0)
                    joined[max(a, b)] = min(a, b)
                    total[min(a, b)] += total[max(a, b)]
        if own == OPEN:
            own = SOURCE if size >= enough else OPEN
        elif own != SOURCE:
            own = _find(joined, own)
            if size and own != SOURCE and total[own] < enough:
                count = _record(events, count, own, own, now, size)
                total[own] += size
        label[now], area[now] = own, size
    for now in range(len(pixels) - 1, -1, -1):
        label[now] = label[parent[now]]
        parent[now] = parent[parent[now]]
    return count


@kernel
def flood_graph(events: Ints, enough: int, sets: Ints, settled: Ints, kept: Ints) -> int:
    """Replay `events`, which are sorted from the highest level down.

    Sets `settled` to each vertex's final level, and writes to `kept` the fewest events that act
    in the same way on the marked vertices. A set's label is a marked vertex of it, or `OPEN`.
    """
    parent, marked, area = sets[:, PARENT], sets[:, LABEL], sets[:, AREA]
    following, last, loop = sets[:, _FOLLOWING], sets[:, _LAST_LEVEL], sets[:, _LAST_LOOP]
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
