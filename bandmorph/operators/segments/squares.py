"""The fixed sequence of merges: in squares from the scene's corner, then in ever larger ones.

A region on a side that its square shares is *open*. Its neighbours are not all known, so it stays
where it is, and any region that would pair up with it waits. These go on to the square of twice the
side. A region's *name* is the number of its first pixel in the scene.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.connected.protocol import Place, Record
from bandmorph.operators.kernels.segments import ward
from bandmorph.operators.segments.rule import Rule, as_rows

SIDE = 256


class Graph(NamedTuple):
    """The regions of a square that may yet change, sorted by name, and their contacts."""

    window: np.ndarray  # top, left, height and width
    rows: np.ndarray  # the region at each pixel of the first and the last; -1 for none
    columns: np.ndarray
    goes_down: np.ndarray  # where the zone of a pixel of the last row goes on below
    goes_right: np.ndarray
    names: np.ndarray
    sizes: np.ndarray
    means: np.ndarray
    contacts: np.ndarray  # (n, 2)


class Merged(NamedTuple):
    rest: Graph
    parents: np.ndarray  # for each region that went in, the first of those that it is one with
    prices: np.ndarray  # for each that has another as its parent, about what joining cost


class Renaming(NamedTuple):
    old: np.ndarray  # sorted
    new: np.ndarray

    @classmethod
    def between(cls, old: np.ndarray, new: np.ndarray) -> "Renaming":
        return cls(old[old != new], new[old != new])

    def of(self, names: np.ndarray) -> np.ndarray:
        if not len(self.old):
            return names
        at = np.minimum(np.searchsorted(self.old, names), len(self.old) - 1)
        return np.where(self.old[at] == names, self.new[at], names)


def squares_of(place: Place) -> Iterator[tuple[Place, tuple[slice, slice]]]:
    """The first squares of a tile, and where they lie in it."""
    height, width = place.shape
    for y, x in itertools.product(range(0, height, SIDE), range(0, width, SIDE)):
        shape = min(SIDE, height - y), min(SIDE, width - x)
        square = Place(place.top + y, place.left + x, shape, place.scene)
        yield square, np.s_[y : y + shape[0], x : x + shape[1]]


def names_in(square: Place) -> np.ndarray:
    """The number of each pixel, in raster order."""
    return square.numbers(np.arange(square.shape[0])[:, None], np.arange(square.shape[1])).ravel()


def _hashes(names: np.ndarray) -> np.ndarray:
    mixed = names.astype(np.uint32) * np.uint32(0x9E3779B1)
    mixed ^= mixed >> 15
    mixed *= np.uint32(0x85EBCA6B)
    return (mixed >> 32 - ward.HASH_BITS).view(np.int32)


def _merged(graph: Graph, is_inner: np.ndarray, rule: Rule, scene: tuple[int, int]) -> Merged:
    """It uses the graph up. Arrays of regions have one more entry here, for -1."""
    (top, left, height, width), count = graph.window, len(graph.names)
    is_open = np.zeros(count + 1, bool)
    is_open[graph.rows[[top > 0, top + height < scene[0]]]] = True
    is_open[graph.columns[[left > 0, left + width < scene[1]]]] = True
    parents, prices = np.full(count + 1, -1, np.int32), np.zeros(count, np.float32)
    regions = ward.as_planes(graph.means), graph.sizes, _hashes(graph.names), is_open
    pairs, limits = graph.contacts.view(np.int64).ravel(), (rule.highest_cost, rule.min_size)
    left_over = ward.merge_in_rounds(*regions, pairs, is_inner, *limits, parents[:-1], prices)
    is_kept = is_open & (parents == np.arange(count + 1))
    is_kept[graph.contacts[:left_over]] = True
    kept, places = np.flatnonzero(is_kept), np.full(count + 1, -1, np.int32)
    places[kept] = np.arange(len(kept))
    rest = graph._replace(
        rows=places[parents[graph.rows]],
        columns=places[parents[graph.columns]],
        names=graph.names[kept],
        sizes=graph.sizes[kept],
        means=graph.means.take(kept, axis=0),
        contacts=places[graph.contacts[:left_over]],
    )
    return Merged(rest, parents[:-1], prices)


def _zones_go_on(zones: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """(y, right or down, x): where the next pixel is equal."""
    (height, width), flags = shape, np.zeros((shape[0], 2, shape[1]), bool)
    for way, later in enumerate(
        [zones[:, :height, 1 : width + 1], zones[:, 1 : height + 1, :width]]
    ):
        _, rows, columns = later.shape
        equal = later == (own := zones[:, :rows, :columns])
        if zones.dtype.kind == "f":
            equal |= np.isnan(later) & np.isnan(own)
        flags[:rows, way, :columns] = equal.all(axis=0)
    return flags


def merge_pixels(
    pixels: np.ndarray, valid: np.ndarray | None, zones: np.ndarray, place: Place, rule: Rule
) -> Merged:
    """Merge a square, from the connected sets of equal `zones`.

    Those start at the square's corner too, and go on beyond it where the scene does.
    """
    height, width = place.shape
    valid = np.ones(place.shape, bool) if valid is None else valid
    numbers = np.arange(height * width, dtype=np.int32).reshape(place.shape)
    goes_on = _zones_go_on(zones, place.shape)
    # A pixel with no neighbour to the right, or below, has a contact with itself there.
    pairs = np.repeat(numbers[:, None] * np.int64(2**32 + 1), 2, axis=1)
    pairs[:, 0, :-1] += valid[:, :-1] & valid[:, 1:]
    pairs[:-1, 1] += (valid[:-1] & valid[1:]) * np.int32(width)
    graph = Graph(
        np.array([place.top, place.left, height, width]),
        np.where(valid[[0, -1]], numbers[[0, -1]], -1),
        np.where(valid[:, [0, -1]], numbers[:, [0, -1]], -1).T,
        goes_on[-1, 1].copy(),
        goes_on[:, 0, -1].copy(),
        names_in(place),
        np.ones(height * width, np.int64),
        as_rows(pixels, rule.factors),
        pairs.view(np.int32).reshape(-1, 2),
    )
    return _merged(graph, goes_on.ravel(), rule, place.scene)


def _side_by_side(parts: Sequence[Graph]) -> tuple[Graph, np.ndarray]:
    """Up to 2 × 2 squares as one, and which of its contacts lie within zones."""
    names = np.concatenate([part.names for part in parts])
    sequence, places = np.argsort(names, kind="stable"), np.empty(len(names), np.int32)
    places[sequence] = np.arange(len(names))
    stops = list(itertools.accumulate(len(part.names) for part in parts))
    owns = (np.append(own, np.int32(-1)) for own in np.split(places, stops[:-1]))
    parts = [
        part._replace(rows=own[part.rows], columns=own[part.columns], contacts=own[part.contacts])
        for own, part in zip(owns, parts, strict=True)
    ]
    across = [list(row) for _, row in itertools.groupby(parts, lambda part: part.window[0])]
    down = list(zip(*across, strict=True))
    facing = [(a.columns[1], b.columns[0], a.goes_right) for a, *more in across for b in more]
    facing += [(a.rows[1], b.rows[0], a.goes_down) for a, *more in down for b in more]
    near, far, goes_on = map(np.concatenate, zip(*facing, strict=True))
    touch = (near >= 0) & (far >= 0)
    new = np.stack([near[touch], far[touch]], axis=1)
    rows = np.stack([np.hstack([part.rows[n] for part in across[n]]) for n in (0, -1)])
    columns = np.stack([np.hstack([part.columns[n] for part in down[n]]) for n in (0, -1)])
    graph = Graph(
        np.array([*parts[0].window[:2], columns.shape[1], rows.shape[1]]),
        rows,
        columns,
        np.hstack([part.goes_down for part in across[-1]]),
        np.hstack([part.goes_right for part in down[-1]]),
        names[sequence],
        np.concatenate([part.sizes for part in parts])[sequence],
        np.concatenate([part.means for part in parts]).take(sequence, axis=0),
        np.concatenate([new, *(part.contacts for part in parts)]),
    )
    return graph, np.pad(goes_on[touch], (0, len(graph.contacts) - len(new)))


def merge_squares(
    seams: Sequence[Record], names: np.ndarray, rule: Rule, scene: tuple[int, int]
) -> tuple[Graph, np.ndarray]:
    """Merge squares, given in raster order, into one; and say what some `names` became."""
    graphs, side = [Graph(*seam) for seam in seams], SIDE
    while len(graphs) > 1:
        groups, side = defaultdict(list), 2 * side
        for graph in graphs:
            groups[tuple(graph.window[:2] // side)].append(graph)
        graphs = []
        for parts in groups.values():
            if len(parts) == 1:
                graphs += parts
                continue
            joined, is_inner = _side_by_side(parts)
            rest, parents, _ = _merged(joined, is_inner, rule, scene)
            names = Renaming.between(joined.names, joined.names[parents]).of(names)
            graphs.append(rest)
    return graphs[0], names
