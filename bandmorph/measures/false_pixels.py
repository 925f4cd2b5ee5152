"""Find the pixels of one image whose spectrum is nowhere in another, in bounded memory.

Most pixels of a filtered image are found in their own block. The rest, and the original's
distinct spectra, are split by hash into parts that fit in memory, which wait in scratch files.
"""

import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from bandmorph.errors import RunError
from bandmorph.measures.layers import Layer
from bandmorph.operators.kernels.statistics.tallies import (
    make_set,
    missing_from_set,
    partition,
    spectra_of,
)
from bandmorph.pipeline.graphs import for_each_block
from bandmorph.pipeline.runtime.runners import current_runner

PART_BYTES = 1 << 26

Grouped = tuple[np.ndarray, np.ndarray]  # rows, and where each part of them starts


class _Partitions:
    """Rows of words, kept by part: in memory if there is only one part, otherwise on disk."""

    def __init__(self, folder: str | None, prefix: str, words: int) -> None:
        self._stem, self._words = None if folder is None else Path(folder, prefix), words
        self._held = [np.empty((0, words), np.uint64)]

    def put(self, rows: np.ndarray, starts: np.ndarray) -> None:
        if self._stem is None:
            self._held.append(rows)
            return
        for part in np.flatnonzero(np.diff(starts)):
            try:
                with Path(f"{self._stem}{part}").open("ab") as file:
                    file.write(rows[starts[part] : starts[part + 1]].tobytes())
            except OSError as error:
                raise RunError(
                    f"Counting false spectra could not write to {self._stem.parent}: "
                    f"{error.strerror}. Set TMPDIR to a folder with room for both images."
                ) from error

    def pieces(self, part: int) -> Iterator[np.ndarray]:
        if self._stem is None:
            yield from self._held
        elif (path := Path(f"{self._stem}{part}")).exists():
            count = max(PART_BYTES // (8 * self._words), 1) * self._words
            with path.open("rb") as file:
                while (piece := np.fromfile(file, np.uint64, count)).size:
                    yield piece.reshape(-1, self._words)

    def whole(self, part: int) -> np.ndarray:
        return np.concatenate([self._held[0], *self.pieces(part)])


def false_positions(before: Layer, after: Layer) -> Iterator[np.ndarray]:
    """Yield, in batches, the flat positions of the pixels of `after` that `before` lacks."""
    bands, height, width = before.pixels.shape
    words = -(-bands * before.pixels.dtype.itemsize // 8)
    parts = -(-height * width * 8 * (words + 2) // PART_BYTES)
    room = tempfile.TemporaryDirectory(prefix="bandmorph-spectra-") if parts != 1 else nullcontext()
    with room as folder:
        known = _Partitions(folder, "known-", words)
        suspects = _Partitions(folder, "suspect-", words + 1)
        yield from _search(before, after, parts, known, suspects)


def _search(
    before: Layer, after: Layer, parts: int, known: _Partitions, suspects: _Partitions
) -> Iterator[np.ndarray]:
    def store(sifted: tuple[Grouped, Grouped]) -> None:
        known.put(*sifted[0])
        suspects.put(*sifted[1])

    starts = tuple(np.cumsum((0, *sizes)) for sizes in before.pixels.chunks[1:])
    for_each_block(
        "sift", partial(_sift, parts, starts), [*before, *after], current_runner(), store
    )
    for part in range(parts):
        table = members = None
        for rows in suspects.pieces(part):
            if table is None or members is None:
                members = known.whole(part)
                table, _ = make_set(members)
            missing = missing_from_set(table, members, rows[:, :-1].copy())
            yield rows[missing, -1].astype(np.int64)


def _sift(
    parts: int, starts: tuple[np.ndarray, ...], at: tuple[int, ...], *blocks: np.ndarray
) -> tuple[Grouped, Grouped]:
    """A block's distinct original spectra; and its unmatched ones, each with its position."""
    before, before_valid, after, after_valid = blocks
    members = spectra_of(before).compress(before_valid.ravel(), axis=0)
    table, first = make_set(members)
    spectra = spectra_of(after)
    compared = (before_valid & after_valid).ravel()
    unmatched = np.flatnonzero(missing_from_set(table, members, spectra) & compared)
    y, x = np.divmod(unmatched, after.shape[2])
    (_, row, column), (tops, lefts) = at, starts
    positions = (tops[row] + y) * lefts[-1] + lefts[column] + x
    distinct = members.compress(first, axis=0)
    suspects = spectra.take(unmatched, axis=0)
    placed = np.column_stack([suspects, positions.astype(np.uint64)])
    return _grouped(distinct, distinct, parts), _grouped(placed, suspects, parts)


def _grouped(rows: np.ndarray, spectra: np.ndarray, parts: int) -> Grouped:
    sequence, starts = partition(spectra, parts)
    return rows.take(sequence, axis=0), starts
