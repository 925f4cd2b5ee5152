"""Borders: the components along the sides of a rectangle, and how those of neighbours meet."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bandmorph.operators.connected.protocol import Place, Record
from bandmorph.operators.kernels.connected import runs
from bandmorph.operators.kernels.connected.merging import STEPS


class Border(NamedTuple):
    """The components that the rest of the scene may touch, with which every seam here begins.

    Entry 0 stands for no component. `rows` and `columns` hold an entry for each pixel.
    """

    rows: np.ndarray  # the first and the last
    columns: np.ndarray
    firsts: np.ndarray  # the number of a component's first pixel, by which it is known
    areas: np.ndarray
    spectra: np.ndarray

    @classmethod
    def of(cls, seam: Record) -> "Border":
        return cls(*seam[: len(cls._fields)])

    def open(self) -> np.ndarray:
        """Entry 0, and those that lie on the border."""
        return entries_on(self.rows, self.columns, len(self.firsts))

    def keeping(self, entries: np.ndarray) -> "Border":
        """With just these entries, which are sorted, and hold the `open` ones."""
        rows, columns = renumbered(entries, len(self.firsts), self.rows, self.columns)
        return Border(rows, columns, *(column[entries] for column in self[2:]))


def entries_on(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """Of `count` entries, 0 and those on these lines."""
    flags = np.zeros(count, bool)
    flags[0] = flags[rows] = flags[columns] = True
    return np.flatnonzero(flags)


def renumbered(kept: np.ndarray, count: int, *lines: np.ndarray) -> list[np.ndarray]:
    """The lines, once only the `kept` of `count` entries are left."""
    entries = np.empty(count, np.int32)
    entries[kept] = np.arange(len(kept))
    return list(map(entries.take, lines))


class Mosaic:
    """The borders of a rectangle's parts, side by side.

    `border` is the rectangle's own, with all their entries, sorted by first pixel. `entries` says
    for each part where its own went. Parts that know the same first pixel share that entry.
    """

    def __init__(self, seams: Sequence[Record], place: Place) -> None:
        parts, self.place = list(map(Border.of, seams)), place
        firsts, areas, spectra = map(np.concatenate, zip(*(p[2:] for p in parts), strict=True))
        firsts, self._picked, entries = np.unique(firsts, return_index=True, return_inverse=True)
        stops = np.cumsum([len(part.firsts) for part in parts])
        self.entries = np.split(entries.astype(np.int32), stops[:-1])
        edges = list(itertools.accumulate((part.rows.shape[1] for part in parts), initial=0))
        self.across = across = edges.index(place.shape[1])
        self.lefts = np.array(edges[:across])
        self._tops = np.cumsum([0, *(part.columns.shape[1] for part in parts[:-across:across])])
        rows = [own[part.rows] for own, part in zip(self.entries, parts, strict=True)]
        columns = [own[part.columns] for own, part in zip(self.entries, parts, strict=True)]
        # The first and last line of each row of parts, and of each column of them.
        self._rows = np.concatenate(rows, axis=1).reshape(2, -1, place.shape[1])
        self._columns = np.stack([np.hstack(columns[n::across]) for n in range(across)], axis=1)
        ends = [0, 1], [0, -1]
        self.border = Border(
            self._rows[ends],
            self._columns[ends],
            firsts,
            areas[self._picked],
            spectra[self._picked],
        )

    def gather(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """A value for each entry, from one for each entry of each part."""
        return np.concatenate(columns)[self._picked]

    def contacts(self, connectivity: int) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of entries that touch across parts, and a number for where they do.

        That is 4 times the number of the later pixel, plus the position of its step in `STEPS`.
        """
        pairs, contacts = [np.empty((0, 2), np.int32)], [np.empty(0, np.int64)]
        for turn, step in enumerate(STEPS):
            if connectivity == 4 and all(step):
                continue
            for later, earlier, y, x in self._facing(*step):
                is_new = (later != earlier) & (later > 0) & (earlier > 0)
                is_new[1:] &= (later[1:] != later[:-1]) | (earlier[1:] != earlier[:-1])
                pairs.append(np.stack([later[is_new], earlier[is_new]], axis=1))
                contacts.append(4 * self.place.numbers(y, x)[is_new] + turn)
        return np.concatenate(pairs), np.concatenate(contacts)

    def _facing(self, down: int, right: int) -> Iterator[tuple[Any, ...]]:
        """For each cut that this step crosses: the entries at its ends, and where it begins."""
        height, width = self.place.shape
        x = np.arange(max(-right, 0), width - max(right, 0))
        for n, top in enumerate(self._tops[1:] if down else ()):
            yield self._rows[0, n + 1][x], self._rows[1, n][x + right], top, x
        y = np.arange(-down, height)
        for n, left in enumerate(self.lefts[1:] if right else ()):
            sides = (self._columns[0, n + 1], self._columns[1, n])[::-right]
            yield sides[0][y], sides[1][y + down], y, left - (right > 0)


class Joined(Mosaic):
    """A mosaic in which equal components that touch are one. `roots` has their first entry."""

    def __init__(self, seams: Sequence[Record], place: Place, connectivity: int) -> None:
        super().__init__(seams, place)
        pairs, _ = self.contacts(connectivity)
        rows, columns, firsts, areas, spectra = self.border
        self.roots = np.arange(len(firsts), dtype=np.int32)
        runs.unite_pairs(self.roots, pairs[(spectra[pairs[:, 0]] == spectra[pairs[:, 1]]).all(1)])
        totals = np.zeros_like(areas)
        np.add.at(totals, self.roots, areas)
        self.border = Border(self.roots[rows], self.roots[columns], firsts, totals, spectra)

    @functools.cached_property
    def open(self) -> np.ndarray:
        return self.border.open()
