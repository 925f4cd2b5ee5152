"""Codecs turn pixels into codes, planes of unsigned words that sort as the pixels do, and back."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from bandmorph.operators.kernels.codes.bits import BitMover, Move, Tables, undoing

# (band, bit) pairs, most significant first. Bit 0 is a band's most significant.
Schedule = tuple[tuple[int, int], ...]


def bit_depth(dtype: DTypeLike) -> int:
    dtype = np.dtype(dtype)
    return 1 if dtype.kind == "b" else 8 * dtype.itemsize


def unsigned_type(dtype: DTypeLike) -> np.dtype:
    return np.dtype(f"u{np.dtype(dtype).itemsize}")


def _flips(bits: np.ndarray, dtype: np.dtype) -> np.ndarray | np.unsignedinteger:
    """The sign bit; for floats, every bit wherever the sign bit of `bits` is set."""
    sign = bits.dtype.type(1 << (bit_depth(dtype) - 1))
    if dtype.kind == "i":
        return sign
    flips = (bits.view(f"i{bits.itemsize}") >> (bit_depth(dtype) - 1)).view(bits.dtype)
    flips |= sign
    return flips


def to_unsigned(pixels: np.ndarray) -> np.ndarray:
    """Unsigned integers in the order of the values. Unsigned input is not copied."""
    bits = pixels.view(unsigned_type(pixels.dtype))
    return bits if pixels.dtype.kind in "ub" else bits ^ _flips(bits, pixels.dtype)


def from_unsigned(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The inverse of `to_unsigned`."""
    dtype = np.dtype(dtype)
    if dtype.kind in "if":
        values = values ^ _flips(~values if dtype.kind == "f" else values, dtype)
    return values.view(dtype)


class Codec(ABC):
    """A total order on pixels of `bands` values of `dtype`, as `planes` words of type `word`.

    Planes compare first plane first. If `mixed`, they compare as if their bits were
    interleaved. If `separate`, each plane is a code of its own. If `moves_nothing`, the planes
    are the bands.
    """

    bands: int
    dtype: np.dtype
    planes: int
    word: np.dtype
    mixed: bool = False
    separate: bool = False
    moves_nothing: bool = False

    @abstractmethod
    def encode(self, pixels: np.ndarray) -> np.ndarray:
        """(band, y, x) pixels to (plane, y, x) codes, which may share their memory."""

    @abstractmethod
    def decode(self, planes: np.ndarray) -> np.ndarray:
        """The pixels of these codes, bit for bit."""

    def decode_into(self, planes: np.ndarray, out: np.ndarray) -> None:
        out[...] = self.decode(planes)

    def working_memory(self, shape: tuple[int, int]) -> int:
        """The bytes that encoding or decoding a block takes, besides its pixels and codes."""
        copies = 0 if self.dtype.kind in "ub" else 2
        return copies * self.bands * self.dtype.itemsize * math.prod(shape)

    def tables(self) -> Tables | None:
        """The tables there and back, or None unless encoding only shuffles bits between bands."""
        return None

    def packed(self) -> "Codec":
        """The same order as true code words: never `mixed`, and as few as possible."""
        return self


class _Bands(Codec):
    """The bands are the planes."""

    moves_nothing = True

    def __init__(self, bands: int, dtype: np.dtype) -> None:
        self.bands = self.planes = bands
        self.dtype, self.word = dtype, unsigned_type(dtype)

    def encode(self, pixels: np.ndarray) -> np.ndarray:
        return to_unsigned(pixels)

    def decode(self, planes: np.ndarray) -> np.ndarray:
        return from_unsigned(planes, self.dtype)


