"""Sources that decode storage blocks, and a cache that spares halos from decoding them again.

A tile's halo reaches a few pixels into each block around it. Such a block is kept until its own
tile asks for it, or until room runs out. Its edges stay longer, for the halos still to come.
"""

import itertools
import mmap
import threading
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bandmorph.errors import BandmorphError, RunError
from bandmorph.io import files, remote
from bandmorph.io.source import Index, Source, digest, length, shifted

Decoder = Callable[[np.ndarray, Index, slice, slice], None]

CACHE_BYTES = 64 * 2**20
# Thinner blocks, such as strips, waste too little to repay the bookkeeping.
_THINNEST_CACHED = 128
_LEAST_ENTRY = 8 << 10  # bytes; it bounds the number of memory maps


class _Piece(NamedTuple):
    rows: slice
    cols: slice
    pixels: np.ndarray

    def holds(self, rows: slice, cols: slice) -> bool:
        return _overlap(self.rows, rows) == rows and _overlap(self.cols, cols) == cols

    def view(self, rows: slice, cols: slice) -> np.ndarray:
        return self.pixels[:, shifted(rows, -self.rows.start), shifted(cols, -self.cols.start)]

    def cut(self, rows: slice, cols: slice) -> "_Piece":
        return _Piece(rows, cols, self.view(rows, cols).copy())


class _Shelf(OrderedDict[Hashable, list[_Piece]]):
    """Pieces by their block, oldest first."""

    nbytes = 0

    def put(self, key: Hashable, pieces: list[_Piece]) -> None:
        self.nbytes += _nbytes(pieces) - _nbytes(self.pop(key, []))
        if pieces:
            self[key] = pieces


