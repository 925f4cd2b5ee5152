"""Outlines, from their corners alone, so that tiles leave no trace in them.

A corner belongs to a pixel of its region. Its number is its place in the scene with each pixel cut
in four, and then its kind. In sorted sequence, corners 2i and 2i + 1 therefore end one edge along a
row, and successive corners in a column end one edge along that. Rings keep their region on the
right, as seen with the first row on top.
"""

import numpy as np

from bandmorph.operators.kernels.regions import measuring as bit
from bandmorph.operators.kernels.support.compiler import Floats, Ints, helper, kernel

# At a saddle, two pixels of a region touch by this corner alone.
_CONVEX, _CONCAVE, _SADDLE = 1, 2, 3
_KIND_BITS = 2
_POLYGON, _MULTIPOLYGON = 3, 6  # in well-known binary


def _kinds() -> Ints:
    """For each likeness, the kinds of a pixel's upper and lower corners, left then right."""
    likeness, kinds = np.arange(256), np.zeros((256, 4), np.uint8)
    diagonals = bit.NORTH_WEST, bit.NORTH_EAST, bit.SOUTH_WEST, bit.SOUTH_EAST
    for corner, diagonal in enumerate(diagonals):
        sides = (bit.NORTH, bit.SOUTH)[corner // 2] | (bit.WEST, bit.EAST)[corner % 2]
        for alike, kind in ((0, _CONVEX), (sides, _CONCAVE), (diagonal, _SADDLE)):
            kinds[likeness & (sides | diagonal) == alike, corner] = kind
    return kinds


_KINDS = _kinds()
_COUNTS = np.count_nonzero(_KINDS, axis=1)


@kernel
def find_corners(
    runs: Ints, likeness: Ints, place: tuple[int, int, int], scene_width: int
) -> tuple[Ints, Ints]:
    """The corners of a tile, and the region of each."""
    (top, left, width), count = place, 0
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 0] + runs[run, 1]):
            count += _COUNTS[likeness[at]]
    corners, owners, count = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for run in range(len(runs)):
        row = runs[run, 0] // width
        for at in range(runs[run, 0], runs[run, 0] + runs[run, 1]):
            for corner in range(4 if _COUNTS[likeness[at]] else 0):
                kind = _KINDS[likeness[at], corner]
                if kind:
                    y, x = 2 * (top + row) + corner // 2, 2 * (left + at - row * width) + corner % 2
                    corners[count] = (y * 2 * scene_width + x) << _KIND_BITS | kind
                    owners[count] = runs[run, 2]
                    count += 1
    return corners, owners


@helper
def _position(corner: int, width: int) -> tuple[int, int]:
    """Its row and column, in halves of a pixel."""
    return divmod(corner >> _KIND_BITS, 2 * width)


@helper
def _number_rings(following: Ints, rings: Ints) -> int:
    """Rings are numbered in the sequence of their first corners."""
    rings[:], count = -1, 0
    for first in range(len(following)):
        at = first
        count += rings[first] < 0
        while rings[at] < 0:
            rings[at], at = count - 1, following[at]
    return count


@helper
def _filled(count: int) -> Ints:
    values = np.empty(count, np.int64)
    values[:] = -1
    return values


@kernel
def link_corners(corners: Ints, width: int) -> tuple[Ints, Ints]:
    """For each sorted corner, the next of its ring, and the other end of its upright edge."""
    following, upright, rings = _filled(len(corners)), _filled(len(corners)), _filled(len(corners))
    waiting = _filled(2 * width + 2)
    for at in range(len(corners)):
        _, x = _position(corners[at], width)
        upper = waiting[x]
        if upper >= 0:
            upright[at], upright[upper] = upper, at
        waiting[x] = at if upper < 0 else -1
    for at in range(len(corners)):
        y, x = _position(corners[at], width)
        is_along_row = (y % 2 == x % 2) != (corners[at] & _SADDLE == _CONCAVE)
        following[at] = at ^ 1 if is_along_row else upright[at]
    # A valid ring never touches itself, so one that passes a saddle twice is cut in two there.
    _number_rings(following, rings)
    for at in range(len(corners)):
        if corners[at] & _SADDLE == _SADDLE:
            y, x = _position(corners[at], width)
            upper = waiting[x + 2 * (x % 2)]
            if y % 2:
                waiting[x + 1] = at
            elif rings[upper] == rings[at]:
                following[at], following[upper] = following[upper], following[at]
    return following, upright


