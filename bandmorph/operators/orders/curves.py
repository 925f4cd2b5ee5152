"""Space-filling curves that Chanussot & Lambert (1997, 1998) set beside bit mixing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bandmorph.errors import InputError
from bandmorph.operators.orders.banded import LevelOrder, SortKey

if TYPE_CHECKING:
    from bandmorph.operators.codec import Codec


@dataclass(frozen=True, kw_only=True, repr=False)
class HilbertOrder(LevelOrder):
    """Along Hilbert's curve, for any number of bands."""

    name = "hilbert"

    def _build_codec(self, bands: int, dtype: np.dtype) -> Codec:
        from bandmorph.operators.orders.hilbert_codec import HilbertCodec

        if self.is_scaled or self.bands is not None:
            return super()._build_codec(bands, dtype)
        return HilbertCodec(bands, dtype)

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.orders.hilbert_codec import HilbertCodec
        from bandmorph.operators.orders.keyed import codec_key

        return codec_key(HilbertCodec(len(self.chosen(bands)), self.level_type(dtype)), self.levels)


@dataclass(frozen=True, kw_only=True, repr=False)
class PlaneCurveOrder(LevelOrder):
    """Walks the plane of two bands in layers, each in the direction opposite to the last."""

    def _check(self, count: int, dtype: np.dtype) -> None:
        super()._check(count, dtype)
        self._need(count == 2, "2 bands", count)
        level = self.level_type(dtype)
        if level.kind == "f" or level.itemsize > 4:
            raise InputError(
                f"The order {self.name!r} needs integers of up to 32 bits, but got {dtype}. "
                f'Map the values to levels with "{self.name}:stretch=shared".'
            )

    def _layer_and_place(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        raise NotImplementedError

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.codec import bit_depth, to_unsigned

        depth = bit_depth(self.level_type(dtype))

        def compute(pixels: NDArray) -> tuple[NDArray, NDArray]:
            layer, place = self._layer_and_place(*to_unsigned(self.levels(pixels)).astype(np.int64))
            return layer, place * (2 * (layer & 1) - 1) + 2**depth

        return SortKey((depth + 1, depth + 1), compute)


@dataclass(frozen=True, kw_only=True, repr=False)
class ZigzagOrder(PlaneCurveOrder):
    """Along the diagonals, as in JPEG."""

    name = "zigzag"

    def _layer_and_place(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        return x + y, x


@dataclass(frozen=True, kw_only=True, repr=False)
class RegazzoniOrder(PlaneCurveOrder):
    """Along square shells around the origin."""

    name = "regazzoni"

    def _layer_and_place(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        return np.maximum(x, y), x - y
