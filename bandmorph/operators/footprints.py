"""Footprints: which neighbours a window holds."""

import difflib
import functools
import html
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from bandmorph.errors import InputError, quoted
from bandmorph.operators import limits

_LENGTH = re.compile(r"(\d++\.?\d*+|\.\d++)(m|km|px)?")
_ANGLE = re.compile(r"-?\d++\.?\d*+(e-\d\d\d?)?")  # with the exponent that a name may have
_METRES = {"m": 1.0, "km": 1000.0}
_SLACK = 1e-9  # keeps "disk:30m" on 10 m pixels at radius 3 despite rounding in the transform

PixelSize: TypeAlias = Callable[[], tuple[float, float]]


class Chord(NamedTuple):
    """A run of pixels along a row, placed relative to the origin."""

    row: int
    column: int
    length: int


@dataclass(frozen=True, repr=False)
class Footprint:
    """A set of offsets from a pixel. Make one with `footprint`."""

    name: str
    _chords: tuple[Chord, ...]

    @functools.cached_property
    def _box(self) -> tuple[int, int, int, int]:
        """The least and greatest row offset, then the least and greatest column offset."""
        return (
            self._chords[0].row,
            self._chords[-1].row,
            min(chord.column for chord in self._chords),
            max(chord.column + chord.length - 1 for chord in self._chords),
        )

    @property
    def reach(self) -> tuple[int, int]:
        """How far the window extends from its origin, in rows and in columns."""
        top, bottom, left, right = self._box
        return max(-top, bottom), max(-left, right)

    @property
    def size(self) -> int:
        """The number of pixels in the window."""
        return sum(chord.length for chord in self._chords)

    @property
    def array(self) -> np.ndarray:
        """The window as a boolean array, with its origin at `shape // 2`."""
        top, bottom, left, right = self._box
        height, width = max(-2 * top, 2 * bottom + 1), max(-2 * left, 2 * right + 1)
        array = np.zeros((height, width), bool)
        for row, column, length in self._chords:
            array[height // 2 + row, width // 2 + column :][:length] = True
        return array

    @property
    def _from_corner(self) -> np.ndarray:
        """Each pixel's row and column within the box."""
        pixels = np.argwhere(self.array)
        return pixels - pixels.min(axis=0)

    @functools.cached_property
    def _holds_origin(self) -> bool:
        return any(row == 0 and column <= 0 < column + n for row, column, n in self._chords)

    @functools.cached_property
    def _reflected(self) -> "Footprint":
        chords = (Chord(-row, 1 - column - n, n) for row, column, n in reversed(self._chords))
        return Footprint(self.name, tuple(chords))

    def _record(self) -> str | list[list[int]]:
        """A JSON value from which `footprint` makes the same window."""
        return self.array.astype(int).tolist() if self.name == "custom" else self.name

    def __repr__(self) -> str:
        height, width = self.array.shape
        return f"<Footprint {self.name}: {self.size} pixels in {height}×{width}>"

    def _repr_html_(self) -> str:
        dy, dx = self.reach
        cells = "".join(f"M{x} {y}h{n}v1h-{n}z" for y, x, n in self._chords)
        lines = [f"M{-dx} {y}H{dx + 1}" for y in range(-dy, dy + 2)]
        lines += [f"M{x} {-dy}V{dy + 1}" for x in range(-dx, dx + 2)]
        grid = "".join(lines) if max(dy, dx) <= 15 else ""
        return (
            f"<div><code>{html.escape(repr(self))}</code><br>"
            f'<svg width="120" height="120" viewBox="{-dx} {-dy} {2 * dx + 1} {2 * dy + 1}">'
            f'<path d="{cells}" fill="#4c78a8"/>'
            f'<path d="{grid}" stroke="#ccc" stroke-width=".05"/>'
            '<circle cx=".5" cy=".5" r=".3" fill="#f58518"/></svg></div>'
        )


FootprintLike: TypeAlias = int | str | Footprint | np.ndarray | Sequence[Sequence[int]]


def _from_array(array: np.ndarray) -> Footprint:
    edges = np.diff(array, axis=1, prepend=False, append=False)
    limits.count_runs(int(np.count_nonzero(edges)) // 2)
    rows, columns = np.nonzero(edges)
    starts, stops = columns[::2], columns[1::2]
    top, left = array.shape[0] // 2, array.shape[1] // 2
    return _from_runs("custom", rows[::2] - top, starts - left, stops - starts)


def _from_runs(name: str, *columns: np.ndarray) -> Footprint:
    return Footprint(name, tuple(map(Chord, *(column.tolist() for column in columns))))


def _checked(side: float) -> int:
    if not 1 <= side <= limits.LARGEST_SIDE + 2 * _SLACK:
        raise ValueError(f"its sides must be from 1 to {limits.LARGEST_SIDE} pixels")
    return int(side)


def _rectangle(height: float, width: float) -> Footprint:
    rows, columns = _checked(height), _checked(width)
    name = f"square:{rows}" if rows == columns else f"rectangle:{rows}x{columns}"
    limits.count_runs(rows)
    top = -(rows // 2)
    return Footprint(name, tuple(Chord(top + y, -(columns // 2), columns) for y in range(rows)))


def disk_slack(down: float, across: float) -> float:
    """The square columns by which a pixel may miss a disk with these radii, and still be in it."""
    # Unequal radii were rounded apart, which must not drop a pixel that lies just on the circle.
    return 1e-6 if down == across else 1e-6 + 1e-7 * across * (1 + across / max(down, 1))


def _by_radius(shape: str, down: float, across: float) -> Footprint:
    """A disk, diamond or cross, with a radius in rows and one in columns."""
    reach = _checked(2 * down + 1 + _SLACK) // 2, _checked(2 * across + 1 + _SLACK) // 2
    limits.count_runs(2 * reach[0] + 1)
    chords = []
    for y in range(-reach[0], reach[0] + 1):
        along = abs(y) / down if y else 0.0
        if shape == "disk":
            half_squared = across**2 * (1 - along**2) + disk_slack(down, across)
            half = math.isqrt(int(half_squared)) if half_squared >= 0 else -1
        elif shape == "diamond":
            half = math.floor(across * (1 - along) + 1e-6)
        else:
            half = math.floor(across * (y == 0) + 1e-6) if along <= 1 + _SLACK else -1
        if half >= 0:
            chords.append(Chord(y, -half, 2 * half + 1))
    return Footprint(f"{shape}:{down:.10g}" if down == across else "custom", tuple(chords))


def _line(length: float, angle: float) -> Footprint:
    """`length` pixels, one for each step along the nearer axis."""
    count = _checked(length)
    up, right = math.sin(math.radians(angle % 180)), math.cos(math.radians(angle % 180))
    slope = np.array([-up, right]) / (right if abs(right) >= abs(up) - _SLACK else -up)
    exact = np.outer(slope, np.arange(count) - count // 2)
    rows, columns = (np.sign(exact) * np.floor(np.abs(exact) + 0.5 + _SLACK)).astype(int)
    sequence = np.lexsort((columns, rows))
    rows, first, lengths = np.unique(rows[sequence], return_index=True, return_counts=True)
    limits.count_runs(len(rows))
    return _from_runs(f"line:{count},{angle:.10g}", rows, columns[sequence][first], lengths)


def in_pixels(text: str, pixel_size: PixelSize, whole: bool = False) -> tuple[float, float]:
    """A length as a number of rows and as a number of columns."""
    match = _LENGTH.fullmatch(text)
    if match is None:
        raise ValueError(f"{quoted(text)} is not a length such as 5 or 30m")
    value = min(float(match[1]), 1e100)  # finite, so that it is refused for its size
    if match[2] not in _METRES:
        if whole and not value.is_integer():
            raise ValueError(f"{quoted(text)} is not a whole number of pixels")
        return value, value
    down, across = (round(value * _METRES[match[2]] / size, 7) for size in pixel_size())
    return (max(1, int(down + 0.5)), max(1, int(across + 0.5))) if whole else (down, across)


def _parse_line(arguments: str, pixel_size: PixelSize) -> Footprint:
    options = {"angle": "0"}
    for default, part in zip(("length", "angle", "extra"), arguments.split(","), strict=False):
        key, _, value = part.rpartition("=")
        options[key or default] = value
    if set(options) != {"length", "angle"} or not _ANGLE.fullmatch(options["angle"]):
        raise ValueError("a line takes a length and an angle in degrees, as in line:9,45")
    if abs(angle := float(options["angle"])) > limits.LARGEST_ANGLE:
        raise ValueError(f"its angle is over the limit of {limits.LARGEST_ANGLE:,} degrees")
    if not options["length"].endswith("m"):
        return _line(in_pixels(options["length"], pixel_size, whole=True)[0], angle)
    down, across = in_pixels(options["length"], pixel_size)
    up, right = down * math.sin(math.radians(angle)), across * math.cos(math.radians(angle))
    on_grid = round(math.degrees(math.atan2(up, right)), 6)
    return _line(max(1, int(max(abs(up), abs(right)) + 0.5)), on_grid)


def _parse(text: str, pixel_size: PixelSize) -> Footprint:
    shape, colon, arguments = re.sub(r"\s", "", text.lower()).replace("×", "x").partition(":")
    if not colon and _LENGTH.match(shape.lstrip("-")):
        shape, arguments = "rectangle" if "x" in shape else "square", shape
    shapes = ("square", "rectangle", "disk", "diamond", "cross", "line")
    if shape not in shapes:
        near = "".join(
            f"did you mean {name}? " for name in difflib.get_close_matches(shape, shapes, 1)
        )
        raise ValueError(f"{near}The shapes are {', '.join(shapes)}")
    if not arguments:
        raise ValueError("it needs a size")
    if shape == "line":
        return _parse_line(arguments, pixel_size)
    if shape == "square":
        return _rectangle(*in_pixels(arguments, pixel_size, whole=True))
    if shape != "rectangle":
        return _by_radius(shape, *in_pixels(arguments, pixel_size))
    sides = [in_pixels(side, pixel_size, whole=True) for side in re.split("[x,]", arguments)]
    if len(sides) != 2:
        raise ValueError("a rectangle takes rows and columns, as in rectangle:3x7")
    return _rectangle(sides[0][0], sides[1][1])


def _no_pixel_size() -> tuple[float, float]:
    raise InputError(
        "A footprint in ground units needs a georeferenced raster. Give its size in pixels."
    )


def as_footprint(spec: FootprintLike, pixel_size: PixelSize = _no_pixel_size) -> Footprint:
    """The footprint of `spec`. Only if needed, `pixel_size` gives (height, width) in metres."""
    if isinstance(spec, Footprint):
        return spec
    if isinstance(spec, str | int | np.integer):
        try:
            return _parse(str(spec), pixel_size)
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"Bad footprint {quoted(spec)}: {error}. Examples: 5, disk:3, rectangle:3x7, "
                "line:9,45."
            ) from None
    try:
        array = np.asarray(spec)
    except ValueError:
        array = np.empty(0)
    if array.size > limits.MOST_CELLS:
        raise InputError(
            f"The footprint has {array.size:,} cells, and the limit is {limits.MOST_CELLS:,}. "
            "Give a smaller one."
        )
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise InputError(
            "A footprint is a whole number, a name such as 'disk:3', or a 2-D array of booleans; "
            f"got {quoted(spec)}."
        )
    if not array.any():
        raise InputError("The footprint is all false. Set at least one of its pixels.")
    return _from_array(array.astype(bool))


def footprint(spec: FootprintLike, *, pixel_size: float | None = None) -> Footprint:
    """Make a footprint, to look at or to pass to an operator.

    Parameters
    ----------
    spec
        An int n (an n×n square), a boolean array, or a name: ``"square:5"``,
        ``"rectangle:3x7"``, ``"disk:5"``, ``"diamond:5"``, ``"cross:5"`` or ``"line:9,45"``.
    pixel_size
        Metres per pixel, for lengths such as ``"disk:30m"``. Operators take it from the raster.

    Examples
    --------
    >>> bm.footprint("disk:1").array.astype(int)
    array([[0, 1, 0],
           [1, 1, 1],
           [0, 1, 0]])
    """
    if pixel_size is None:
        return as_footprint(spec)
    if not pixel_size > 0:
        raise InputError(f"pixel_size must be above 0 metres; got {pixel_size!r}.")
    return as_footprint(spec, lambda: (pixel_size, pixel_size))
