"""Profiles: what an image loses to ever larger openings and closings."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from bandmorph.api import checks
from bandmorph.api.declaration import (
    ConnectedOptions,
    GreyOptions,
    ImageT,
    ReconstructionOptions,
    operator,
)
from bandmorph.errors import InputError
from bandmorph.operators import limits
from bandmorph.operators.areas import AreaLike
from bandmorph.operators.expression import Mapped, Node
from bandmorph.operators.footprints import Footprint, FootprintLike
from bandmorph.operators.local import pixelwise, profiles
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived

if TYPE_CHECKING:
    from bandmorph.io.metadata.bands import Band

_LENGTHS = (2, 7, 12, 17, 22, 27, 32, 37, 42, 47, 52)


def _check_rising(name: str, sizes: Sequence[int], labels: Sequence[object]) -> None:
    if len(set(labels)) < len(labels) or any(a > b for a, b in pairwise(sizes)):
        listed = textwrap.shorten(", ".join(map(str, labels)), 200)
        raise InputError(f"{name} must run from small to large, each once; got {listed}.")


def _label(spec: FootprintLike, position: int) -> str:
    """A size as part of a band's name: 5, disk3 or line9_45."""
    if isinstance(spec, Footprint) and spec.name != "custom":
        spec = spec.name
    if not isinstance(spec, str | int | np.integer):
        return f"custom{position}"
    return re.sub(r"[^\w.-]+", "_", re.sub(r"[:\s]", "", str(spec).lower()))


def _for_each_band(call: OperatorCall, *stems: str) -> list[str]:
    if call.bands == 1:
        return list(stems)
    names: Sequence[Any] = call.band_names
    if not all(names) or len(set(names)) < len(names):
        names = range(1, call.bands + 1)
    return [f"{stem}_{name}" for stem in stems for name in names]


def _summary_bands(call: OperatorCall, by_band: bool, nodata: float | None) -> list[Band] | None:
    """A scale is a count, a salience a difference, and a level a value."""
    if call.image.array is None:
        return None
    from bandmorph.io.metadata.bands import Band, bands_of

    levels = [replace(band, color="undefined") for band in bands_of(call.image.array)]
    steps = [replace(band, offset=0.0) for band in levels]
    names = _for_each_band(call, "scale", "salience")
    if not by_band:
        alike = len({(band.scale, band.units) for band in steps}) == 1
        names, steps = ["scale", "salience"], [steps[0] if alike else Band(0)]
    bands = [Band(0)] * len(steps) + steps + levels
    names += _for_each_band(call, "level")
    return [replace(b, name=name, nodata=nodata) for b, name in zip(bands, names, strict=True)]


def _summary(call: OperatorCall[ImageT], levels: tuple[Node, ...]) -> ImageT:
    by_band = call.bands == 1 or call.order.is_marginal
    dtype = profiles.summary_type(call.dtype, by_band)
    function = profiles.summary_by_band if by_band else profiles.summary_of_vectors
    count = 3 * call.bands if by_band else 2 + call.bands
    bands = _summary_bands(call, by_band, pixelwise.difference_nodata(dtype))
    return call.result(Mapped(function, levels, changes=(count, dtype)), Derived(bands=bands))


