"""Codes that are positions on Hilbert's curve."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.codec import Codec, bit_depth, bitmix_codec, from_unsigned, to_unsigned
from bandmorph.operators.kernels.codes.hilbert import off_curve, onto_curve


class HilbertCodec(Codec):
    """Bit mixing, after a transform that turns and reflects each cube of values."""

    def __init__(self, bands: int, dtype: np.dtype, *, packed: bool = False) -> None:
        self.bands, self.dtype = bands, dtype
        mixer = bitmix_codec(bands, dtype if dtype.kind == "b" else np.dtype(f"u{dtype.itemsize}"))
        self._mixer = mixer.packed() if packed else mixer
        self.planes, self.word, self.mixed = self._mixer.planes, self._mixer.word, self._mixer.mixed

    def _transform(self, pixels: NDArray, kernel: Callable[[NDArray, int], None]) -> NDArray:
        values = np.array(to_unsigned(pixels), order="C")
        kernel(values.reshape(self.bands, -1), bit_depth(self.dtype))
        return values

    def encode(self, pixels: NDArray) -> NDArray:
        return self._mixer.encode(self._transform(pixels, onto_curve).view(self._mixer.dtype))

    def decode(self, planes: NDArray) -> NDArray:
        return from_unsigned(self._transform(self._mixer.decode(planes), off_curve), self.dtype)

    def working_memory(self, shape: tuple[int, int]) -> int:
        return super().working_memory(shape) + self.bands * self.dtype.itemsize * math.prod(shape)

    def packed(self) -> Codec:
        return HilbertCodec(self.bands, self.dtype, packed=True)
