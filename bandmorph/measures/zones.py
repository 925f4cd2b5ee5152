"""Count flat zones block by block, joining neighbours along their borders up a tree."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from bandmorph.measures.blocks import Layer, fold, spectra_of
from bandmorph.operators.kernels.statistics.tallies import join_flat_zones, label_flat_zones

Edge = tuple[np.ndarray, np.ndarray]  # spectra, and the labels of their zones (-1 if invalid)


@dataclass(frozen=True)
class Zones:
    """The flat zones of a rectangle: how many, and which of them reach its border."""

    count: int
    labels: int
    top: Edge
    bottom: Edge
    left: Edge
    right: Edge

    def transposed(self) -> "Zones":
        return Zones(self.count, self.labels, self.left, self.right, self.top, self.bottom)


def lazy_zones(layer: Layer, connectivity: int) -> Any:
    """The `Zones` of a layer."""
    diagonals = connectivity == 8
    return fold(partial(_of_block, diagonals), partial(_of_grid, diagonals), *layer)


def _of_block(diagonals: bool, pixels: np.ndarray, valid: np.ndarray) -> Zones:
    spectra, width, size = spectra_of(pixels), valid.shape[-1], valid.size
    labels, count = label_flat_zones(spectra, valid.flatten(), width, diagonals)
    sides = np.s_[:width], np.s_[size - width :], np.s_[::width], np.s_[width - 1 :: width]
    return _renumbered(count, [(spectra[side].copy(), labels[side]) for side in sides])


def _of_grid(diagonals: bool, grid: np.ndarray) -> Zones:
    stack = partial(_stack, diagonals)
    rows = [reduce(stack, [zones.transposed() for zones in row]).transposed() for row in grid]
    return reduce(stack, rows)


def _stack(diagonals: bool, upper: Zones, lower: Zones) -> Zones:
    top, bottom, left, right = (
        (spectra, np.where(labels < 0, -1, labels + upper.labels))
        for spectra, labels in (lower.top, lower.bottom, lower.left, lower.right)
    )
    near, far = ((np.array(edge[0]), np.array(edge[1])) for edge in (upper.bottom, top))
    roots, unions = join_flat_zones(near, far, upper.labels + lower.labels, diagonals)
    roots = np.append(roots, -1)
    edges = [upper.top, bottom, _chain(upper.left, left), _chain(upper.right, right)]
    count = upper.count + lower.count - unions
    return _renumbered(count, [(spectra, roots[labels]) for spectra, labels in edges])


def _chain(first: Edge, second: Edge) -> Edge:
    return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


def _renumbered(count: int, edges: list[Edge]) -> Zones:
    """Number the border's zones from 0, so that memory follows the perimeter."""
    used = np.unique(np.concatenate([[-1], *(labels for _, labels in edges)]))
    edges = [(spectra, np.searchsorted(used, labels) - 1) for spectra, labels in edges]
    return Zones(count, len(used) - 1, *edges)