def _profile(
    call: OperatorCall[ImageT],
    opening: Callable[[Node, Any, bool], Node],
    sizes: dict[str, Any],
    kind: str,
) -> ImageT:
    """`sizes` holds each size under its label."""
    count = call.bands * (2 * len(sizes) + 1)
    if kind != "summary" and count > limits.MOST_RESULT_BANDS:
        raise InputError(
            f"The profile would have {count:,} bands, and the limit is "
            f"{limits.MOST_RESULT_BANDS:,}. Give fewer sizes or bands, or ask for its summary."
        )
    above, below = ([opening(call.node, n, dual) for n in sizes.values()] for dual in (True, False))
    levels = (*above[::-1], call.node, *below)
    closings, openings = [f"closing_{n}" for n in sizes][::-1], [f"opening_{n}" for n in sizes]
    if kind == "summary":
        return _summary(call, levels)
    if kind == "stack":
        names = _for_each_band(call, *closings, "image", *openings)
        node = Mapped(profiles.stack, levels, changes=(len(names), call.dtype))
        nodata = list(call.nodata) * len(levels)
        return call.result(node, Derived(nodata, names, keep_scale=True, keep_offset=True))
    names = _for_each_band(call, *(f"d_{stem}" for stem in closings + openings))
    dtype = pixelwise.difference_type(call.dtype)
    node = Mapped(profiles.differential, levels, changes=(len(names), dtype))
    return call.result(node, Derived(pixelwise.difference_nodata(dtype), names, keep_scale=True))


def _kind(kind: str) -> str:
    return checks.choice("kind", kind, ("stack", "differential", "summary"))


@operator("--sizes disk:2,disk:4,disk:8 --kind differential")
def profile(
    image: ImageT,
    sizes: Sequence[FootprintLike] = (3, 5, 7, 9),
    *,
    kind: Literal["stack", "differential", "summary"] = "stack",
    **options: Unpack[ReconstructionOptions],
) -> ImageT:
    """Describe each pixel by its closings and openings by reconstruction, size by size.

    The result has named bands, such as "opening_5" or "opening_5_red".

    Parameters
    ----------
    sizes
        The footprints, from small to large. An int n is an n×n square.
    kind
        "stack" runs from the largest closing, through the image, to the largest opening.
        "differential" is each of those less the next, in a wider signed type. "summary" gives the
        highest step of all: its scale (k at the k-th opening, -k at a closing, 0 if neither is
        higher), its salience or height, and the level that it leads to.

    Notes
    -----
    - With sizes=(3, 5), the stack's bands are closing_5, closing_3, image, opening_3 and opening_5.
      The differential's are d_closing_5, d_closing_3, d_opening_3 and d_opening_5. All sizes share
      one read.
    - The summary follows Pesaresi, Ouzounis and Gueguen (JRC report 70542), whose conventions vary
      between programs. Here a vector's salience is its Euclidean length, in float64. The smaller
      size wins a tie. A tie between an opening and a closing gives the scale 0, as in Orfeo
      Toolbox, and the level is then the image's own pixel.

    Examples
    --------
    >>> image = np.array([[1, 1, 1, 4, 9, 4, 1, 1, 1]], np.uint8)
    >>> bm.profile(image, (3, 5))[:, 0, 4]
    array([9, 9, 9, 4, 1], dtype=uint8)
    >>> bm.profile(image, (3, 5), kind="summary")[:, 0, 4]
    array([1, 5, 4], dtype=int16)
    """
    call, chosen, specs = OperatorCall(image, options), _kind(kind), checks.several("sizes", sizes)
    windows = [call.footprint(spec) for spec in specs]
    labels = [_label(spec, position) for position, spec in enumerate(specs, 1)]
    _check_rising("sizes", [window.size for window in windows], labels)
    labelled = dict(zip(labels, windows, strict=True))
    return _profile(call, call.lattice.opening_by_reconstruction, labelled, chosen)


@operator("--areas 100,1000,10000")
def area_profile(
    image: ImageT,
    areas: Sequence[AreaLike] = (100, 500, 1000, 5000),
    *,
    kind: Literal["stack", "differential", "summary"] = "stack",
    **options: Unpack[ConnectedOptions],
) -> ImageT:
    """Describe each pixel by its area closings and openings: the attribute profile by area.

    Parameters
    ----------
    areas
        From small to large: in pixels, or as in "0.5ha", "500m2" or "2km2".
    kind
        The stack of filtered images, their differences or their summary, as in `profile`.

    Examples
    --------
    >>> bm.area_profile(np.array([[1, 1, 1, 1, 4, 9, 4, 1, 1, 1, 1]]), (2, 4))[:, 0, 5]
    array([9, 9, 9, 4, 1])
    """
    call, chosen = OperatorCall(image, options), _kind(kind)
    counts = [call.area(area) for area in checks.several("areas", areas)]
    _check_rising("areas", counts, counts)
    return _profile(call, call.lattice.area_opening, {str(n): n for n in counts}, chosen)