@kernel
def list_rings(corners: Ints, following: Ints, upright: Ints, width: int) -> Ints:
    """For each ring: its first corner, its count of corners, and its polygon's outer ring.

    A hole begins below a run of its polygon, and the run begins at an earlier ring of the same.
    """
    rings, left_edges = _filled(len(corners)), _filled(width)
    listed = np.zeros((_number_rings(following, rings), 3), np.int64)
    seen_y, seen_column, shell = -1, -1, -1  # of the last hole, so that a row is searched once
    for at in range(len(corners)):
        ring, (y, x) = rings[at], _position(corners[at], width)
        listed[ring, 1] += 1
        if listed[ring, 1] == 1:
            if y % 2:
                for column in range(x // 2, seen_column if y == seen_y else -1, -1):
                    upper = left_edges[column]
                    if upper >= 0:
                        first, last = corners[upper], corners[upright[upper]]
                        if _position(first, width)[0] < y <= _position(last, width)[0]:
                            shell = listed[rings[upper], 2]
                            break
                seen_y, seen_column = y, x // 2
            listed[ring, 0], listed[ring, 2] = at, shell if y % 2 else ring
        if x % 2 == 0 and upright[at] > at:
            left_edges[x // 2] = at
    return listed


@kernel
def list_points(
    corners: Ints, following: Ints, rings: Ints, width: int, transform: Floats
) -> Floats:
    """The closed rings on the map, one after the other. Outer ones run anticlockwise there."""
    points, done = np.empty((len(corners) + len(rings), 2)), 0
    is_mirrored = transform[0, 0] * transform[1, 1] < transform[0, 1] * transform[1, 0]
    for ring in range(len(rings)):
        at, count = rings[ring, 0], rings[ring, 1]
        for step in range(count + 1):
            y, x = _position(corners[at], width)
            row, column, at = (y + 1) // 2, (x + 1) // 2, following[at]
            for axis in range(2):
                a, b, c = transform[axis, 0], transform[axis, 1], transform[axis, 2]
                points[done + (count - step if is_mirrored else step), axis] = (
                    a * column + b * row + c
                )
        done += count + 1
    return points


@helper
def _put(out: Ints, at: int, value: int) -> int:
    for byte in range(4):
        out[at + byte] = value >> 8 * byte & 255
    return at + 4


@helper
def _begin(out: Ints, at: int, kind: int, count: int) -> int:
    out[at] = 1  # little-endian
    return _put(out, _put(out, at + 1, kind), count)


@kernel
def as_binary(
    points: Ints, corner_counts: Ints, ring_counts: Ints, polygon_counts: Ints, always_multi: bool
) -> tuple[Ints, Ints]:
    """Well-known binary from the bytes of points, and where each region begins in it."""
    headers = 4 * len(corner_counts) + 9 * (len(ring_counts) + len(polygon_counts))
    out, offsets = np.empty(len(points) + headers, np.uint8), _filled(len(polygon_counts) + 1)
    at = read = ring = polygon = 0
    for region in range(len(polygon_counts)):
        offsets[region] = at
        if always_multi or polygon_counts[region] > 1:
            at = _begin(out, at, _MULTIPOLYGON, polygon_counts[region])
        for _ in range(polygon_counts[region]):
            at = _begin(out, at, _POLYGON, ring_counts[polygon])
            for _ in range(ring_counts[polygon]):
                at, size = _put(out, at, corner_counts[ring] + 1), 16 * (corner_counts[ring] + 1)
                source, target = points[read : read + size], out[at : at + size]
                for byte in range(len(source)):
                    target[byte] = source[byte]
                at, read, ring = at + size, read + size, ring + 1
            polygon += 1
    offsets[-1] = at
    return out[:at], offsets
