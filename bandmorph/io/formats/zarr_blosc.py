"""Guards Blosc, which trusts the length in a chunk's header and reads past the end of a cut one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from types import EllipsisType

import numcodecs
import numpy as np
import zarr
from numpy.typing import ArrayLike
from zarr.abc.buffer import Buffer
from zarr.abc.codec import BytesBytesCodec, Codec
from zarr.codecs import ShardingCodec

_HEADER_BYTES = 16  # The last four are the chunk's length.


def _require_whole(chunk: bytes | np.ndarray) -> None:
    data = memoryview(chunk.data if isinstance(chunk, np.ndarray) else chunk).cast("B")
    stated = int.from_bytes(data[_HEADER_BYTES - 4 : _HEADER_BYTES], "little")
    if len(data) < max(_HEADER_BYTES, stated):
        raise ValueError("a compressed chunk is cut short")


class _CheckedBlosc(numcodecs.Blosc):
    """Blosc with the check, for format 2."""

    def decode(self, buf: bytes | np.ndarray, out: np.ndarray | None = None) -> bytes | np.ndarray:
        _require_whole(buf)
        return super().decode(buf, out)


class _LengthCheck(BytesBytesCodec):
    """The check for format 3: a codec that follows Blosc, and so decodes before it."""

    is_fixed_size = True

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: object) -> Buffer:
        _require_whole(chunk_data.as_numpy_array())
        return chunk_data

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: object) -> int:
        return input_byte_length


def _with_checks(codecs: Iterable[Codec]) -> Iterator[Codec]:
    for codec in codecs:
        if isinstance(codec, ShardingCodec):
            yield replace(codec, codecs=tuple(_with_checks(codec.codecs)))
            continue
        yield codec
        if codec.to_dict()["name"] in ("blosc", "numcodecs.blosc"):
            yield _LengthCheck()


def guarded(array: zarr.Array) -> zarr.Array:
    """The same Zarr array, with an error for a chunk that is cut short. It is not for pickling."""
    metadata = array.metadata
    if metadata.zarr_format == 3:
        metadata = replace(metadata, codecs=tuple(_with_checks(metadata.codecs)))
    elif isinstance(metadata.compressor, numcodecs.Blosc):
        metadata = replace(metadata, compressor=_CheckedBlosc())
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))


def read_guarded(array: zarr.Array, selection: tuple[slice, ...] | EllipsisType = ...) -> ArrayLike:
    return guarded(array)[selection]
