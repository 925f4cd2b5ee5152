"""What a merge may cost, and pixels in the form in which they are compared."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.kernels.segments import ward

_WIDEST_SHIFT = {4: 100, 8: 1000}  # by the bytes of a float, which must hold the factor


def float_type(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float32)


def row_bytes(bands: int, dtype: np.dtype) -> int:
    return (bands + -bands % ward.LANES) * float_type(dtype).itemsize


def as_rows(pixels: np.ndarray, factors: Sequence[float]) -> np.ndarray:
    """(band, y, x) pixels as a row of floats each, with every band times its factor."""
    dtype, bands = float_type(pixels.dtype), len(pixels)
    stored = {"?": np.uint8, "e": np.float32}.get(pixels.dtype.char, pixels.dtype)
    planes = np.require(pixels, stored, ["C", "W"]).reshape(bands, -1)
    rows = np.empty((planes.shape[1], bands + -bands % ward.LANES), dtype)
    ward.interleave(planes, np.array(factors, dtype), rows)
    return rows


class Rule(NamedTuple):
    """Neighbours may merge for up to `highest_cost`, if one of them is under `min_size`.

    Costs are in a `unit` that is a power of two: it rounds nothing, and keeps them in float32.
    """

    bands: tuple[int, ...]  # those that count
    factors: tuple[float, ...]
    unit: float
    highest_cost: float = math.inf
    min_size: int = ward.ANY_SIZE

    @classmethod
    def of(cls, weights: Sequence[float], dtype: np.dtype, magnitude: float) -> Rule:
        """Without limits, for weighted differences of about this magnitude."""
        widest, heaviest = _WIDEST_SHIFT[float_type(dtype).itemsize], math.frexp(max(weights))[1]
        power = math.frexp(magnitude or max(weights))[1]
        unit = 2.0 ** min(max(power, heaviest - widest), heaviest + widest, 1023)
        bands = tuple(band for band, weight in enumerate(weights) if weight)
        return cls(bands, tuple(weights[band] / unit for band in bands), unit)

    def under(self, scale: float) -> Rule:
        """With costs under `scale`²."""
        side = scale / self.unit
        return self._replace(highest_cost=math.nextafter(side * side, -1))

    def counted(self, pixels: np.ndarray) -> np.ndarray:
        return pixels if len(self.bands) == len(pixels) else pixels[list(self.bands)]
