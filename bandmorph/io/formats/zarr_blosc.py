"""Guards Blosc, which trusts the lengths in a chunk's header, even past the end of a cut one."""

import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from types import EllipsisType

import numcodecs
import numpy as np
import zarr
from numpy.typing import ArrayLike
from zarr.abc.buffer import Buffer
from zarr.abc.codec import BytesBytesCodec, Codec
from zarr.codecs import ShardingCodec

_HEADER = struct.Struct("<4xI4xI")  # the decoded length, and the stored


def _most_decoded(array: zarr.Array) -> float:
    """A loose bound, since other codecs may widen values, or add an index or a checksum."""
    if array.dtype.kind in "OT":  # text of any length
        return math.inf
    return math.prod(array.shards or array.chunks) * (array.dtype.itemsize + 16) + 2**16


def _require_sound(chunk: bytes | np.ndarray, most_decoded: float) -> None:
    data = memoryview(chunk.data if isinstance(chunk, np.ndarray) else chunk).cast("B")
    decoded, stored = _HEADER.unpack_from(data) if len(data) >= _HEADER.size else (0, math.inf)
    if len(data) < stored:
        raise ValueError("a compressed chunk is cut short")
    if decoded > most_decoded:
        raise ValueError(f"a compressed chunk claims {decoded:,} bytes, more than it can hold")


class _CheckedBlosc(numcodecs.Blosc):
    """Blosc with the check, for format 2."""

    def __init__(self, most_decoded: float) -> None:
        super().__init__()
        self._most_decoded = most_decoded

    def decode(self, buf: bytes | np.ndarray, out: np.ndarray | None = None) -> bytes | np.ndarray:
        _require_sound(buf, self._most_decoded)
        return super().decode(buf, out)


@dataclass(frozen=True)
class _LengthCheck(BytesBytesCodec):
    """The check for format 3: a codec that follows Blosc, and so decodes before it."""

    most_decoded: float
    is_fixed_size = True

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: object) -> Buffer:
        _require_sound(chunk_data.as_numpy_array(), self.most_decoded)
        return chunk_data

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: object) -> int:
        return input_byte_length


def _with_checks(codecs: Iterable[Codec], most_decoded: float) -> Iterator[Codec]:
    for codec in codecs:
        if isinstance(codec, ShardingCodec):
            yield replace(codec, codecs=tuple(_with_checks(codec.codecs, most_decoded)))
            continue
        yield codec
        if codec.to_dict()["name"] in ("blosc", "numcodecs.blosc"):
            yield _LengthCheck(most_decoded)


def guarded(array: zarr.Array) -> zarr.Array:
    """The same Zarr array, with an error for a damaged chunk. It is not for pickling."""
    metadata, most_decoded = array.metadata, _most_decoded(array)
    if metadata.zarr_format == 3:
        metadata = replace(metadata, codecs=tuple(_with_checks(metadata.codecs, most_decoded)))
    elif isinstance(metadata.compressor, numcodecs.Blosc):
        metadata = replace(metadata, compressor=_CheckedBlosc(most_decoded))
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))


def read_guarded(array: zarr.Array, selection: tuple[slice, ...] | EllipsisType = ...) -> ArrayLike:
    return guarded(array)[selection]
