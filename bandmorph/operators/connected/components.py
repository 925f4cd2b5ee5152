"""The components of a tile: its connected sets of equal pixels. And how they meet across tiles."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import GlobalOperator, Place, Record
from bandmorph.operators.expression import Node
from bandmorph.operators.kernels.connected import runs
from bandmorph.operators.kernels.connected.merging import STEPS
from bandmorph.operators.kernels.statistics.tallies import spectra_of
from bandmorph.operators.kernels.support.planes import Planes, aligned_empty, aligned_planes

_LARGEST_TILE = 1 << 30  # pixels; keeps the numbers of runs, and of their contacts, within 32 bits


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ComponentOperator(GlobalOperator):
    """A global operator on the components of an image."""

    source: Node
    connectivity: int

    best_side = 4096  # one tile takes less time than putting several together

    @property
    def _spectrum_bytes(self) -> int:
        return -(-self.source.pixel_bytes // 8) * 8

    @property
    def working_bytes(self) -> int:
        """For noise, in which each pixel is a run and a component."""
        return 48 + self.source.pixel_bytes + 2 * self._spectrum_bytes

    def joining_memory(self, border: int, pixels: int) -> int:
        return (256 + 6 * self._spectrum_bytes) * border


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
        return _named(self.rows, self.columns, len(self.firsts))

    def keeping(self, entries: np.ndarray) -> "Border":
        """With just these entries, which are sorted, and hold the `open` ones."""
        rows, columns = _renumbered(entries, len(self.firsts), self.rows, self.columns)
        return Border(rows, columns, *(column[entries] for column in self[2:]))


def _named(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    flags = np.zeros(count, bool)
    flags[0] = flags[rows] = flags[columns] = True
    return np.flatnonzero(flags)


def _renumbered(kept: np.ndarray, count: int, *lines: np.ndarray) -> list[np.ndarray]:
    entries = np.empty(count, np.int32)
    entries[kept] = np.arange(len(kept))
    return list(map(entries.take, lines))


class Runs(NamedTuple):
    starts: np.ndarray  # in raster order from the tile's corner
    lengths: np.ndarray
    owners: np.ndarray

    def where(self, is_wanted: np.ndarray) -> "Runs":
        """Those whose owners are wanted."""
        chosen = np.flatnonzero(is_wanted.take(self.owners))
        return Runs(*(column.take(chosen) for column in self))


def as_planes(pixels: np.ndarray) -> Planes:
    """Any (band, y, x) array, so that one kernel serves all types of its size."""
    return Planes(pixels.view(f"u{pixels.itemsize}"), lanes=runs.LANES, unroll=len(pixels) == 1)


def _comparable(pixels: np.ndarray) -> np.ndarray:
    """Pixels whose bits are equal where their values are: -0 is 0, and every NaN is the same."""
    if pixels.dtype.kind != "f":
        return pixels
    with np.errstate(invalid="ignore"):
        plain = pixels + 0
    np.copyto(plain, np.nan, where=np.isnan(plain))
    return plain


def _without_scene_edges(rows: np.ndarray, columns: np.ndarray, place: Place) -> None:
    """Nothing lies beyond the scene's edge, so the components along it are not open."""
    corner = place.top, place.left
    for sides, start, size, whole in zip(
        (rows, columns), corner, place.shape, place.scene, strict=True
    ):
        sides[np.array([start == 0, start + size == whole])] = 0