class _Scheduled(_Bands):
    """The bits of the bands, moved to the `places` (plane, bit) that their schedule gives them."""

    def __init__(
        self,
        bands: int,
        dtype: np.dtype,
        schedule: Schedule,
        places: Sequence[tuple[int, int]],
        word: np.dtype,
        mixed: bool = False,
    ) -> None:
        super().__init__(bands, dtype)
        self.word, self.mixed, self._schedule = word, mixed, schedule
        self.planes = 1 + max(plane for plane, _ in places)
        top = bit_depth(dtype) - 1
        self._moves: list[Move] = [
            (band, top - bit, *place) for (band, bit), place in zip(schedule, places, strict=True)
        ]
        self.terms = len({(band, plane, new - old) for band, old, plane, new in self._moves})
        self.moves_nothing = word == unsigned_type(dtype) and all(
            (band, old) == (plane, new) for band, old, plane, new in self._moves
        )

    @functools.cached_property
    def _encoder(self) -> BitMover:
        return BitMover(unsigned_type(self.dtype), self.word, self._moves)

    @functools.cached_property
    def _decoder(self) -> BitMover:
        return BitMover(self.word, unsigned_type(self.dtype), undoing(self._moves))

    def encode(self, pixels: np.ndarray) -> np.ndarray:
        values = super().encode(pixels)
        return values if self.moves_nothing else self._encoder(values)

    def decode(self, planes: np.ndarray) -> np.ndarray:
        return super().decode(planes if self.moves_nothing else self._decoder(planes))

    def decode_into(self, planes: np.ndarray, out: np.ndarray) -> None:
        if self.moves_nothing or self.dtype.kind != "u":
            super().decode_into(planes, out)
        else:
            self._decoder(planes, out)

    def tables(self) -> Tables | None:
        same_shape = (self.planes, self.word) == (self.bands, unsigned_type(self.dtype))
        if self.moves_nothing or not same_shape:
            return None
        return self._encoder.tables[0], self._decoder.tables[0]

    @functools.cached_property
    def _packed(self) -> Codec:
        if self.bands == 1 and self.moves_nothing:
            return self
        total = len(self._schedule)
        size = next((size for size in (8, 16, 32) if total <= size), 64)
        last = (total - 1) // size
        places = [(last - bit // size, bit % size) for bit in reversed(range(total))]
        word = np.dtype(f"u{size // 8}")
        codec = _Scheduled(self.bands, self.dtype, self._schedule, places, word)
        codec.__dict__["_packed"] = codec
        return codec

    def packed(self) -> Codec:
        return self._packed


def _band_by_band(bands: int, depth: int) -> Schedule:
    return tuple((band, bit) for band in range(bands) for bit in range(depth))


def _bit_by_bit(bands: int, depth: int) -> Schedule:
    return tuple((band, bit) for bit in range(depth) for band in range(bands))


@functools.lru_cache(maxsize=64)
def schedule_codec(bands: int, dtype: np.dtype, schedule: Schedule) -> Codec:
    """The order that reads a pixel's bits in the sequence of `schedule`.

    Its planes keep the size of the bands, mixed or not, whichever moves fewer bits: none at
    all for plain bit mixing and for the lexicographic order.
    """
    dtype, depth = np.dtype(dtype), bit_depth(dtype)
    candidates = [
        _Scheduled(
            bands,
            dtype,
            schedule,
            [(plane, depth - 1 - bit) for plane, bit in layout(bands, depth)],
            unsigned_type(dtype),
            mixed=layout is _bit_by_bit and bands > 1,
        )
        for layout in (_bit_by_bit, _band_by_band)
    ]
    return min(candidates, key=lambda codec: (not codec.moves_nothing, codec.terms))


@functools.cache
def bitmix_codec(bands: int, dtype: np.dtype) -> Codec:
    return schedule_codec(bands, dtype, _bit_by_bit(bands, bit_depth(dtype)))


@functools.cache
def lexicographic_codec(bands: int, dtype: np.dtype) -> Codec:
    return schedule_codec(bands, dtype, _band_by_band(bands, bit_depth(dtype)))


@functools.cache
def marginal_codec(bands: int, dtype: np.dtype) -> Codec:
    codec = _Bands(bands, np.dtype(dtype))
    codec.separate = True
    return codec


def true_words(planes: np.ndarray, mixed: bool) -> np.ndarray:
    """Any codec's planes as the fewest words that sort the same way, first word first."""
    scheme = bitmix_codec if mixed else lexicographic_codec
    return scheme(len(planes), planes.dtype).packed().encode(planes)