class _Cache:
    """The most recent blocks and edges, up to CACHE_BYTES. Blocks cannot crowd the edges out."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._edges = threading.Lock(), _Shelf(), _Shelf()

    @property
    def nbytes(self) -> int:
        return self._blocks.nbytes + self._edges.nbytes

    def find(self, key: Hashable, rows: slice, cols: slice) -> _Piece | None:
        with self._lock:
            pieces = *self._blocks.get(key, ()), *self._edges.get(key, ())
        return next((piece for piece in pieces if piece.holds(rows, cols)), None)

    def put(self, key: Hashable, edges: list[_Piece], block: _Piece | None = None) -> None:
        with self._lock:
            self._edges.put(key, edges)
            self._blocks.put(key, [] if block is None else [block])
            while self.nbytes > CACHE_BYTES:
                shelf = self._edges if self._edges.nbytes > CACHE_BYTES // 2 else self._blocks
                shelf.put(next(iter(shelf)), [])


def _nbytes(pieces: list[_Piece]) -> int:
    return max(sum(piece.pixels.nbytes for piece in pieces), _LEAST_ENTRY) if pieces else 0


cache = _Cache()


def _overlap(first: slice, second: slice) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def blocks_over(span: slice, block: int, size: int) -> list[slice]:
    """The blocks of an axis that `span` touches."""
    starts = range(span.start - span.start % block, span.stop, block)
    return [slice(start, min(start + block, size)) for start in starts]


def _edges(whole: _Piece, rows: slice, cols: slice, depth: int) -> list[_Piece]:
    if 4 * depth > max(length(rows), length(cols)):  # No halo, but a tile off the block grid.
        return []
    if 4 * depth > min(length(rows), length(cols)):
        return _outside_the_heap(whole, [(rows, cols)])
    return _outside_the_heap(
        whole,
        [
            (slice(rows.start, rows.start + depth), cols),
            (slice(rows.stop - depth, rows.stop), cols),
            (rows, slice(cols.start, cols.start + depth)),
            (rows, slice(cols.stop - depth, cols.stop)),
        ],
    )


def _outside_the_heap(whole: _Piece, windows: list[tuple[slice, slice]]) -> list[_Piece]:
    """Copies. In the heap, these small and lasting arrays would split the room that tiles reuse."""
    views = [whole.view(*window) for window in windows]
    memory, pieces = mmap.mmap(-1, sum(view.nbytes for view in views)), []
    offsets = itertools.accumulate((view.nbytes for view in views), initial=0)
    for window, view, offset in zip(windows, views, offsets, strict=False):
        pieces.append(_Piece(*window, np.ndarray(view.shape, view.dtype, memory, offset)))
        pieces[-1].pixels[...] = view
    return pieces


def require_unchanged(location: str, stamp: files.Stamp) -> None:
    try:
        unchanged = files.stamp(location) == stamp
    except FileNotFoundError:
        unchanged = False
    if not unchanged:
        raise RunError(
            f"{files.shown(location)} has changed or gone since it was opened, or this worker "
            "does not see the same file. Open it again."
        )


class StoredSource(Source):
    """A source that reads one file or store."""

    location: str

    @abstractmethod
    def decoder(self) -> AbstractContextManager[Decoder]:
        """Open the file, for a function that reads windows into arrays."""

    def block_version(self, index: Index, rows: slice, cols: slice) -> Hashable:
        """Changes when the block is rewritten, unless `check_unchanged` sees that."""
        return None

    @abstractmethod
    def check_unchanged(self) -> None:
        """Raise RunError if the file is no longer the one that was opened."""

    @property
    def cacheable(self) -> bool:
        return min(self.block_shape) >= _THINNEST_CACHED

    @cached_property
    def _identity(self) -> str:
        return digest((self.recipe(), self.locations))

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        def attempt() -> None:
            try:
                self._fill(_Piece(rows, cols, out), index)
            finally:
                self.check_unchanged()  # Also the better explanation of a failure.

        try:
            remote.with_retries(attempt) if remote.is_remote(self.location) else attempt()
        except (BandmorphError, MemoryError):
            raise
        except Exception as error:
            place = f"rows {rows.start}-{rows.stop - 1}, columns {cols.start}-{cols.stop - 1}"
            place += f" of slice {index}" if index else ""
            raise RunError(
                f"Cannot read {files.shown(self.location)} at {place}: {files.cause_of(error)}. "
                "If it is damaged, fetch or make it again."
            ) from None

    def _fill(self, window: _Piece, index: Index) -> None:
        block_rows = blocks_over(window.rows, self.block_shape[0], self.shape[-2])
        block_cols = blocks_over(window.cols, self.block_shape[1], self.shape[-1])
        parts = [
            length(_overlap(blocks[end], span))
            for blocks, span in ((block_rows, window.rows), (block_cols, window.cols))
            for end in (0, -1)
            if _overlap(blocks[end], span) != blocks[end]
        ]
        block_bytes = self.band_count * self.dtype.itemsize * int(np.prod(self.block_shape))
        if not parts or not self.cacheable or block_bytes > CACHE_BYTES:
            with self.decoder() as decode:
                decode(window.pixels, index, window.rows, window.cols)
            return
        with ExitStack() as stack:
            opened = None
            for rows in block_rows:
                for run in self._runs_to_decode(window, index, rows, block_cols, min(parts)):
                    opened = opened or stack.enter_context(self.decoder())
                    cols = slice(run[0][1].start, run[-1][1].stop)
                    shape = (self.band_count, length(rows), length(cols))
                    decoded = _Piece(rows, cols, np.empty(shape, self.dtype))
                    opened(decoded.pixels, index, rows, cols)
                    for key, block in run:
                        _deliver(decoded, window, rows, block)
                        edges = _edges(decoded, rows, block, min(parts))
                        cache.put(key, edges, _worth_keeping(decoded, window, rows, block))

    def _runs_to_decode(
        self, window: _Piece, index: Index, rows: slice, block_cols: list[slice], halo: int
    ) -> Iterator[list[tuple[Hashable, slice]]]:
        """Deliver the cached blocks of one row, and yield the others in unbroken runs."""
        missing: list[tuple[Hashable, slice] | None] = []
        for cols in block_cols:
            version = self.block_version(index, rows, cols)
            key = (self._identity, index, rows.start, cols.start, version)
            piece = cache.find(key, _overlap(rows, window.rows), _overlap(cols, window.cols))
            missing.append((key, cols) if piece is None else None)
            if piece is not None:
                _deliver(piece, window, rows, cols)
                if window.holds(rows, cols):
                    cache.put(key, _edges(piece, rows, cols, halo))
        for _, group in itertools.groupby(missing, key=bool):
            if run := [block for block in group if block]:
                yield run


def _deliver(piece: _Piece, window: _Piece, rows: slice, cols: slice) -> None:
    wanted = _overlap(rows, window.rows), _overlap(cols, window.cols)
    window.view(*wanted)[...] = piece.view(*wanted)


def _worth_keeping(decoded: _Piece, window: _Piece, rows: slice, cols: slice) -> _Piece | None:
    if window.holds(rows, cols) or decoded.view(rows, cols).nbytes > CACHE_BYTES // 4:
        return None
    return decoded.cut(rows, cols)
