"""Distances between pixels. Each maps pixels to points in Euclidean space or in the half-plane."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bandmorph.errors import InputError

Floats = NDArray[np.float64]
TENSOR_BANDS = "the 6 bands of a symmetric matrix (A11, A12, A13, A22, A23, A33)"
# An entry off the diagonal stands twice in its matrix.
_TENSOR_WEIGHTS = np.sqrt([1.0, 2, 2, 1, 2, 1])[:, None]


@dataclass(frozen=True)
class Metric:
    """Points are (feature, n) arrays, with as many features as bands."""

    #: How many bands it needs, if it minds, and those bands in words.
    bands: int | None = None
    needs: str = ""
    domain: str = "finite values"
    hyperbolic: bool = False

    def points(self, values: Floats) -> Floats:
        """The points of (band, n) values; not finite for a value outside the domain."""
        return values

    def values(self, points: Floats) -> Floats:
        """The inverse of `points`."""
        return points

    def centroid(self, points: Floats) -> Floats:
        return points.mean(axis=1)

    def nearest(self, points: Floats, targets: Floats) -> tuple[NDArray[np.intp], Floats]:
        """For each point, the nearest of the (feature, k) targets, and its distance."""
        from bandmorph.operators.kernels.keys.nearest import nearest

        return nearest(np.ascontiguousarray(points), targets.T.copy(), self.hyperbolic)

    def distances(self, points: Floats) -> Floats:
        return np.array([self.nearest(points, point[:, None])[1] for point in points.T])

    def usable(self, points: Floats) -> NDArray[np.bool_]:
        """Which points lie in the domain. Most must, or the bands are not what they should be."""
        usable = (points.max(axis=0) < 1e150) & (points.min(axis=0) > -1e150)
        if 2 * usable.sum() < usable.size:
            raise InputError(
                f"The metric needs {self.domain}, and most pixels are not. "
                f"Check the nodata value{self.needs and ', and that the image has '}{self.needs}."
            )
        return usable


class _Frobenius(Metric):
    def points(self, values: Floats) -> Floats:
        return values * _TENSOR_WEIGHTS

    def values(self, points: Floats) -> Floats:
        return points / _TENSOR_WEIGHTS


class _LogEuclidean(Metric):
    def points(self, values: Floats) -> Floats:
        from bandmorph.operators.kernels.keys.tensors import logarithms

        return logarithms(values) * _TENSOR_WEIGHTS

    def values(self, points: Floats) -> Floats:
        matrices = (points / _TENSOR_WEIGHTS).T[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
        logs, vectors = np.linalg.eigh(matrices)
        return ((vectors * np.exp(logs)[:, None]) @ vectors.mT)[:, *np.triu_indices(3)].T


class _Fisher(Metric):
    """Gaussians (μ, σ) are the points (μ/√2, σ) of the Poincaré half-plane."""

    def points(self, values: Floats) -> Floats:
        return np.stack([values[0] / math.sqrt(2), np.where(values[1] > 0, values[1], np.nan)])

    def values(self, points: Floats) -> Floats:
        return np.stack([points[0] * math.sqrt(2), points[1]])

    def centroid(self, points: Floats) -> Floats:
        """Gal'perin's centroid."""
        across, height = points
        middle = np.average(across, weights=1 / height)
        spread = np.average(height**2 + (across - middle) ** 2, weights=1 / height)
        return np.array([middle, math.sqrt(spread)])


METRICS = {
    "euclidean": Metric(),
    "frobenius": _Frobenius(6, TENSOR_BANDS),
    "log-euclidean": _LogEuclidean(6, TENSOR_BANDS, "positive definite matrices"),
    "fisher": _Fisher(
        2, "2 bands (mean and standard deviation)", "positive standard deviations", hyperbolic=True
    ),
}
