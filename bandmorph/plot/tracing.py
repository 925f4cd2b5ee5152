"""Outlines to lie over a scene. They are traced on a grid as fine as the screen, so that their
memory follows the picture and not the number of regions."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from rasterio.transform import Affine

from bandmorph.plot.views import View

_DOTS_PER_PIXEL = 2  # of the panel, which smooths the lines
_LINE, _CASING = (255, 232, 0), (0, 0, 0)  # one shows on dark ground, and the other on bright
_CROWDED = 0.25  # of a panel
# The width of a line and the radius of a point, in dots, and how much they may cover.
_STROKES = ((3, 5, 0.06), (2, 3, _CROWDED), (1, 0, 1))


class Outlines(NamedTuple):
    painted: np.ndarray  # (y, x, 4) bytes, which span the cells of the view
    remark: str


def _widened(dots: np.ndarray, width: int) -> np.ndarray:
    """Each dot as a square."""
    for _ in range(2):
        wide = np.pad(dots, ((width // 2, width // 2), (0, 0)))
        dots = np.any([wide[-at - len(dots) :][: len(dots)] for at in range(width)], axis=0).T
    return dots


def _disks(dots: np.ndarray, radius: int) -> np.ndarray:
    wide, disks = np.pad(dots, radius), np.zeros_like(dots)
    for row, column in np.ndindex(2 * radius + 1, 2 * radius + 1) if dots.any() else ():
        if math.hypot(row - radius, column - radius) < radius + 0.5:
            disks |= wide[row : row + dots.shape[0], column : column + dots.shape[1]]
    return disks


class Tracing:
    """Dots over the cells of a view, which lines and points set."""

    def __init__(self, view: View) -> None:
        self._zoom = max(1, round(_DOTS_PER_PIXEL * view.frame.side / max(view.cells)))
        self._lines = np.zeros([self._zoom * count for count in view.cells], bool)
        self._points = np.zeros_like(self._lines)
        height, width = view.array.shape[-2:]
        self._cuts = np.not_equal(view.window, (0, height, 0, width))  # the sides of a crop
        corner = Affine.translation(view.window.left, view.window.top)
        self.from_map = ~(view.to_map @ corner @ Affine.scale(view.step / self._zoom))

    def add_borders(self, regions: np.ndarray) -> None:
        """Trace between cells of different numbers. Beyond the image lies 0."""
        zoom, wide = self._zoom, np.pad(regions, 1, "edge")
        for rim, is_cut in zip((wide[0], wide[-1], wide.T[0], wide.T[-1]), self._cuts, strict=True):
            rim *= is_cut
        for dots, cells in ((self._lines, wide), (self._lines.T, wide.T)):
            borders = (cells[1:, 1:-1] != cells[:-1, 1:-1]).repeat(zoom, axis=1)
            dots[::zoom] |= borders[:-1]
            dots[-1] |= borders[-1]

    def _set(self, dots: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Set the dots at (2, n) columns and rows, and tell which of those are in view."""
        size = np.array(dots.shape)[::-1, None]
        inside = ((places > -0.5) & (places < size + 0.5)).all(axis=0)
        # Pixel edges lie between dots, and rounding errors must not scatter them to both sides.
        columns, rows = np.minimum(places[:, inside] + 0.01, size - 1).astype(np.intp)
        dots[rows, columns] = True
        return inside

    def add_points(self, places: np.ndarray) -> np.ndarray:
        return self._set(self._points, places)

    def add_segments(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Trace between (2, n) columns and rows, and tell which segments are in view."""
        with np.errstate(invalid="ignore"):
            lengths = np.abs(ends - starts).max(axis=0)
        # A longer one was torn by its projection.
        counts = np.where(lengths < max(self._lines.shape), lengths + 2, 0).astype(np.intp)
        seen = np.zeros(counts.size, bool)
        for part in _parts(counts):
            segment = part.repeat(counts[part])
            first = (counts[part].cumsum() - counts[part]).repeat(counts[part])
            share = (np.arange(segment.size) - first) / (counts[segment] - 1)
            places = starts[:, segment] + share * (ends[:, segment] - starts[:, segment])
            seen[segment[self._set(self._lines, places)]] = True
        return seen

    def outlines(self, what: str) -> Outlines:
        """All that was traced. `what` names it for the caption, and is empty if it is nothing."""
        for width, radius, most in _STROKES:  # the boldest that leaves the scene in sight
            line = _widened(self._lines, width) | _disks(self._points, radius)
            if line.mean() <= most:
                break
        opacity = max(_CROWDED / max(line.mean(), _CROWDED), 0.5)
        painted = np.zeros((*line.shape, 4), np.uint8)
        painted[_widened(line, 3)] = *_CASING, 75 * width * opacity
        painted[line] = *_LINE, 255 * opacity
        return Outlines(painted, f"{what} in yellow" if what else "nothing to outline")


def _parts(counts: np.ndarray, most: int = 1 << 18) -> Iterable[np.ndarray]:
    """Runs of positions whose counts add up to about `most`."""
    cuts = np.searchsorted(counts.cumsum(), np.arange(most, counts.sum(), most))
    return np.split(np.arange(counts.size), cuts)
