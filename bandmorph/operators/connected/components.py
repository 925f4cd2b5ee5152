"""The components of a tile: its connected sets of equal pixels."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.borders import Border, entries_on, renumbered
from bandmorph.operators.connected.protocol import GlobalOperator, Place, Record
from bandmorph.operators.expression import Node
from bandmorph.operators.kernels.connected import runs
from bandmorph.operators.kernels.connected.merging import paint_spectra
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


def paint_runs(planes: np.ndarray, patch: Record, top: int, left: int) -> None:
    """Paint a part of a tile. `patch` is the tile's width, `Runs`, and their owners' spectra."""
    (width, starts, lengths, owners, spectra), image = patch, as_planes(planes)
    corner, values = np.array([top, left, *width]), spectra.view(image.array.dtype)
    paint_spectra(image, corner, starts, lengths, owners, values)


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
    flags = np.empty((1, 1, groups * runs.LANES), bool)
    words = np.empty((len(runs.WORDS), height, groups), np.int64)
    runs.compare_pixels(words, *map(as_planes, (_comparable(pixels), mask, blank, ring, flags)))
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
        owners = self._padded.view(np.uint32).astype(dtype, copy=False)[None, None, runs.STROKE :]
        image, numbers = (Planes(each, lanes=runs.STROKE) for each in (pixels, owners))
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
            numbers = entries_on(rows, columns, len(areas))
            rows, columns = renumbered(numbers, len(areas), rows, columns)
            areas, heads = areas[numbers], heads[numbers[1:] - 1]
        pixels = np.append(np.int32(0), self.runs.starts.take(heads))
        y = pixels // self.width
        spectra = spectra_of(self._pixels[:, y, pixels - y * self.width])
        firsts = pixels + y * np.int64(place.scene[1] - self.width)
        firsts += place.top * place.scene[1] + place.left
        firsts[0] = -1
        return Border(rows, columns, firsts, areas, spectra), numbers
