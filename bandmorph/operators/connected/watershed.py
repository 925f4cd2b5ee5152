"""The watershed: the minimum spanning forest that is rooted at markers (Cousty et al. 2009).

The pixels that a tile shares with others are its *terminals*. With these as roots too, the tile's
own forest is part of the scene's, so each pixel belongs for good to a marker or a terminal. The
seam is the lightest forest that joins the terminals to each other and to markers: one edge for each
terminal at most. A rectangle of tiles does the same with its parts' seams.

A root's *name* is a terminal's pixel number in the scene, or the complement of a marker's number.
A table of roots has `_NO_MARKER`, then terminals, then markers. Kernels know a root as the
complement of its place there.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.pixel_graph import PixelGraph, has_long_distances
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.expression import Node
from bandmorph.operators.kernels.codes.sorting import sort_codes
from bandmorph.operators.kernels.connected.forests import UNREACHED, grow_forest

_NO_MARKER = ~0


class Seam(NamedTuple):
    ends: np.ndarray  # (2, n) names
    keys: np.ndarray  # (word, n) codes, which sort all the edges of the scene


class Solution(NamedTuple):
    terminals: np.ndarray  # sorted
    markers: np.ndarray  # their names

    def resolve(self, names: np.ndarray) -> np.ndarray:
        """The name of each root's marker."""
        at = np.searchsorted(self.terminals, names)
        is_known = np.append(self.terminals, _NO_MARKER)[at] == names
        found = np.where(is_known, np.append(self.markers, _NO_MARKER)[at], _NO_MARKER)
        return np.where(names < 0, names, found)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Watershed(GlobalOperator):
    """A draft holds each pixel's place in a table of roots, and its patch is their numbers."""

    source: Node
    markers: Node
    connectivity: int
    dtype: np.dtype

    overlap = 1
    best_side = 512

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return 1, self.dtype

    @property
    def working_bytes(self) -> int:
        edge = 104 if has_long_distances(*self.source.spectrum) else 20
        return self.source.pixel_bytes + 56 + edge * self.connectivity // 2

    @property
    def record_bytes(self) -> int:
        return 8

    def joining_memory(self, border: int, pixels: int) -> int:
        return 288 * border

    def _check(self, numbers: np.ndarray) -> None:
        largest = min(np.iinfo(self.dtype).max, np.iinfo(np.int64).max)
        for number in int(numbers.min()), int(numbers.max()):
            if not 0 <= number <= largest:
                raise InputError(
                    f"Markers are numbers from 1 to {largest:,}, with 0 for none; got {number}. "
                    "Mask that value, or number the markers anew with `label`."
                )

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        image, markers = blocks
        numbers, lengths = _runs(markers.pixels[0], [image.valid_pixels, markers.valid_pixels])
        self._check(numbers)
        border, terminals = place.shared_pixels(image.shape)
        roots = np.concatenate([[_NO_MARKER], terminals, ~numbers[numbers != 0].astype(np.int64)])
        graph = PixelGraph(image, self.connectivity)
        places = np.where(numbers, np.cumsum(numbers != 0) + len(border), 0)
        links = np.repeat(~places.astype(graph.index), lengths)
        is_free = links[border] == UNREACHED  # a marker on the border needs no seam
        links[border[is_free]] = ~(np.flatnonzero(is_free) + 1)
        links = graph.grow(links)
        kept = _bridges(graph.edges(links, ~len(border)), graph.weights, len(border))
        seam = Seam(roots[~links[graph.ends(kept)]], graph.keys(kept, place))
        owners = links[: graph.size].reshape(1, *image.shape)[:, : place.shape[0], : place.shape[1]]
        return Draft(Block((~owners).astype(self.dtype)), seam, [roots])

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        graph = _SeamGraph(seams)
        terminals = graph.vertices[place.shares(graph.vertices)]
        roots, links = graph.grow(terminals)
        a, b = ends = links[graph.ends]
        edges = _edge_list(ends, (a != b) & (np.maximum(a, b) >= ~len(terminals)))
        kept = _bridges(edges, graph.weights, len(terminals))
        return Seam(roots[~ends[:, kept]], graph.keys[:, kept])

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        graph = _SeamGraph(seams)
        is_shared = place.shares(graph.vertices)
        roots, links = graph.grow(graph.vertices[is_shared])
        is_inner = (graph.vertices >= 0) & ~is_shared
        inner = Solution(graph.vertices[is_inner], roots[~links[is_inner]])
        if outer is None:
            return inner
        known = Solution(*outer)
        is_mine = place.shares(known.terminals)
        terminals = np.concatenate([inner.terminals, known.terminals[is_mine]])
        markers = np.concatenate([known.resolve(inner.markers), known.markers[is_mine]])
        sequence = np.argsort(terminals, kind="stable")
        return Solution(terminals[sequence], markers[sequence])

    def patch(self, notes: Record, solution: Record) -> Record:
        return [(~Solution(*solution).resolve(notes[0])).astype(self.dtype)]

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        planes[...] = patch[0].take(planes.astype(np.intp))


def _runs(plane: np.ndarray, masks: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
    """The values and lengths of a plane's runs in raster order, with 0 where a mask is false."""
    for valid in masks:
        plane = plane if valid is None else plane * valid
    values = plane.ravel()
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return values[starts], np.diff(starts, append=len(values))


def _edge_list(ends: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    numbers = np.flatnonzero(wanted)
    return np.stack([*ends[:, numbers], numbers], axis=1, dtype=ends.dtype)


def _bridges(edges: np.ndarray, weights: np.ndarray, terminals: int) -> np.ndarray:
    """Of some edges between roots, the numbers of those that the seam keeps."""
    edges[:, :2] += terminals + 1  # which leaves only the markers negative
    links = np.empty(2 * terminals, edges.dtype)
    return np.unique(grow_forest(links, 0, terminals, edges, weights))


class _SeamGraph:
    """Joined seams. Their edges are sorted, and `ends` are places among the sorted `vertices`."""

    def __init__(self, seams: Sequence[Record]) -> None:
        names, keys = (np.concatenate(part, axis=1) for part in zip(*seams, strict=True))
        sequence, _ = sort_codes(keys, mixed=False)
        self.keys, self.weights = keys[:, sequence], np.zeros(len(sequence), np.uint64)
        self.vertices, self.ends = np.unique(names[:, sequence], return_inverse=True)

    def grow(self, terminals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A table of roots, with these terminals before the markers, and each vertex's link."""
        count = len(self.vertices)
        roots = np.concatenate([[_NO_MARKER], terminals, self.vertices[self.vertices < 0]])
        rooted = np.searchsorted(self.vertices, roots[1:])
        own = np.arange(count, dtype=np.int32)
        own[rooted] = ~np.arange(1, len(roots))
        ends, links = own[self.ends], np.empty(2 * count, np.int32)
        grow_forest(links, 0, count, _edge_list(ends, ends.max(axis=0) >= 0), self.weights)
        return roots, np.where(own < 0, own, links[:count])
