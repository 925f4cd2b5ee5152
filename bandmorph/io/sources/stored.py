"""Sources that decode storage blocks, through a cache."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cached_property

import numpy as np

from bandmorph._malloc import return_freed_memory
from bandmorph.errors import BandmorphError, RunError
from bandmorph.io.sources.base import Index, Shape, Source, digest, length, overlap
from bandmorph.io.sources.block_cache import BlockCache, Decoded
from bandmorph.io.sources.visits import Cut, Visit
from bandmorph.io.storage import files, remote, retries

Decoder = Callable[[np.ndarray, Index, slice, slice], None]

# Thinner blocks, such as strips, waste too little to repay the bookkeeping.
_THINNEST_CACHED = 128
# Libraries hold all the blocks under a window, so they get a piece of it at a time. Those from a
# server are larger, since its requests overlap.
_PIECE_BYTES, _REMOTE_PIECE_BYTES = 32 << 20, 96 << 20

cache = BlockCache()


def blocks_over(span: slice, block: int, size: int) -> list[slice]:
    """The blocks of an axis that `span` touches."""
    starts = range(span.start - span.start % block, span.stop, block)
    return [slice(start, min(start + block, size)) for start in starts]


def most_blocks(window: Shape, block: Shape, image: Shape) -> int:
    """The most blocks that a window of this shape touches."""
    sides = zip(window, block, image, strict=True)
    return math.prod(min((n - 2) // step + 2, -(-size // step)) for n, step, size in sides)


def _pieces(span: slice, block: int, count: int) -> list[slice]:
    """`span`, cut between blocks so that no part touches more than `count`."""
    starts = range(span.start - span.start % block, span.stop, block * count)
    return [overlap(span, slice(start, start + block * count)) for start in starts]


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
    chunk_bytes: int  # decoded, of what the format compresses as one
    chunks_per_block = 1  # more if the bands lie apart
    seeks = True  # whether a block can be decoded without those before it

    @property
    def locations(self) -> tuple[str, ...]:
        return (self.location,)

    @abstractmethod
    def decoder(self) -> AbstractContextManager[Decoder]:
        """Open the file, for a function that reads windows into arrays."""

    def decoding_bytes(self, blocks: int, window: Shape) -> int:
        """The most memory that the decoder takes for a window on so many blocks."""
        held = (blocks * self.chunks_per_block + 2) * self.chunk_bytes
        return held + 2 * self._piece_bytes(blocks, window)

    def _piece_bytes(self, blocks: int, window: Shape) -> int:
        return min(self.window_bytes(window), blocks * self.window_bytes(self.block_shape))

    def reading_bytes(self, window: Shape) -> int:
        touched = most_blocks(window, self.block_shape, (self.shape[-2], self.shape[-1]))
        blocks, block = min(touched, self._blocks_at_once), self.window_bytes(self.block_shape)
        held = blocks if self.seeks else touched
        if not self._is_cached:
            return self.decoding_bytes(held, window)
        run = min(blocks, (window[1] - 2) // self.block_shape[1] + 2)
        whole = self.block_shape[0], run * self.block_shape[1]
        return (run + 1) * block + self.decoding_bytes(held, whole)

    @property
    def _blocks_at_once(self) -> int:
        room = _REMOTE_PIECE_BYTES if remote.is_remote(self.location) else _PIECE_BYTES
        return max(1, room // (self.chunk_bytes * self.chunks_per_block))

    @cached_property
    def _has_huge_blocks(self) -> bool:
        return self.decoding_bytes(1, (1, 1)) > 2 * _PIECE_BYTES

    @property
    def _is_cached(self) -> bool:
        return self.cacheable and cache.fits(self.window_bytes(self.block_shape))

    def block_version(self, index: Index, rows: slice, cols: slice) -> Hashable:
        """A value that changes when the block is rewritten, unless `check_unchanged` sees that."""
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
                self._fill(Decoded(rows, cols, out), index)
            finally:
                self.check_unchanged()  # Also the better explanation of a failure.

        try:
            served = next(filter(remote.is_remote, self.locations), None)
            retries.retried(served, attempt, whatever_fails=True) if served else attempt()
        except (BandmorphError, MemoryError):
            raise
        except Exception as error:
            place = f"rows {rows.start}-{rows.stop - 1}, columns {cols.start}-{cols.stop - 1}"
            place += f" of slice {index}" if index else ""
            raise RunError(
                f"Cannot read {files.shown(self.location)} at {place}: {files.cause_of(error)}. "
                "If it is damaged, fetch or make it again."
            ) from None

    def _fill(self, window: Decoded, index: Index) -> None:
        block_rows = blocks_over(window.rows, self.block_shape[0], self.shape[-2])
        block_cols = blocks_over(window.cols, self.block_shape[1], self.shape[-1])
        visit = Visit(
            Cut.of(window.rows, self.block_shape[0], block_rows),
            Cut.of(window.cols, self.block_shape[1], block_cols),
        )
        with self._decoders() as decoder_for:
            if not visit.parts or not self._is_cached:
                most = self._blocks_at_once if self.seeks else len(block_rows) * len(block_cols)
                across = min(most, len(block_cols))
                down = min(most // across, len(block_rows))
                for rows, cols in itertools.product(
                    _pieces(window.rows, self.block_shape[0], down),
                    _pieces(window.cols, self.block_shape[1], across),
                ):
                    decoder_for(down * across)(window.view(rows, cols), index, rows, cols)
                return
            for rows in block_rows:
                for run in self._runs_to_decode(window, index, rows, block_cols, visit):
                    (_, first), (_, last) = run[0], run[-1]
                    cols = slice(first.start, last.stop)
                    shape = (self.band_count, length(rows), length(cols))
                    decoded = Decoded(rows, cols, np.empty(shape, self.dtype))
                    decoder_for(len(run))(decoded.pixels, index, rows, cols)
                    for key, block in run:
                        _deliver(decoded, window, rows, block)
                        cache.keep(key, decoded, rows, block, visit, window.holds(rows, block))
                    del decoded

    @contextmanager
    def _decoders(self) -> Iterator[Callable[[int], Decoder]]:
        """Gives a decoder for so many more blocks. Only closing makes GDAL drop those it holds."""
        opened: Decoder | None = None
        held = 0

        def decoder_for(blocks: int) -> Decoder:
            nonlocal opened, held
            if opened is None or (self.seeks and held + blocks > self._blocks_at_once):
                stack.close()
                if self._has_huge_blocks:  # small arrays have since split the room of the last
                    return_freed_memory()
                opened, held = stack.enter_context(self.decoder()), 0
            held += blocks
            return opened

        with ExitStack() as stack:
            yield decoder_for

    def _runs_to_decode(
        self, window: Decoded, index: Index, rows: slice, block_cols: list[slice], visit: Visit
    ) -> Iterator[list[tuple[Hashable, slice]]]:
        """Deliver the cached blocks of one row, and yield the others in unbroken runs."""
        missing: list[tuple[Hashable, slice] | None] = []
        for cols in block_cols:
            version = self.block_version(index, rows, cols)
            key = (self._identity, index, rows.start, cols.start, version)
            decoded = cache.find(key, overlap(rows, window.rows), overlap(cols, window.cols))
            missing.append((key, cols) if decoded is None else None)
            if decoded is not None:
                _deliver(decoded, window, rows, cols)
                if window.holds(rows, cols):
                    cache.keep(key, decoded, rows, cols, visit, used_up=True)
                elif visit.is_last_in(rows, cols):
                    cache.release(key)
        most = self._blocks_at_once
        for _, group in itertools.groupby(missing, key=bool):
            run = [block for block in group if block]
            yield from (run[at : at + most] for at in range(0, len(run), most))


def _deliver(decoded: Decoded, window: Decoded, rows: slice, cols: slice) -> None:
    wanted = overlap(rows, window.rows), overlap(cols, window.cols)
    window.view(*wanted)[...] = decoded.view(*wanted)
