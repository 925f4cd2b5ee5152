"""A cache of decoded storage blocks, which spares halos from decoding them again.

A tile's halo reaches a few pixels into each block around it. Such a block is kept until its own
tile asks for it, or until room runs out. Its edges stay longer, for the halos still to come.
"""

import mmap
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from bandmorph.io.sources.base import length, overlap, shifted
from bandmorph.io.sources.visits import Visit, Window

CACHE_BYTES = 64 * 2**20
_LEAST_MAP = 8 << 10  # bytes; it bounds the number of memory maps


def _holds(window: Window, rows: slice, cols: slice) -> bool:
    return overlap(window[0], rows) == rows and overlap(window[1], cols) == cols


class Decoded(NamedTuple):
    """The pixels of a window."""

    rows: slice
    cols: slice
    pixels: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes

    def holds(self, rows: slice, cols: slice) -> bool:
        return _holds((self.rows, self.cols), rows, cols)

    def find(self, rows: slice, cols: slice) -> "Decoded | None":
        return self if self.holds(rows, cols) else None

    def view(self, rows: slice, cols: slice) -> np.ndarray:
        return self.pixels[:, shifted(rows, -self.rows.start), shifted(cols, -self.cols.start)]


class _Edges:
    """Copies of some windows of a block, in a memory map and with no array until one is wanted.

    Lasting arrays, however small, would split the room in the heap that each tile reuses.
    """

    def __init__(self, block: Decoded, windows: list[Window]) -> None:
        self._windows, self._bands, self._dtype = windows, len(block.pixels), block.pixels.dtype
        self._sizes = [block.view(*window).nbytes for window in windows]
        self.nbytes = max(sum(self._sizes), _LEAST_MAP)
        self._memory = mmap.mmap(-1, self.nbytes)
        for number, window in enumerate(windows):
            self._decoded(number).pixels[...] = block.view(*window)

    def _decoded(self, number: int) -> Decoded:
        (rows, cols), start = self._windows[number], sum(self._sizes[:number])
        shape = self._bands, length(rows), length(cols)
        return Decoded(rows, cols, np.ndarray(shape, self._dtype, self._memory, start))

    def find(self, rows: slice, cols: slice) -> Decoded | None:
        numbers = (n for n, window in enumerate(self._windows) if _holds(window, rows, cols))
        return next(map(self._decoded, numbers), None)


class _Store(OrderedDict[Hashable, Decoded | _Edges]):
    """What is kept of each block, oldest first."""

    nbytes = 0

    def put(self, key: Hashable, kept: Decoded | _Edges | None) -> None:
        if key in self:
            self.nbytes -= self.pop(key).nbytes
        if kept is not None:
            self[key] = kept
            self.nbytes += kept.nbytes


class BlockCache:
    """The most recent blocks and edges, up to CACHE_BYTES. Blocks cannot crowd the edges out."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._edges = threading.Lock(), _Store(), _Store()

    @property
    def nbytes(self) -> int:
        return self._blocks.nbytes + self._edges.nbytes

    def fits(self, block_bytes: int) -> bool:
        return block_bytes <= CACHE_BYTES

    def find(self, key: Hashable, rows: slice, cols: slice) -> Decoded | None:
        with self._lock:
            kept = [shelf[key] for shelf in (self._blocks, self._edges) if key in shelf]
        return next(filter(None, (each.find(rows, cols) for each in kept)), None)

    def keep(
        self, key: Hashable, decoded: Decoded, rows: slice, cols: slice, visit: Visit, used_up: bool
    ) -> None:
        """Keep the edges of one block of `decoded`, and all of it if its tile is yet to come."""
        if visit.is_last_in(rows, cols):
            self.release(key)
            return
        windows, pixels = visit.edges(rows, cols), decoded.view(rows, cols)
        edges = _Edges(decoded, windows) if windows else None
        whole = not used_up and pixels.nbytes <= CACHE_BYTES // 4
        block = Decoded(rows, cols, pixels.copy()) if whole else None
        with self._lock:
            self._edges.put(key, edges)
            self._blocks.put(key, block)
            while self.nbytes > CACHE_BYTES:
                shelf = self._edges if self._edges.nbytes > CACHE_BYTES // 2 else self._blocks
                shelf.put(next(iter(shelf)), None)

    def release(self, key: Hashable) -> None:
        """Let a block be the first to make room. Until then it serves any tile that comes late."""
        with self._lock:
            self._edges.put(key, None)
            if key in self._blocks:
                self._blocks.move_to_end(key, last=False)
