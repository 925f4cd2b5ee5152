"""Where the pixels of a raster lie, and what they measure on the ground."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

_WEIGHT_BITS = 48  # whole numbers add up to the same in any sequence
_NODES = 8  # of the quadrature across a row


class Ellipsoid(NamedTuple):
    radius: float  # of the equator, in metres
    flattening: float
    radians: float  # in a unit of the CRS

    def scales(self, latitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The metres in a radian, eastward and northward."""
        eccentricity_squared = self.flattening * (2 - self.flattening)
        squeeze = 1 - eccentricity_squared * np.sin(latitudes) ** 2
        normal = self.radius / np.sqrt(squeeze)
        return normal * np.cos(latitudes), normal * (1 - eccentricity_squared) / squeeze


@dataclasses.dataclass(frozen=True)
class Ground:
    """With neither `metres` in a unit of the map nor an `ellipsoid`, sizes are in pixels."""

    shape: tuple[int, int]
    affine: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
    metres: float | None = None
    ellipsoid: Ellipsoid | None = None

    def __post_init__(self) -> None:
        _ = self._sizes  # now, since the sines of another machine may round otherwise

    @property
    def transform(self) -> np.ndarray:
        """The factors of column, row and 1, for x and for y."""
        return np.array(self.affine, float).reshape(2, 3)

    @property
    def _steps(self) -> np.ndarray:
        return np.eye(2) if self.metres is None else self.transform[:, :2] * self.metres

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """A pixel's area, and the lengths of its top and its side: for each row, or for all."""
        if self.ellipsoid is None:
            (a, b), (d, e) = self._steps
            return np.array([[abs(a * e - b * d), math.hypot(a, d), math.hypot(b, e)]])
        (width, _, _), (_, step, top) = self.transform * self.ellipsoid.radians
        edges = np.clip(top + step * np.arange(self.shape[0] + 2), -np.pi / 2, np.pi / 2)
        nodes, shares = np.polynomial.legendre.leggauss(_NODES)
        tops, halves = edges[:-1], np.diff(edges) / 2
        east, north = self.ellipsoid.scales(tops[:, None] + halves[:, None] * (1 + nodes))
        areas, sides = ((each * shares).sum(1) * halves for each in (east * north * width, north))
        return np.abs(np.stack([areas, self.ellipsoid.scales(tops)[0] * width, sides], axis=1))

    @property
    def units(self) -> np.ndarray:
        """What a weight of 1 stands for."""
        if self.ellipsoid is None:
            return self._sizes[0]
        return np.ldexp(1.0, np.frexp(self._sizes.max(axis=0))[1] - _WEIGHT_BITS)

    def weights(self, top: int, rows: int) -> np.ndarray:
        """The sizes of the pixels of these rows and the next, as whole numbers of `units`."""
        if self.ellipsoid is None:
            return np.ones((rows + 1, 3), np.int64)
        return np.rint(self._sizes[top : top + rows + 1] / self.units).astype(np.int64)

    def steps(self, rows: np.ndarray) -> tuple[np.ndarray | float, ...]:
        """How far east a step to the next column and row goes in these rows, then how far north."""
        if self.ellipsoid is None:
            return tuple(self._steps.ravel())
        areas, _, sides = self._sizes[rows].T
        return areas / sides, 0.0, 0.0, sides
