"""The graph of the sieve's patches, whose areas are final, and its heaviest spanning forest.

The forest is rooted at the small patches that touch a large one. What no root reaches is an island
amid invalid pixels. Either way, a tree takes the value of its leader.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.connected.borders import Border, Mosaic
from bandmorph.operators.connected.components import Components
from bandmorph.operators.connected.protocol import Place, Record
from bandmorph.operators.kernels.connected import merging


class Graph(NamedTuple):
    """The rest of a seam, after its `Border`, whose entries are the nodes."""

    leaders: np.ndarray  # the largest of the patches that a node holds, and of large neighbours
    pixels: np.ndarray  # how many a node holds, with the patches that it absorbed
    ends: np.ndarray  # (edge, 2)
    between: np.ndarray  # (edge, 2): the patches that touch
    contacts: np.ndarray


class Forest:
    """The trees of a tile or a rectangle. `roots` has each node's root, and at those, `leaders` and
    `pixels` describe the trees.

    A small patch on the border stays a root, as not all its neighbours are known: it `waits`.
    """

    def __init__(self, border: Border, graph: Graph, enough: int) -> None:
        self.border, self._graph, self._enough = border, graph, enough
        self._is_anchored = border.areas.take(graph.leaders) >= enough
        self._is_open = np.zeros(len(border.areas), bool)
        self._is_open[border.open()[1:]] = True
        self.waits = self._is_open & (border.areas < enough)
        self.roots = np.arange(len(border.areas), dtype=np.int32)
        self._grow(self.roots, self._is_open | self._is_anchored)
        self.leaders, self.pixels = graph.leaders, np.zeros_like(graph.pixels)
        _offer(border, self.leaders, self.roots, self.leaders)
        np.add.at(self.pixels, self.roots, graph.pixels)

    @classmethod
    def of_tile(
        cls, found: Components, border: Border, pixels: np.ndarray, enough: int
    ) -> "Forest":
        """`pixels` are those of each patch within the tile."""
        large = np.flatnonzero(border.areas >= enough)
        ranked = np.append(0, large[np.lexsort((-border.firsts[large], border.areas[large]))])
        ranks, most = np.zeros((len(pixels), 2), np.int32), 4 * len(found.owners) + 1
        ranks[ranked] = np.arange(len(ranked))[:, None]
        ends, contacts = np.empty((most, 2), np.int32), np.empty(most, np.int64)
        tile = found.words, found.width, found.corners, found.rows, found.owners
        count = merging.find_neighbours(*tile, ranks, ends, contacts)
        best = ranks[:, merging.NEAR]
        leaders = np.where(best, ranked.take(best), np.arange(len(best))).astype(np.int32)
        leaders[large] = large
        graph = Graph(leaders, pixels, ends[:count], ends[:count], contacts[:count])
        return cls(border, graph, enough)

    @classmethod
    def of_parts(
        cls, seams: Sequence[Record], place: Place, connectivity: int, enough: int
    ) -> "Forest":
        mosaic = Mosaic(seams, place)
        border, nodes = mosaic.border, np.concatenate(mosaic.entries)
        graphs = [Graph(*seam[len(Border._fields) :]) for seam in seams]
        parts = Graph(
            *map(np.concatenate, zip(*map(_renumbered, graphs, mosaic.entries), strict=True))
        )
        leaders, pixels = np.arange(len(border.areas), dtype=np.int32), np.zeros_like(border.areas)
        _offer(border, leaders, nodes, parts.leaders)
        np.add.at(pixels, nodes, parts.pixels)
        pairs, contacts = mosaic.contacts(connectivity)
        is_small = border.areas[pairs] < enough
        mixed = is_small[:, :1] != is_small[:, 1:]
        _offer(border, leaders, pairs[mixed & is_small], pairs[mixed & ~is_small])
        new = pairs[is_small.all(axis=1)], contacts[is_small.all(axis=1)]
        edges = zip(parts[2:], (new[0], *new), strict=True)
        return cls(border, Graph(leaders, pixels, *map(np.concatenate, edges)), enough)

    def _grow(self, roots: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        """Returns which edges were taken."""
        _, _, ends, between, contacts = self._graph
        edges, is_taken = np.arange(len(ends), dtype=np.uint32), np.zeros(len(ends), bool)
        areas, best = self.border.areas, np.empty(len(roots), np.int64)
        merging.grow_forest(ends, between, contacts, areas, is_fixed, roots, edges, best, is_taken)
        return is_taken

    def seam(self) -> tuple[Border, Graph]:
        """The open patches, and of the edges between trees only those that a forest may yet take:
        at most one for each patch that waits."""
        taken = np.flatnonzero(self._grow(self.roots.copy(), self._is_anchored))
        ends, between, contacts = (column[taken] for column in self._graph[2:])
        ends, is_kept = self.roots[ends], self._is_open.copy()
        is_kept[0] = is_kept[ends] = True
        is_node = is_kept.copy()  # the others are kept only for their areas and spectra
        is_kept[self.leaders[is_node]] = is_kept[between] = True
        kept = np.flatnonzero(is_kept)
        leaders = np.where(is_node[kept], self.leaders[kept], kept)
        graph = Graph(leaders, self.pixels[kept], ends, between, contacts)
        return self.border.keeping(kept), _renumbered(graph, is_kept.cumsum(dtype=np.int32) - 1)

    def islands(self) -> np.ndarray:
        """Which nodes lie in a tree that stays small, unless it waits."""
        return ((self.pixels < self._enough) & ~self._is_anchored)[self.roots]


def _offer(border: Border, leaders: np.ndarray, nodes: np.ndarray, offered: np.ndarray) -> None:
    merging.offer_leaders(leaders, border.areas, border.firsts, nodes, offered)


def _renumbered(graph: Graph, nodes: np.ndarray) -> Graph:
    leaders, pixels, ends, between, contacts = graph
    return Graph(nodes[leaders], pixels, nodes[ends], nodes[between], contacts)
