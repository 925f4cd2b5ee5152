"""Reduced orders, which sort by one number made from the bands."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from bandmorph.errors import InputError
from bandmorph.operators.orders.banded import BandedOrder, SortKey
from bandmorph.operators.orders.model import Model, ModelLayout, rounded
from bandmorph.operators.orders.options import Band, band, option, several
from bandmorph.operators.orders.sample import Sample

Floats = NDArray[np.float64]


def principal_axes(deviations: Floats) -> tuple[Floats, Floats]:
    """The variances of centred (band, n) values, descending, and their axes as rows.

    Each axis has its largest loading positive.
    """
    covariance = deviations @ deviations.T / max(deviations.shape[1], 1)
    if not np.isfinite(covariance).all():
        raise InputError("The values are too large to fit an order to. Check the nodata value.")
    variances, vectors = np.linalg.eigh(covariance)
    axes = vectors.T[::-1]
    largest = axes[np.arange(len(axes)), np.abs(axes).round(12).argmax(axis=1)]
    return np.maximum(variances[::-1], 0), axes * np.sign(largest)[:, None]


@dataclass(frozen=True, kw_only=True, repr=False)
class ReducedOrder(BandedOrder):
    def reduce(self, values: Floats) -> Floats:
        """The number to sort by, for each of (band, n) values."""
        raise NotImplementedError

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.kernels.keys.scalars import sortable

        return SortKey((64,), lambda pixels: [sortable(self.reduce(self.values(pixels)))])


@dataclass(frozen=True, kw_only=True, repr=False)
class NormOrder(ReducedOrder):
    """By Euclidean length."""

    name = "norm"

    def reduce(self, values: Floats) -> Floats:
        from bandmorph.operators.kernels.keys.scalars import quadratic

        bands = len(values)
        return quadratic(values, np.zeros(bands), 1.0, np.empty((0, bands)), np.empty(0))

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:

        if self.is_scaled or dtype.kind == "f" or dtype.itemsize > 2:
            return super()._key(bands, dtype)
        # The sum of squares is an exact whole number, which takes fewer bits than its float.
        width = (bands * 4 ** (8 * dtype.itemsize) - 1).bit_length()
        return SortKey((width,), lambda pixels: [self.reduce(self.values(pixels)).astype(np.int64)])


@dataclass(frozen=True, kw_only=True, repr=False)
class NdviOrder(ReducedOrder):
    """By the normalised difference (a − b) / (a + b) of two bands; 0 where their sum is 0."""

    name = "ndvi"
    main_option = "bands"

    bands: tuple[Band, ...] | None = option(("nir", "red"), several(band))

    def _check(self, count: int, dtype: np.dtype) -> None:
        self._need(count == 2, "2 bands, near infrared and then red", count)

    def reduce(self, values: Floats) -> Floats:
        total = values[0] + values[1]
        return np.divide(values[0] - values[1], total, np.zeros_like(total), where=total != 0)


@dataclass(frozen=True, kw_only=True, repr=False)
class PrincipalComponentOrder(ReducedOrder):
    """Along the scene's first principal component."""

    name = "pca"
    model_layout: ClassVar[ModelLayout] = {"mean": ("band",), "axis": ("band",)}

    def _learn(self, sample: Sample) -> Model:
        values = self.values(sample.pixels[:, sample.drawn])
        mean = values.mean(axis=1)
        return Model(mean=rounded(mean), axis=rounded(principal_axes(values - mean[:, None])[1][0]))

    def reduce(self, values: Floats) -> Floats:
        from bandmorph.operators.kernels.keys.scalars import project

        return project(values, self.learnt["mean"], self.learnt["axis"])


@dataclass(frozen=True, kw_only=True, repr=False)
class MahalanobisOrder(ReducedOrder):
    """By distance from the scene's mean. Directions in which it never varies do not count."""

    name = "mahalanobis"
    model_layout: ClassVar[ModelLayout] = {
        "mean": ("band",),
        "axes": ("band", "band"),
        "weights": ("band",),
    }

    def _learn(self, sample: Sample) -> Model:
        values = self.values(sample.pixels[:, sample.drawn])
        mean = values.mean(axis=1)
        # Standardised, so that a band in small units is not mistaken for a constant one.
        spread = np.where(np.ptp(values, axis=1) > 0, values.std(axis=1), np.inf)
        variances, axes = principal_axes((values - mean[:, None]) / spread[:, None])
        weights = np.where(variances > 1e-10, 1 / variances, 0)
        return Model(mean=rounded(mean), axes=rounded(axes / spread), weights=rounded(weights))

    def reduce(self, values: Floats) -> Floats:
        from bandmorph.operators.kernels.keys.scalars import quadratic

        model = self.learnt
        return quadratic(values, model["mean"], 0.0, model["axes"], model["weights"])