def _compared(pixels: np.ndarray, valid: np.ndarray | None, background: float | None) -> np.ndarray:
    (bands, height, width), dtype = pixels.shape, pixels.dtype
    groups = -(-width // runs.LANES)
    blank = np.full((bands, int(background is not None), runs.LANES), background or 0, dtype)
    ring = aligned_planes(bands, 2, (groups + 1) * runs.LANES, dtype)
    mask = np.empty((1, 0, 0), bool) if valid is None else valid[None]
    planes = _comparable(pixels), mask, blank, ring, np.empty((1, 1, groups * runs.LANES), bool)
    words = np.empty((len(runs.WORDS), height, groups), np.int64)
    runs.compare_pixels(*map(as_planes, planes), words)  # type: ignore[call-arg]
    return words


class Components:
    """Those of one tile, numbered from 1 in raster order. `owners` has each run's number.

    Invalid pixels, and those that are `background` in every band, belong to none.
    """

    def __init__(self, block: Block, connectivity: int, background: float | None = None) -> None:
        self._pixels, (self._height, self.width) = block.pixels, block.shape
        if math.prod(block.shape) >= _LARGEST_TILE:
            raise InputError(
                f"A chunk of {self._height} × {self.width} pixels is too large. Use smaller chunks."
            )
        self.corners = connectivity == 8
        self.words = _compared(block.pixels, block.valid_pixels, background)
        self.rows = np.zeros(self._height + 1, np.int32)
        np.bitwise_count(self.words[runs.STARTS].view(np.uint64)).sum(1).cumsum(out=self.rows[1:])
        self._padded = np.arange(-runs.STROKE, self.rows[-1] + runs.STROKE, dtype=np.int32)
        self.owners = self._padded[runs.STROKE : -runs.STROKE]
        pairs, heads = np.empty((2 * self.width, 2), np.int32), np.empty_like(self.owners)
        runs.link_runs(self.words, self.rows, self.corners, self.owners, pairs)
        self._heads = heads[: runs.number_sets(self.owners, heads)]

    def paint(self, dtype: np.dtype) -> np.ndarray:
        """An image of one band that holds the numbers, and 0."""
        pixels = aligned_empty((1, self._height, self.width), dtype)
        numbers = self._padded.view(np.uint32).astype(dtype, copy=False)[None, None, runs.STROKE :]
        image, numbers = (Planes(each, lanes=runs.STROKE) for each in (pixels, numbers))
        runs.paint_numbers(image, self.words, numbers)
        return pixels

    def counts(self) -> np.ndarray:
        """For each row, how many components begin in it."""
        return np.diff(np.searchsorted(self._heads, self.rows))

    @functools.cached_property
    def runs(self) -> Runs:
        starts, stops = np.empty((2, len(self.owners) + 1), np.int32)
        runs.locate_runs(self.words, self.width, starts, stops)
        stops -= starts
        return Runs(starts[:-1], stops[:-1], self.owners)

    def _owners_at(self, pixels: np.ndarray) -> np.ndarray:
        starts, lengths, owners = self.runs
        if not len(owners):
            return np.zeros(pixels.shape, np.int32)
        run = np.maximum(starts.searchsorted(pixels.astype(np.int32), "right") - 1, 0)
        offsets = pixels - starts[run]
        return np.where((offsets >= 0) & (offsets < lengths[run]), owners[run], 0)

    def border(self, place: Place, only_open: bool = True) -> tuple[Border, np.ndarray]:
        """The tile's border, and the numbers of the components that are its entries."""
        y, x = np.arange(self._height) * self.width, np.arange(self.width)
        rows, columns = (self._owners_at(a[[0, -1], None] + b) for a, b in ((y, x), (x, y)))
        _without_scene_edges(rows, columns, place)
        areas = np.zeros(len(self._heads) + 1, np.int64)
        runs.add_up(areas, self.owners, self.runs.lengths)
        numbers, heads = np.arange(len(areas)), self._heads
        if only_open:
            numbers = _named(rows, columns, len(areas))
            rows, columns = _renumbered(numbers, len(areas), rows, columns)
            areas, heads = areas[numbers], heads[numbers[1:] - 1]
        pixels = np.append(np.int32(0), self.runs.starts.take(heads))
        y = pixels // self.width
        spectra = spectra_of(self._pixels[:, y, pixels - y * self.width])
        firsts = pixels + y * np.int64(place.scene[1] - self.width)
        firsts += place.top * place.scene[1] + place.left
        firsts[0] = -1
        return Border(rows, columns, firsts, areas, spectra), numbers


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
        outer = (np.stack([lines[0, 0], lines[1, -1]]) for lines in (self._rows, self._columns))
        self.border = Border(*outer, firsts, areas[self._picked], spectra[self._picked])  # type: ignore[call-arg]

    def gather(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """A value for each entry, from one for each entry of each part."""
        return np.concatenate(columns)[self._picked]

    def contacts(self, connectivity: int) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of entries that touch across parts, and a number for where they do.

        That is 4 times the number of the later pixel, plus the position of its step in `STEPS`.
        """
        pairs, contacts = [np.empty((0, 2), np.int32)], [np.empty(0, np.int64)]
        for turn, step in enumerate(STEPS):
            for later, earlier, y, x in self._facing(*step):
                if connectivity == 4 and math.prod(step):
                    continue
                is_new = (later != earlier) & (later > 0) & (earlier > 0)
                is_new[1:] &= (later[1:] != later[:-1]) | (earlier[1:] != earlier[:-1])
                pairs.append(np.stack([later[is_new], earlier[is_new]], axis=1))
                contacts.append(4 * self.place.numbers(y, x)[is_new] + turn)
        return np.concatenate(pairs), np.concatenate(contacts)

    def _facing(self, down: int, right: int) -> Iterator[tuple[np.ndarray, ...]]:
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
    """A mosaic in which equal components that touch are one. `roots` has the first of each's."""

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
