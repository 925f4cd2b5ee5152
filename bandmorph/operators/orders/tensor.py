"""The baselines on eigenvalues and angles of Chevallier & Angulo (2014)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.orders.banded import BandedOrder, SortKey
from bandmorph.operators.orders.metrics import TENSOR_BANDS
from bandmorph.operators.orders.model import Model, ModelLayout, rounded
from bandmorph.operators.orders.sample import Sample


@dataclass(frozen=True, kw_only=True, repr=False)
class EigenLexicographicOrder(BandedOrder):
    """By the three eigenvalues, descending, then by three rotation angles."""

    name = "lex2"

    def _check(self, count: int, dtype: np.dtype) -> None:
        self._need(count == 6, TENSOR_BANDS, count)

    def _coordinates(self, pixels: NDArray) -> NDArray[np.float64]:
        from bandmorph.operators.kernels.keys.tensors import shapes_and_angles

        return shapes_and_angles(self.values(pixels))

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.kernels.keys.scalars import sortable

        return SortKey((64,) * 6, lambda pixels: map(sortable, self._coordinates(pixels)))


@dataclass(frozen=True, kw_only=True, repr=False)
class EigenBitmixOrder(EigenLexicographicOrder):
    """Bit mixing of the same six numbers, each scaled to 8 bits over its range in the scene."""

    name = "bmix2"
    model_layout: ClassVar[ModelLayout] = {"offset": ("band",), "stretch": ("band",)}

    def _learn(self, sample: Sample) -> Model:
        coordinates = self._coordinates(sample.pixels[:, sample.drawn])
        low, span = coordinates.min(axis=1), np.ptp(coordinates, axis=1)
        return Model(offset=rounded(low), stretch=rounded(256 / np.where(span > 0, span, 1)))

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.codec import bitmix_codec
        from bandmorph.operators.kernels.keys.scalars import quantise
        from bandmorph.operators.orders.keyed import codec_key

        def levels(pixels: NDArray) -> NDArray[np.uint8]:
            out, model = np.empty((6, pixels.shape[1]), np.uint8), self.learnt
            quantise(self._coordinates(pixels), model["offset"], model["stretch"], 255.0, out)
            return out

        return codec_key(bitmix_codec(6, np.dtype(np.uint8)), levels)
