"""Cut a block into small padded sections, laid out flat so that a window is a list of offsets.

Kernels see one working type and return positions; the pixels themselves are only ever copied.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from bandmorph.operators.kernels.selection.samples import Samples, label_by_bits, label_repeats

# Stands in for a float64 array that a kernel will not read.
UNUSED = np.empty((0, 0))

# Infinities, NaN and anything larger count as this far away, so that squares stay finite.
FARTHEST = 2.0**470

# Loops whose length is a multiple of this have no scalar tail.
LANES = 64
LONGEST_STRIP = 4096

_SIGN = np.uint64(1 << 63)
_SAMPLES_PER_SECTION = 1 << 18
_LONGEST_SIDE = 192
_BYTES_PER_VALUE = 56

T = TypeVar("T")


class _kept(Generic[T]):
    """`functools.cached_property`, whose one lock would serialise all threads on Python 3.11."""

    def __init__(self, method: Callable[[Any], T]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> T:
        value = instance.__dict__[self._method.__name__] = self._method(instance)
        return value


@dataclass(frozen=True, eq=False)
class Geometry:
    """The geometry shared by the sections of a block. A window is named by its top left corner."""

    window: np.ndarray
    height: int
    width: int

    @_kept
    def pitch(self) -> int:
        return self.width + self.window.shape[1] - 1

    @property
    def area(self) -> int:
        return (self.height + self.window.shape[0] - 1) * self.pitch

    @property
    def margin(self) -> int:
        """Blank positions before and after a section, so that no shift needs a bounds check."""
        return self.window.shape[0] * self.pitch + self.window.shape[1]

    @property
    def overrun(self) -> int:
        """More blank positions at the end, for the last strip of samples to overrun."""
        return min(self.area, LONGEST_STRIP) + 2 * LANES

    @_kept
    def size(self) -> int:
        return self.area + 2 * self.margin + self.overrun

    @property
    def origin(self) -> int:
        return self.window.shape[0] // 2 * self.pitch + self.window.shape[1] // 2

    @_kept
    def offsets(self) -> np.ndarray:
        rows, columns = np.nonzero(self.window)
        return rows * self.pitch + columns

    @_kept
    def windows(self) -> np.ndarray:
        rows = self.margin + np.arange(self.height) * self.pitch
        return (rows[:, None] + np.arange(self.width)).ravel()


@dataclass(frozen=True, eq=False)
class Section:
    """One part of a block, with the halo that its windows reach."""

    geometry: Geometry
    block: np.ndarray
    valid: np.ndarray | None
    top: int
    left: int

    def flatten(self, planes: np.ndarray) -> np.ndarray:
        """Lay out this section's part of (planes, h, w) as (planes, positions), zero outside."""
        geometry = self.geometry
        flat = np.zeros((len(planes), geometry.size), planes.dtype)
        grid = flat[:, geometry.margin :][:, : geometry.area].reshape(
            len(planes), -1, geometry.pitch
        )
        top = self.top - geometry.window.shape[0] // 2
        left = self.left - geometry.window.shape[1] // 2
        part = planes[:, max(top, 0) : top + grid.shape[1], max(left, 0) : left + geometry.pitch]
        grid[:, max(-top, 0) :, max(-left, 0) :][:, : part.shape[1], : part.shape[2]] = part
        return flat

    @_kept
    def pixels(self) -> np.ndarray:
        return self.flatten(self.block)

    @_kept
    def present(self) -> np.ndarray:
        valid = np.broadcast_to(True, self.block.shape[1:]) if self.valid is None else self.valid
        return self.flatten(valid[None])[0]

    @_kept
    def wanted(self) -> np.ndarray:
        """True at the windows of this section's own valid pixels."""
        geometry = self.geometry
        wanted = np.zeros(geometry.size, bool)
        start, area = geometry.margin, geometry.height * geometry.pitch
        wanted[start : start + area] = self.present[start + geometry.origin :][:area]
        wanted[start : start + area].reshape(-1, geometry.pitch)[:, geometry.width :] = False
        return wanted

    @_kept
    def keys(self) -> np.ndarray:
        """Words that sort as the values do; those of integers also subtract as they do."""
        kind, width = self.pixels.dtype.kind, self.pixels.itemsize
        if kind == "i":
            return self.pixels.astype(np.int64).view(np.uint64) ^ _SIGN
        if kind == "f":
            bits = self.pixels.view(self.pixels.dtype.str.replace("f", "u")).astype(np.uint64)
            bits <<= np.uint64(64 - 8 * width)
            return np.where(bits >= _SIGN, ~bits, bits | _SIGN)
        return self.pixels.astype(np.uint64)

    @_kept
    def values(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            values = self.pixels.astype(np.float64)
        if self.pixels.dtype.kind == "f":
            beyond = ~(np.abs(values) <= FARTHEST)
            values[beyond] = np.where(self.keys[beyond] >= _SIGN, FARTHEST, -FARTHEST)
        return values

    @_kept
    def directions(self) -> np.ndarray:
        """Unit vectors, identical for parallel samples; NaN for zero and absent ones."""
        with np.errstate(invalid="ignore"):
            scaled = self.values / np.where(self.present, np.abs(self.values).max(axis=0), np.nan)
        squares = np.zeros(self.geometry.size)
        for band in scaled:
            squares += band * band
        return scaled / np.sqrt(squares)

    @_kept
    def labels(self) -> np.ndarray:
        """Equal for most nearby equal samples, never for unequal ones; -1 if absent."""
        bits = 8 * self.pixels.itemsize
        if bits * len(self.pixels) > 24:
            return label_repeats(self.keys, self.present)
        return label_by_bits(self.pixels.view(f"u{self.pixels.itemsize}"), bits, self.present)

    @property
    def samples(self) -> Samples:
        integers = self.pixels.dtype.kind != "f"
        values = UNUSED if integers else self.values
        return Samples(self.keys, values, integers, self.present, self.geometry.offsets)


def select(
    pixels: np.ndarray,
    valid: np.ndarray | None,
    window: np.ndarray,
    choose: Callable[[Section], np.ndarray],
) -> np.ndarray:
    """Copy to each pixel the sample at the position that `choose` gives for its window."""
    bands, height, width = pixels.shape
    window = _within_reach(np.asarray(window, bool), height, width)
    if pixels.size == 0 or not window.any():
        return pixels.copy()
    side = _side(window, bands)
    geometry = Geometry(window, _even_share(height, side), _even_share(width, side))
    result = np.empty(pixels.shape, pixels.dtype)
    for top in range(0, height, geometry.height):
        for left in range(0, width, geometry.width):
            section = Section(geometry, pixels, valid, top, left)
            chosen = (
                choose(section) if section.present.any() else geometry.windows + geometry.origin
            )
            part = section.pixels.take(chosen, axis=1).reshape(bands, -1, geometry.width)
            target = result[:, top : top + geometry.height, left : left + geometry.width]
            target[...] = part[:, : height - top, : width - left]
    return result


def largest_geometry(window: np.ndarray, bands: int, shape: tuple[int, int]) -> Geometry:
    """Of the sections of any block up to this shape."""
    window = _within_reach(window, *shape)
    return Geometry(window, *(min(length, _side(window, bands)) for length in shape))


def section_bytes(geometry: Geometry, bands: int) -> int:
    """The most that a section holds, with all its forms of the samples."""
    return geometry.size * (_BYTES_PER_VALUE * (bands + 2) + 32)


def _side(window: np.ndarray, bands: int) -> int:
    side = min(math.isqrt(_SAMPLES_PER_SECTION // bands), _LONGEST_SIDE)
    return max(side, 2 * min(window.shape), 16)


def _even_share(length: int, most: int) -> int:
    return math.ceil(length / math.ceil(length / most))


def _within_reach(window: np.ndarray, height: int, width: int) -> np.ndarray:
    """Drop the rows and columns that never fall on the block; the origin stays at shape // 2."""
    row, column = window.shape[0] // 2, window.shape[1] // 2
    return window[
        max(row - height + 1, 0) : row + height, max(column - width + 1, 0) : column + width
    ]
