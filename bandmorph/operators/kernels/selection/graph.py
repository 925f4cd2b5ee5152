"""The graph ordering of a window (Lézoray, Meurie & Elmoataz 2008).

Vertices are the window's distinct vectors, in lexicographic order. Weights are kept squared,
which keeps their order, and keeps Euclidean ties between integers exact.
"""

import numpy as np

from bandmorph.operators.kernels.selection.samples import (
    Samples,
    angle,
    compare,
    difference,
    squared_distance,
)
from bandmorph.operators.kernels.support.compiler import Flags, Floats, Ints, helper, kernel

LEAST, MEDIAN, GREATEST = range(3)

# Equal angles come out of different vectors with different rounding.
_ANGLE_TIE = 1e-10

_Metric = tuple[Floats, bool, bool]  # unit vectors, and whether distances and angles count
_Targets = tuple[Ints, int, Flags]  # the windows, their origin, and which are wanted
_Scratch = tuple[Ints, Ints, Floats]


@helper
def _gather(samples: Samples, window: int, vertices: Ints, copies: Ints) -> tuple[int, int]:
    """Sort the distinct samples by insertion; return their number and that of all samples."""
    keys, present, offsets = samples.keys, samples.present, samples.offsets
    count = total = 0
    for offset in offsets:
        position = window + offset
        if not present[position]:
            continue
        total += 1
        slot, side = count, 1
        while slot > 0:
            side = compare(keys, position, vertices[slot - 1])
            if side >= 0:
                break
            slot -= 1
        if side == 0:
            copies[slot - 1] += 1
            continue
        for later in range(count, slot, -1):
            vertices[later], copies[later] = vertices[later - 1], copies[later - 1]
        vertices[slot], copies[slot] = position, 1
        count += 1
    return count, total


@helper
def _weigh(samples: Samples, metric: _Metric, vertices: Ints, count: int, weights: Floats) -> None:
    keys, values, integers = samples.keys, samples.values, samples.integers
    directions, distances, angles = metric
    for u in range(count):
        for v in range(u):
            weight = 1.0
            if distances:
                weight = squared_distance(keys, values, integers, vertices[u], vertices[v])
            if angles:
                weight *= angle(directions, vertices[u], vertices[v]) ** 2
            weights[u, v] = weights[v, u] = weight


@helper
def _edge_number(u: int, v: int) -> int:
    return (min(u, v) << 32) | max(u, v)


@helper
def _precedes(weight: float, edge: int, rival_weight: float, rival: int, tie: float) -> bool:
    return (weight < rival_weight * tie) | ((weight * tie <= rival_weight) & (edge < rival))


@helper
def _span(
    weights: Floats, members: Ints, count: int, tie: float, degrees: Ints, scratch: _Scratch
) -> None:
    """Count degrees in the minimum spanning tree. No two edges tie, so Prim's is Kruskal's."""
    waiting, edges, nearest = scratch
    for slot in range(count):
        degrees[members[slot]] = 0
        waiting[slot], edges[slot], nearest[slot] = members[slot], 1 << 62, np.inf
    newest = waiting[count - 1]
    for left in range(count - 1, 0, -1):
        chosen, chosen_edge, chosen_weight = 0, 1 << 62, np.inf
        for slot in range(left):
            weight, edge = weights[newest, waiting[slot]], _edge_number(newest, waiting[slot])
            closer = _precedes(weight, edge, nearest[slot], edges[slot], tie)
            weight, edge = (weight if closer else nearest[slot]), (edge if closer else edges[slot])
            nearest[slot], edges[slot] = weight, edge
            first = _precedes(weight, edge, chosen_weight, chosen_edge, tie)
            chosen = slot if first else chosen
            chosen_edge = edge if first else chosen_edge
            chosen_weight = weight if first else chosen_weight
        degrees[chosen_edge >> 32] += 1
        degrees[chosen_edge & 0xFFFFFFFF] += 1
        newest, last = waiting[chosen], left - 1
        waiting[chosen], edges[chosen], nearest[chosen] = waiting[last], edges[last], nearest[last]


@helper
def _bounds(
    weights: Floats,
    count: int,
    tie: float,
    saliency: Ints,
    members: Ints,
    degrees: Ints,
    scratch: _Scratch,
) -> tuple[int, int]:
    """Span the leaves of each tree in turn until two vertices are left, and fill `saliency`."""
    for vertex in range(count):
        members[vertex], saliency[vertex] = vertex, 0
    level = 1
    while count > 2:
        _span(weights, members, count, tie, degrees, scratch)
        leaves = 0
        for slot in range(count):
            vertex = members[slot]
            saliency[vertex] += level * degrees[vertex]
            members[leaves] = vertex
            leaves += degrees[vertex] == 1
        count = leaves
        level += 1
    saliency[members[0]] += level
    saliency[members[1]] += level
    return members[0], members[1]


@helper
def _is_farther(samples: Samples, reference: Floats, a: int, b: int) -> bool:
    keys, values, integers = samples.keys, samples.values, samples.integers
    excess = 0.0
    for band in range(len(keys)):
        beyond = (values[band, a] - reference[band]) + (values[band, b] - reference[band])
        excess += difference(keys, values, integers, band, a, b) * beyond
    return excess > 0.0


@helper
def _walk(
    weights: Floats,
    count: int,
    tie: float,
    saliency: Ints,
    copies: Ints,
    ends: tuple[int, int],
    rank: int,
) -> int:
    """Follow the path from one end to the sample of this rank, using up `copies` on the way."""
    current, supremum = ends
    copies[supremum] = 0
    while rank >= copies[current]:
        rank -= copies[current]
        copies[current] = 0
        following, least = supremum, np.inf
        for vertex in range(count):
            cost = weights[current, vertex] * saliency[vertex] ** 2
            cheaper = (copies[vertex] > 0) & (cost < least * tie)
            following = vertex if cheaper else following
            least = cost if cheaper else least
        if following == supremum:
            return supremum
        current = following
    return current


@kernel
def choose_on_graph(
    samples: Samples, metric: _Metric, reference: Floats, which: int, targets: _Targets
) -> Ints:
    """Return the position of the least, median or greatest sample of each window."""
    windows, origin, wanted = targets
    size = len(samples.offsets)
    lists = np.empty((7, size), np.int64)
    vertices, copies, saliency, members, degrees = lists[0], lists[1], lists[2], lists[3], lists[4]
    scratch = (lists[5], lists[6], np.empty(size))
    weights = np.zeros((size, size))
    _, _, by_angles = metric
    tie = 1.0 - _ANGLE_TIE if by_angles else 1.0
    chosen = windows + origin
    for index in range(len(windows)):
        if not wanted[windows[index]]:
            continue
        count, total = _gather(samples, windows[index], vertices, copies)
        if count == 0:
            continue
        vertex = 0
        if count > 1:
            _weigh(samples, metric, vertices, count, weights)
            low, high = _bounds(weights, count, tie, saliency, members, degrees, scratch)
            if _is_farther(samples, reference, vertices[low], vertices[high]):
                low, high = high, low
            vertex = low if which == LEAST else high
            if which == MEDIAN:
                vertex = _walk(weights, count, tie, saliency, copies, (low, high), (total - 1) // 2)
        chosen[index] = vertices[vertex]
    return chosen
