"""A block as a graph: its valid pixels, and weighted edges between those that are neighbours.

For one band, edges sort by their higher value, then their lower. For several, they sort by their
squared distance. Ties go by the first pixel, then the second.
"""

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.codec import to_unsigned
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.kernels.codes.sorting import ranks
from bandmorph.operators.kernels.connected import forests
from bandmorph.operators.kernels.keys.edges import (
    add_long_squared_gaps,
    add_squared_gaps,
    weigh_levels,
)

# From a pixel to its later neighbours, as (row, column), in raster order.
_STEPS = {4: [(0, 1), (1, 0)], 8: [(0, 1), (1, -1), (1, 0), (1, 1)]}


def has_long_distances(bands: int, dtype: np.dtype) -> bool:
    """Whether squared distances are whole numbers that float64 may not hold."""
    return bands > 1 and dtype.kind in "iu" and dtype.itemsize > 2


def _levels(pixels: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return to_unsigned(pixels + 0 if pixels.dtype.kind == "f" else pixels)  # -0.0 + 0 is 0.0


def _squared_distances(pixels: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(word, offset, n) codes: from each pixel, in raster order, to those so far after it."""
    if has_long_distances(len(pixels), pixels.dtype):
        words = np.zeros((len(offsets), 3, pixels[0].size), np.uint64)
        for band in pixels:
            values = to_unsigned(band).astype(np.uint64).ravel()
            for row, offset in zip(words, offsets, strict=True):
                add_long_squared_gaps(values, values[offset:], row)
        return words.swapaxes(0, 1)
    totals = np.zeros((len(offsets), pixels[0].size))
    for band in pixels:
        with np.errstate(invalid="ignore"):
            values = band.astype(np.float64).ravel()
        for row, offset in zip(totals, offsets, strict=True):
            add_squared_gaps(values, values[offset:], row)
    return totals.view(np.uint64)[None]


class PixelGraph:
    """Pixels are numbered in the block's raster order, and edges by direction, then first pixel."""

    def __init__(self, block: Block, connectivity: int) -> None:
        self._pixels, steps = block.pixels, _STEPS[connectivity]
        height, self._width = block.shape
        self.size = height * self._width
        self._offsets = np.array([min(y * self._width + x, self.size) for y, x in steps])
        self._weights = self._weigh()
        invalid = None if block.valid_pixels is None else ~block.valid_pixels.ravel()
        for weights, offset, (y, x) in zip(self._weights, self._offsets, steps, strict=True):
            if invalid is not None:
                touched = invalid[: self.size - offset] | invalid[offset:]
                np.putmask(weights[: len(touched)], touched, forests.NO_EDGE)
            plane = weights.reshape(block.shape)
            plane[height - y :] = forests.NO_EDGE
            if x:
                plane[:, -1 if x > 0 else 0] = forests.NO_EDGE
        self.index = np.dtype(np.int32 if self._weights.size < 2**30 else np.int64)

    def _weigh(self) -> np.ndarray:
        """(direction, pixel) words that sort as this block's edges do, ties aside."""
        if len(self._pixels) == 1:
            levels = ranks(_levels(self._pixels), mixed=False).ravel()
            weights = np.empty((len(self._offsets), self.size), np.uint64)
            for row, offset in zip(weights, self._offsets, strict=True):
                weigh_levels(levels, levels[offset:], row)
            return weights
        codes = _squared_distances(self._pixels, self._offsets)
        return codes[0] if len(codes) == 1 else ranks(codes, mixed=False).astype(np.uint64)

    @property
    def weights(self) -> np.ndarray:
        return self._weights.ravel()

    def edges(self, links: np.ndarray, least: int) -> np.ndarray:
        """Those between pixels whose `links` differ, and are not both under `least`."""
        words = np.zeros(-(-self.size // 8), np.uint64)
        forests.flag_edges(self._weights, self._offsets, links, least, words.view(np.uint8))
        edges = np.empty((np.bitwise_count(words).sum(), 3), self.index)
        forests.list_edges(words, self._offsets, links, self.size, edges)
        return edges

    def grow(self, roots: np.ndarray) -> np.ndarray:
        """Each pixel's root, then spare links. `roots` is `UNREACHED` for a pixel that is none."""
        links = np.empty(2 * self.size, self.index)
        links[: self.size] = roots
        forests.follow_lightest(self._weights, self._offsets, links)
        stop = forests.contract(links, 0, self.size)
        forests.grow_forest(links, self.size, stop, self.edges(links, 0), self.weights)
        return links

    def ends(self, edges: np.ndarray) -> np.ndarray:
        """(2, n): the first and second pixels of numbered edges."""
        directions, first = np.divmod(edges, self.size)
        return np.stack([first, first + self._offsets[directions]])

    def keys(self, edges: np.ndarray, place: Place) -> np.ndarray:
        """(word, n) codes that sort numbered edges among all those of the scene."""
        rows, columns = np.divmod(self.ends(edges), self._width)
        pairs = self._pixels[:, rows, columns]
        if len(pairs) == 1:
            levels = _levels(pairs[0])
            weights = np.stack([levels.max(axis=0), levels.min(axis=0)])
        else:
            weights = _squared_distances(pairs, np.array([len(edges)]))[:, 0, : len(edges)]
        position = place.numbers(rows[0], columns[0]) * len(self._offsets) + edges // self.size
        return np.concatenate([weights, position[None]], dtype=np.uint64, casting="unsafe")
