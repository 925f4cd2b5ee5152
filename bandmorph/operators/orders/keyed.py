"""The codec of every derived order: a key in front of the pixel's own bits."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.codec import Codec, bit_depth, from_unsigned, to_unsigned, unsigned_type
from bandmorph.operators.kernels.codes.pointwise import single
from bandmorph.operators.kernels.keys.packing import pack, unpack
from bandmorph.operators.orders.banded import SortKey

_BATCH_VALUES = 2**18  # Keys are made in batches, so that their intermediates stay in cache.
_BATCH_COPIES = 6  # as float64, that making a key may hold


def codec_key(codec: Codec, prepare: Callable[[NDArray], NDArray]) -> SortKey:
    """The codes that a bijective `codec` gives to the prepared pixels."""
    codec, total = codec.packed(), codec.bands * bit_depth(codec.dtype)
    widths = (total - 64 * (codec.planes - 1),) + (64,) * (codec.planes - 1)
    return SortKey(widths, lambda pixels: codec.encode(prepare(pixels)[:, None])[:, 0])


class KeyedCodec(Codec):
    """Equal keys are told apart by the bands in `ranked` order, and decoding drops the key."""

    def __init__(self, bands: int, dtype: np.dtype, key: SortKey, ranked: tuple[int, ...]) -> None:
        self.bands, self.dtype, self._key = bands, dtype, key
        depth = bit_depth(dtype)
        self._total = sum(key.widths) + bands * depth
        self.word = np.dtype(np.uint64)
        self.planes = -(-self._total // 64)
        self._positions = depth * np.argsort(ranked[::-1])  # of each band's lowest bit

    def encode(self, pixels: NDArray) -> NDArray:
        height, width = pixels.shape[1:]
        planes = np.empty((self.planes, height * width), self.word)
        with np.errstate(all="ignore"):
            for start, batch in self._batches(pixels):
                self._encode_batch(batch, planes[:, start : start + batch.shape[1]])
        return planes.reshape(self.planes, height, width)

    def working_memory(self, shape: tuple[int, int]) -> int:
        batch = min(self._batch_rows(shape[1]), shape[0]) * shape[1]
        return super().working_memory(shape) + _BATCH_COPIES * 8 * max(self.bands, 4) * batch

    def _batch_rows(self, width: int) -> int:
        return max(1, max(_BATCH_VALUES // max(self.bands, 4), 2048) // max(width, 1))

    def _batches(self, pixels: NDArray) -> Iterator[tuple[int, NDArray]]:
        height, width = pixels.shape[1:]
        rows = self._batch_rows(width)
        for top in range(0, height if width else 0, rows):
            batch = np.require(pixels[:, top : top + rows], requirements=("C", "W"))
            yield top * width, batch.reshape(self.bands, -1)

    def _encode_batch(self, pixels: NDArray, planes: NDArray) -> None:
        pack(single(planes, False), single(to_unsigned(pixels), False), self._positions)
        position = self._total
        for width, field in zip(self._key.widths, self._key.compute(pixels), strict=True):
            position -= width
            plane, shift = self.planes - 1 - position // 64, position % 64
            field = field.astype(np.uint64, copy=False)
            planes[plane] |= field << np.uint64(shift)
            if shift + width > 64:
                planes[plane - 1] |= field >> np.uint64(64 - shift)

    def _unpack(self, planes: NDArray, out: NDArray) -> NDArray:
        unpack(single(out, False), single(planes, False), self._positions, bit_depth(self.dtype))
        return out

    def decode(self, planes: NDArray) -> NDArray:
        values = np.empty((self.bands, *planes.shape[1:]), unsigned_type(self.dtype))
        return from_unsigned(self._unpack(planes, values), self.dtype)

    def decode_into(self, planes: NDArray, out: NDArray) -> None:
        if self.dtype.kind == "u" and out.strides[2] == out.itemsize:
            self._unpack(planes, out)
        else:
            super().decode_into(planes, out)
