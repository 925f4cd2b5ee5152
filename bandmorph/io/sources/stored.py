"""Sources that decode storage blocks, through a cache."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property

import numpy as np

from bandmorph.errors import BandmorphError, RunError
from bandmorph.io.sources.base import Index, Source, digest, length, overlap
from bandmorph.io.sources.block_cache import BlockCache, Decoded
from bandmorph.io.storage import files, remote

Decoder = Callable[[np.ndarray, Index, slice, slice], None]

# Thinner blocks, such as strips, waste too little to repay the bookkeeping.
_THINNEST_CACHED = 128

cache = BlockCache()


def blocks_over(span: slice, block: int, size: int) -> list[slice]:
    """The blocks of an axis that `span` touches."""
    starts = range(span.start - span.start % block, span.stop, block)
    return [slice(start, min(start + block, size)) for start in starts]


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

    @property
    def locations(self) -> tuple[str, ...]:
        return (self.location,)

    @abstractmethod
    def decoder(self) -> AbstractContextManager[Decoder]:
        """Open the file, for a function that reads windows into arrays."""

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

    def _fill(self, window: Decoded, index: Index) -> None:
        block_rows = blocks_over(window.rows, self.block_shape[0], self.shape[-2])
        block_cols = blocks_over(window.cols, self.block_shape[1], self.shape[-1])
        parts = [
            length(overlap(blocks[end], span))
            for blocks, span in ((block_rows, window.rows), (block_cols, window.cols))
            for end in (0, -1)
            if overlap(blocks[end], span) != blocks[end]
        ]
        block_bytes = self.band_count * self.dtype.itemsize * int(np.prod(self.block_shape))
        if not parts or not self.cacheable or not cache.fits(block_bytes):
            with self.decoder() as decode:
                decode(window.pixels, index, window.rows, window.cols)
            return
        with ExitStack() as stack:
            opened = None
            for rows in block_rows:
                for run in self._runs_to_decode(window, index, rows, block_cols, min(parts)):
                    opened = opened or stack.enter_context(self.decoder())
                    (_, first), (_, last) = run[0], run[-1]
                    cols = slice(first.start, last.stop)
                    shape = (self.band_count, length(rows), length(cols))
                    decoded = Decoded(rows, cols, np.empty(shape, self.dtype))
                    opened(decoded.pixels, index, rows, cols)
                    for key, block in run:
                        _deliver(decoded, window, rows, block)
                        cache.keep(key, decoded, rows, block, min(parts), window.holds(rows, block))

    def _runs_to_decode(
        self, window: Decoded, index: Index, rows: slice, block_cols: list[slice], halo: int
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
                    cache.keep(key, decoded, rows, cols, halo, used_up=True)
        for _, group in itertools.groupby(missing, key=bool):
            if run := [block for block in group if block]:
                yield run


def _deliver(decoded: Decoded, window: Decoded, rows: slice, cols: slice) -> None:
    wanted = overlap(rows, window.rows), overlap(cols, window.cols)
    window.view(*wanted)[...] = decoded.view(*wanted)
