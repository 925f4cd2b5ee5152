"""What is known of some regions, in a form that adds up exactly, part by part."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.kernels.regions import measuring, tracing
from bandmorph.operators.regions.ground import Ground

_NEIGHBOURS = {
    (1, 0): (measuring.SOUTH, measuring.NORTH),
    (0, 1): (measuring.EAST, measuring.WEST),
    (1, 1): (measuring.SOUTH_EAST, measuring.NORTH_WEST),
    (1, -1): (measuring.SOUTH_WEST, measuring.NORTH_EAST),
}
_ALONG = {-1: np.s_[1:], 0: np.s_[:], 1: np.s_[:-1]}  # the pixels that have such a neighbour


class Tally(NamedTuple):
    """A row for each region, in the sequence of their labels."""

    labels: np.ndarray
    shapes: np.ndarray  # (region, sum)
    bounds: np.ndarray  # (region, x or y, least or greatest)
    sums: np.ndarray  # (band, region, digit)
    ranges: np.ndarray  # (band, region, least or greatest)
    corners: np.ndarray  # of all outlines
    owners: np.ndarray  # the row of each corner

    @classmethod
    def blank(cls, labels: np.ndarray, bands: int, digits: int) -> Tally:
        count, none = len(labels), np.empty(0, np.int64)
        bounds, ranges = np.empty((count, 2, 2)), np.empty((bands, count, 2))
        for each in (bounds, ranges):
            each[..., 0], each[..., 1] = np.inf, -np.inf
        shapes = np.zeros((count, measuring.SHAPE_COLUMNS), np.int64)
        sums = np.zeros((bands, count, digits), np.int64)
        return cls(labels, shapes, bounds, sums, ranges, none, none)

    def sizes(self) -> np.ndarray:
        """The bytes of each region."""
        count, (*rows, corners, owners) = len(self.labels), self
        row = sum(each.nbytes for each in rows) // max(count, 1)
        return row + np.bincount(owners, minlength=count) * (corners.itemsize + owners.itemsize)

    def between(self, first: int, last: int) -> Tally:
        """A copy of the regions with these labels."""
        start, stop = self.labels.searchsorted(first), self.labels.searchsorted(last, "right")
        kept = (self.owners >= start) & (self.owners < stop)
        labels, shapes, bounds = (each[start:stop].copy() for each in self[:3])
        sums, ranges = (each[:, start:stop].copy() for each in (self.sums, self.ranges))
        outlines = self.corners[kept], self.owners[kept] - start
        return Tally(labels, shapes, bounds, sums, ranges, *outlines)


def likeness_of(labels: np.ndarray, diagonals: bool) -> np.ndarray:
    """For each pixel, a bit for each neighbour with the same label."""
    likeness = np.zeros(labels.shape, np.uint8)
    for (down, across), (forward, back) in [*_NEIGHBOURS.items()][: 4 if diagonals else 2]:
        here, there = (_ALONG[down], _ALONG[across]), (_ALONG[-down], _ALONG[-across])
        alike = (labels[here] == labels[there]).view(np.uint8)
        likeness[here] |= alike * np.uint8(forward)
        likeness[there] |= alike * np.uint8(back)
    return likeness


def _runs(labels: np.ndarray, begins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs of the regions, which begin where flagged, and the regions' labels."""
    firsts = np.flatnonzero(begins)
    values = labels.ravel()[firsts]
    kept = np.flatnonzero(values)
    regions, found = pd.factorize(values[kept], sort=True)
    lengths = np.diff(firsts, append=begins.size)
    return np.stack([firsts[kept], lengths[kept], regions], axis=1), found


def _valid_runs(runs: np.ndarray, begins: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The valid parts of runs."""
    flags, begins = valid.ravel(), begins.flatten()
    begins[1:] |= flags[1:] != flags[:-1]
    firsts = np.flatnonzero(begins)
    within = runs[runs[:, 0].searchsorted(firsts, "right") - 1]
    kept = flags[firsts] & (within[:, 0] <= firsts) & (firsts < within[:, 0] + within[:, 1])
    return np.stack([firsts, np.diff(firsts, append=begins.size), within[:, 2]], axis=1)[kept]


def digits_for(dtype: np.dtype) -> tuple[int, int]:
    """How many digits the sum of a band has, and how many the sum of its squares."""
    is_narrow = dtype.kind != "f" and dtype.itemsize <= 2
    return measuring.NARROW_DIGITS if is_narrow else measuring.WIDE_DIGITS


def _measure_bands(tally: Tally, runs: np.ndarray, begins: np.ndarray, image: Block) -> None:
    measure, dtype = measuring.measure_wide, np.dtype(float)
    if digits_for(image.dtype) == measuring.NARROW_DIGITS:
        measure, dtype = measuring.measure_narrow, np.promote_types(image.dtype, np.uint8)  # type: ignore[assignment]
    counted = runs
    for number, band in enumerate(image.pixels):
        if image.valid is not None and number < len(image.valid):
            counted = _valid_runs(runs, begins, image.valid[number])
        values = np.require(band, dtype, ["C", "W"]).ravel()
        measure(counted, values, tally.sums[number], tally.ranges[number])


def tally_of(
    labels: np.ndarray,
    likeness: np.ndarray,
    image: Block | None,
    place: Place,
    ground: Ground,
    outlined: bool,
) -> Tally:
    """The parts of regions that lie in a tile."""
    begins = likeness & measuring.WEST == 0
    begins[:, :: measuring.LONGEST_RUN] = True
    runs, found = _runs(labels, begins)
    bands, dtype = (0, labels.dtype) if image is None else (image.bands, image.dtype)
    tally = Tally.blank(found, bands, 1 + sum(digits_for(dtype)))
    (height, width), likeness = place.shape, likeness.ravel()
    corner, weights = (place.top, place.left, width), ground.weights(place.top, height)
    measuring.measure_shapes(
        runs, likeness, corner, weights, ground.transform, tally.shapes, tally.bounds
    )
    if image is not None and len(runs):
        _measure_bands(tally, runs, begins, image)
    if not outlined:
        return tally
    corners, owners = tracing.find_corners(runs, likeness, corner, place.scene[1])
    return tally._replace(corners=corners, owners=owners)


def merged(parts: Sequence[Tally]) -> Tally:
    first = parts[0]
    if len(parts) == 1:
        return first
    every, labels = pd.factorize(np.concatenate([part.labels for part in parts]), sort=True)
    whole, owners = Tally.blank(labels, len(first.sums), first.sums.shape[2]), []
    ends = np.cumsum([len(part.labels) for part in parts])
    for rows, given in zip(np.split(every, ends[:-1]), parts, strict=True):
        part = Tally(*(np.require(each, None, ["C", "W"]) for each in given))
        measuring.add_shapes(rows, part.shapes, part.bounds, whole.shapes, whole.bounds)
        if len(part.sums):
            measuring.add_bands(rows, part.sums, part.ranges, whole.sums, whole.ranges)
        owners.append(rows[part.owners])
    corners = np.concatenate([part.corners for part in parts])
    return whole._replace(corners=corners, owners=np.concatenate(owners))
