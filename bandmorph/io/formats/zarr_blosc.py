"""Guards Blosc, which trusts the length in a chunk's header and reads past the end of a cut one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numcodecs
import zarr
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import ShardingCodec

_HEADER_BYTES = 16  # The last four are the chunk's length.


def _require_whole(chunk: Any) -> None:
    data = memoryview(chunk).cast("B")
    stated = int.from_bytes(data[_HEADER_BYTES - 4 : _HEADER_BYTES], "little")
    if len(data) < max(_HEADER_BYTES, stated):
        raise ValueError("a compressed chunk is cut short")


class _CheckedBlosc(numcodecs.Blosc):
    """For format 2."""

    def decode(self, buf: Any, out: Any = None) -> Any:
        _require_whole(buf)
        return super().decode(buf, out)


class _LengthCheck(BytesBytesCodec):
    """For format 3: a codec that follows Blosc, and so decodes before it."""

    is_fixed_size = True

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        _require_whole(chunk_data.as_numpy_array())
        return chunk_data

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        return input_byte_length


def _with_checks(codecs: Iterable[Any]) -> Iterator[Any]:
    for codec in codecs:
        if isinstance(codec, ShardingCodec):
            yield replace(codec, codecs=tuple(_with_checks(codec.codecs)))
            continue
        yield codec
        if codec.to_dict()["name"] in ("blosc", "numcodecs.blosc"):
            yield _LengthCheck()


def guarded(array: Any) -> Any:
    """The same Zarr array, with an error for a chunk that is cut short. It is not for pickling."""
    metadata = array.metadata
    if metadata.zarr_format == 3:
        metadata = replace(metadata, codecs=tuple(_with_checks(metadata.codecs)))
    elif isinstance(metadata.compressor, numcodecs.Blosc):
        metadata = replace(metadata, compressor=_CheckedBlosc())
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))


def read_guarded(array: Any, selection: Any = ...) -> Any:
    return guarded(array)[selection]
