"""Minimum spanning forests by Borůvka's rounds, which need no sorting.

In each round, every vertex follows its lightest edge, and those that meet become one vertex of
the next round. `links` says what each vertex became: a later vertex, or a root. Roots are negative,
and follow no edge. An edge is a row of its two ends and its place among the weights. Of equal
edges, the first in the list is the lighter.
"""

import numpy as np

from bandmorph.operators.kernels.support.compiler import Ints, Words, helper, kernel
from bandmorph.operators.kernels.support.vectors import lowest_bit

NO_EDGE = np.uint64(2**64 - 1)  # as a weight
UNREACHED = -1  # the root of what has no other
_PIXELS_AT_ONCE = 1024


@kernel
def contract(links: Ints, start: int, stop: int) -> int:
    """Turn each vertex's link to a neighbour into one to a root, or to a new vertex. Those are
    numbered from `stop` up to the result."""
    new = stop
    for vertex in range(start, stop):
        end = link = links[np.uint64(vertex)]
        here = vertex
        while np.uint64(end) < np.uint64(stop):
            following = links[np.uint64(end)]
            if following == here:  # a chain of lightest edges ends in two that chose each other
                following = links[np.uint64(end)] = new
                new += 1
            here, end = end, following
        links[np.uint64(vertex)] = end
        while np.uint64(link) < np.uint64(stop):
            links[np.uint64(link)], link = end, links[np.uint64(link)]
    return new


@kernel
def follow_lightest(weights: Words, offsets: Ints, links: Ints) -> None:
    """Link each `UNREACHED` pixel to a neighbour, if it has one.

    `weights[d, p]` is that of the edge between the pixels p and p + `offsets[d]`.
    """
    directions, pixels = weights.shape
    lightest = np.empty(_PIXELS_AT_ONCE, np.uint64)
    for start in range(0, pixels, _PIXELS_AT_ONCE):
        stop = min(start + _PIXELS_AT_ONCE, pixels)
        for i in range(stop - start):
            lightest[i] = NO_EDGE if links[np.uint64(start + i)] == UNREACHED else np.uint64(0)
        for turn in range(-directions, directions):  # the neighbours in raster order
            direction = max(turn, ~turn)
            back = offsets[direction] if turn < 0 else 0
            step = -back if turn < 0 else offsets[direction]
            first = min(max(start, back), stop)
            offered = weights[direction, max(first - back, 0) :]
            held, linked = lightest[first - start :], links[first:]
            for i in range(stop - first):
                is_lighter = offered[i] < held[i]
                linked[i] = first + step + i if is_lighter else linked[i]
                held[i] = min(offered[i], held[i])


@kernel
def flag_edges(weights: Words, offsets: Ints, links: Ints, least: int, flags: Ints) -> None:
    """Set a direction's bit where two pixels' links differ, and are not both under `least`."""
    directions, pixels = weights.shape
    for direction in range(directions):
        others, bit = links[offsets[direction] :], 1 << direction
        for pixel in range(pixels):
            a, b = links[pixel], others[pixel]
            is_edge = weights[direction, pixel] != NO_EDGE
            flags[pixel] |= bit if is_edge & (a != b) & (max(a, b) >= least) else 0


@kernel
def list_edges(words: Words, offsets: Ints, links: Ints, pixels: int, edges: Ints) -> None:
    """List the flagged edges in raster order. A word holds the flags of eight pixels."""
    count = 0
    for eighth in range(len(words)):
        word = words[eighth]
        while word:
            bit = lowest_bit(word)
            pixel, direction, edge = 8 * eighth + (bit >> 3), bit & 7, np.uint64(count)
            edges[edge, 0] = links[np.uint64(pixel)]
            edges[edge, 1] = links[np.uint64(pixel + offsets[direction])]
            edges[edge, 2] = direction * pixels + pixel
            count += 1
            word &= word - np.uint64(1)


@helper
def _offer(lightest: Words, picks: Ints, slot: int, weight: np.uint64, edge: int) -> None:
    at = np.uint64(max(slot, 0))
    picks[at] = edge if weight < lightest[at] else picks[at]
    lightest[at] = min(weight, lightest[at])


@kernel
def grow_forest(links: Ints, start: int, stop: int, edges: Ints, weights: Words) -> Ints:
    """Link every vertex before `stop` to its root, and return the forest's edges, some twice.

    The `edges`, which it uses up, join roots and the vertices from `start`. `links` has room for as
    many vertices again.
    """
    lightest = np.empty(stop - start + 1, np.uint64)  # the first slot takes what roots are offered
    picks = np.empty(len(lightest), links.dtype)
    forest = np.empty(2 * (stop - start), links.dtype)
    count, chosen = len(edges), 0
    while start < stop:
        lightest[: stop - start + 1] = NO_EDGE
        for edge in range(count):
            weight = weights[np.uint64(edges[edge, 2])]
            _offer(lightest, picks, edges[edge, 0] - start + 1, weight, edge)
            _offer(lightest, picks, edges[edge, 1] - start + 1, weight, edge)
        for vertex in range(start, stop):
            links[vertex] = UNREACHED
            if lightest[vertex - start + 1] != NO_EDGE:
                edge = picks[vertex - start + 1]
                links[vertex] = edges[edge, 0] + edges[edge, 1] - vertex
                forest[chosen] = edges[edge, 2]
                chosen += 1
        start, stop = stop, contract(links, start, stop)
        kept = np.uint64(0)
        for edge in range(count):
            a, b = edges[edge, 0], edges[edge, 1]
            a = a if a < 0 else links[np.uint64(a)]
            b = b if b < 0 else links[np.uint64(b)]
            edges[kept, 0], edges[kept, 1], edges[kept, 2] = a, b, edges[edge, 2]
            kept += np.uint64((a != b) & (max(a, b) >= 0))
        count = int(kept)
    for vertex in range(stop - 1, -1, -1):
        link = links[np.uint64(vertex)]
        links[np.uint64(vertex)] = link if link < 0 else links[np.uint64(link)]
    return forest[:chosen]