def _index(
    call: OperatorCall[ImageT], lengths: Sequence[int | str], directions: int, name: str, dual: bool
) -> ImageT:
    lengths = checks.several("lengths", lengths)
    if len(lengths) < 2:
        raise InputError("An index compares lengths. Give at least two, as in (2, 52).")
    if checks.number("directions", directions, 1, 36) % 1:
        raise InputError(f"directions must be a whole number; got {directions!r}.")
    bright = call.node
    if call.bands > 1:
        bright = Mapped(profiles.brightness, (bright,), changes=(1, call.dtype))
    ends: list[Node] = []
    for turn in range(int(directions)):
        lines = [call.footprint(f"line:{n},{180 * turn / directions:.6f}") for n in lengths]
        _check_rising("lengths", [line.size for line in lines], lengths)
        # Each line holds the shorter ones, so the steps have one sign and sum to first less last.
        ends += [call.lattice.opening_by_reconstruction(bright, lines[n], dual) for n in (0, -1)]
    steps = int(directions) * (len(lengths) - 1)
    changes = 1, profiles.index_type(call.dtype)
    node = Mapped(profiles.mean_step, tuple(ends), (steps,), changes=changes)
    return call.result(node, Derived(np.nan, [name], keep_scale=True))


@operator("--bands red,green,blue")
def building_index(
    image: ImageT,
    lengths: Sequence[int | str] = _LENGTHS,
    *,
    directions: int = 4,
    **options: Unpack[GreyOptions],
) -> ImageT:
    """Score bright, compact structures: the morphological building index, one float band.

    A pixel's brightness is its greatest band. The index (Huang and Zhang 2012) is the mean step
    between openings by reconstruction of the brightness, by ever longer lines in each direction.

    Parameters
    ----------
    lengths
        Of the lines, from short to long: in pixels, or on the ground as in "30m".
    directions
        How many, spread evenly over 180 degrees.

    Notes
    -----
    - Pass the visible bands, and lengths that span your buildings. Only the first and last lengths
      are computed, since each line holds the shorter ones. The others only raise the divisor.
    - The formula and the default lengths agree with the MATLAB code at github.com/YW-Ma/MBI.

    Examples
    --------
    >>> image = np.zeros((9, 9), np.uint8)
    >>> image[3:6, 3:6] = 80
    >>> bm.building_index(image, (2, 5))[4]
    array([ 0.,  0.,  0., 80., 80., 80.,  0.,  0.,  0.], dtype=float32)
    """
    return _index(OperatorCall(image, options), lengths, directions, "mbi", dual=False)


@operator("--bands red,green,blue")
def shadow_index(
    image: ImageT,
    lengths: Sequence[int | str] = _LENGTHS,
    *,
    directions: int = 4,
    **options: Unpack[GreyOptions],
) -> ImageT:
    """Score dark, compact structures: the morphological shadow index, one float band.

    It is `building_index` with closings in place of openings.

    Parameters
    ----------
    lengths
        Of the lines, from short to long: in pixels, or on the ground as in "30m".
    directions
        How many, spread evenly over 180 degrees.

    Examples
    --------
    >>> image = np.full((9, 9), 90, np.uint8)
    >>> image[3:6, 3:6] = 10
    >>> bm.shadow_index(image, (2, 5))[4]
    array([ 0.,  0.,  0., 80., 80., 80.,  0.,  0.,  0.], dtype=float32)
    """
    return _index(OperatorCall(image, options), lengths, directions, "msi", dual=True)
