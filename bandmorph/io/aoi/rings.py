"""The outlines of polygons, in flat arrays, so that many cost no more than one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Rings:
    """Closed rings. Those of one polygon follow each other, its shell first."""

    points: np.ndarray  # (point, xy)
    sizes: np.ndarray  # the number of points in each ring
    polygons: np.ndarray  # the number of each ring's polygon, which never falls

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def ends(self) -> np.ndarray:
        """The last point of each ring, which repeats its first."""
        return np.cumsum(self.sizes) - 1

    @property
    def steps(self) -> np.ndarray:
        """From each point to the next of its ring."""
        steps = np.diff(self.points, axis=0, append=self.points[-1:])
        steps[self.ends] = 0
        return steps

    @property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest (x, y) of each ring."""
        return self.by_ring(np.minimum, self.points), self.by_ring(np.maximum, self.points)

    def by_ring(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        return combine.reduceat(values, self.starts)

    def by_point(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.sizes, axis=0)

    def at(self, points: np.ndarray) -> "Rings":
        return replace(self, points=points)

    def only(self, kept: np.ndarray) -> "Rings":
        return Rings(self.points[self.by_point(kept)], self.sizes[kept], self.polygons[kept])

    def meeting(self, low: np.ndarray, high: np.ndarray) -> "Rings":
        """The rings whose boxes overlap this one. No other decides what in it is inside."""
        least, greatest = self.boxes
        return self.only(np.logical_and.reduce((least < high) & (greatest > low), axis=1))

    def divided(self, pieces: np.ndarray) -> "Rings":
        """With the edge that starts at each point cut into so many equal pieces."""
        edge, piece = enumerated(pieces)
        points = self.points[edge] + self.steps[edge] * (piece / pieces[edge])[:, None]
        return Rings(points, self.by_ring(np.add, pieces), self.polygons)


def joined(parts: Sequence[Rings]) -> Rings:
    """The polygons of all the parts."""
    count = max(part.polygons.max(initial=0) for part in parts) + 1
    return Rings(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.sizes for part in parts]),
        np.concatenate([part.polygons + at * count for at, part in enumerate(parts)]),
    )


def enumerated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in that group."""
    group = np.repeat(np.arange(counts.size), counts)
    return group, np.arange(group.size) - (np.cumsum(counts) - counts)[group]
