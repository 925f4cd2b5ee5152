"""Regions of like spectra: as labels, or filled with one of their pixels."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence, Set
from typing import TYPE_CHECKING, Unpack

from bandmorph.api import checks
from bandmorph.api.declaration import ImageT, Validity, operator
from bandmorph.errors import InputError, warn_of
from bandmorph.operators.areas import AreaLike
from bandmorph.operators.expression import Node
from bandmorph.pipeline.arrays.calls import OperatorCall, calling

if TYPE_CHECKING:
    from bandmorph.operators.segments.rule import Rule

_USUAL_SIZE = 100
_WINDOWS = 48, 256  # the fewest and the most
_SIDES = 32, 200  # of a window, in sampled pixels. Larger ground is sampled at every few.
_SEGMENTS_ACROSS = 4  # in a window
_SAMPLED_SHARE = 1 / 10
_SAMPLED_BYTES = 64 << 20


def _weights(weights: Sequence[float] | None, bands: int) -> list[float]:
    if isinstance(weights, Mapping | Set):
        raise InputError("weights is a list, with a number for each band in turn.")
    listed = [1.0] * bands if weights is None else checks.several("weights", weights)
    if len(listed) != bands:
        raise InputError(f"weights has {len(listed)} values for {bands} bands. Give one a band.")
    factors = [float(checks.number("Each weight", each, 0, 1e30)) for each in listed]
    if not any(factors):
        raise InputError("All weights are 0. Give at least one band a weight above 0.")
    return factors


def _fitted_scale(call: OperatorCall, size: int, weights: Sequence[float]) -> float:
    from bandmorph.operators.segments.scales import scale_for
    from bandmorph.pipeline.arrays.sample_windows import sample_windows

    shape, room = call.image.shape, _SAMPLED_BYTES // call.node.pixel_bytes
    widest = min(max(math.isqrt(room // _WINDOWS[0]), _SIDES[0]), _SIDES[1])
    ground = min(max(_SEGMENTS_ACROSS * math.sqrt(size), _SIDES[0]), max(shape))
    stride = math.ceil(ground / widest)
    is_whole = max(shape) <= stride * widest
    side = math.ceil((max(shape) if is_whole else ground) / stride)
    share = min(_SAMPLED_SHARE * math.prod(call.image.extra + shape), room) / side**2
    count = min(max(round(share), _WINDOWS[0]), _WINDOWS[1])
    windows = sample_windows(call.image.pixels, call.valid_array(), side * stride, stride, count)
    return stride * scale_for(size / stride**2, windows, weights, None if is_whole else side)


def _segments(
    call: OperatorCall,
    size: AreaLike,
    scale: float | None,
    min_size: AreaLike,
    weights: Sequence[float] | None,
) -> tuple[Node, Rule]:
    """Each pixel's segment, by a number of its own, and how spectra compare."""
    from bandmorph.operators.segments.merging import Merging
    from bandmorph.operators.segments.rule import Rule

    mean, least = call.area(size, "size"), call.area(min_size, "min_size")
    weights, record = _weights(weights, call.bands), calling.get() or {}
    if scale is None:
        record["scale"] = scale = _fitted_scale(call, mean, weights)
    else:
        scale = float(checks.number("scale", scale, 0, sys.float_info.max))
        record.pop("size", None)
        if scale and size != _USUAL_SIZE:  # in a dry run, 0 stands for a scale yet to be fitted
            warn_of(["size has no effect beside scale. Give only one of them."])
    rule = Rule.of(weights, call.dtype, scale)
    node = Merging(call.node, None, rule.under(scale), call.label_type)
    if least > 1:
        node = Merging(call.node, node, rule._replace(min_size=least), call.label_type)
    return node, rule


@operator("--size 1ha")
def segment(
    image: ImageT,
    size: AreaLike = _USUAL_SIZE,
    *,
    scale: float | None = None,
    min_size: AreaLike = 1,
    weights: Sequence[float] | None = None,
    **options: Unpack[Validity],
) -> ImageT:
    """Divide the valid pixels into connected regions of like spectra, and number these.

    It starts from the flat zones, and merges neighbours by Ward's cost: how much that adds to the
    squared error of the means. The result is a label raster, whose regions are 4-connected.

    Parameters
    ----------
    size
        About the mean area of a segment: in pixels, or as in "0.5ha". A scale that gives it is
        found on windows of the image, when the operator is called.
    scale
        In place of `size`. Merges cost under its square, in the values as they are stored. The
        result records the scale that was used, and giving that treats other scenes alike.
    min_size
        Smaller segments then join their cheapest neighbour, if they have any.
    weights
        A factor for each band's values. With 0 a band does not count.

    Notes
    -----
    Merging A and B costs |A| |B| / (|A| + |B|) × ‖mean A − mean B‖² (Ward 1963).

    1. In a round, each region chooses its cheapest neighbour. Costs are compared to three binary
       digits, and a hash of the regions' first pixels settles ties. Finer costs would merge only
       one pair in each round on a smooth slope.
    2. Two regions that choose each other merge. So does one that chooses a region of at least twice
       its size.
    3. A contact that costs scale² or more is cut for good. Rounds go on until nothing moves.

    Rounds run in squares of 256² from the scene's corner, then of 512², and so on. A region on a
    side that its square shares waits for the larger square. For `min_size` it all runs again, with
    only the small segments choosing.

    - A crop is therefore divided a little differently from the same ground in the whole scene, and
      tiles are 256 times a power of two.
    - The mean area is usually within a factor of 1.5 of `size`. It can be further off for sizes of
      over a thousand pixels, for few segments, for large flat zones, or where a mask leaves many
      islands. `scale` wins if you give both.
    - Fitting `size` reads 48 to 256 windows. In a lazy chain it computes the steps before, and
      those with seams, such as `asf`, on the whole scene.
    - Means are float32, or float64 for types of 32-bit integers and wider. An infinite pixel joins
      no other unless `min_size` makes it. With invalid="all", a missing band counts by its nodata
      value, and NaN as 0.
    - The plan allows for six waiting regions for each pixel of a tile's border. Real scenes have
      two to four, and a perfectly smooth surface can have twelve.
    - Bands count as they are stored, without scale and offset, so weigh those in different units.

    Examples
    --------
    >>> bm.segment(np.array([[1, 2, 1, 50, 52, 3]]), scale=10)
    array([[1, 1, 1, 2, 2, 3]], dtype=uint32)
    """
    from bandmorph.operators.connected.labelling import Label

    call = OperatorCall(image, options)
    named, _ = _segments(call, size, scale, min_size, weights)
    return call.labels(Label(named, 4, 0, call.label_type))


@operator("--size 1ha")
def simplify(
    image: ImageT,
    size: AreaLike = _USUAL_SIZE,
    *,
    scale: float | None = None,
    min_size: AreaLike = 1,
    weights: Sequence[float] | None = None,
    **options: Unpack[Validity],
) -> ImageT:
    """Fill each region of `segment` with its own pixel that is nearest to its mean.

    It needs no order, moves no edge and splits no flat zone. Of pixels that are as near, it takes
    the first in raster order.

    Parameters
    ----------
    size
        About the mean area of a segment: in pixels, or as in "0.5ha".
    scale
        In place of `size`, as in `segment`. The result records the scale that was used.
    min_size
        Smaller segments then join their cheapest neighbour, if they have any.
    weights
        A factor for each band's values, in the merges and in the distance to the mean.

    Examples
    --------
    >>> bm.simplify(np.array([[1, 2, 4, 50, 52, 3]]), scale=10)
    array([[ 2,  2,  2, 50, 50,  3]])
    """
    from bandmorph.operators.segments.representatives import Represented, Summed

    call = OperatorCall(image, options)
    named, rule = _segments(call, size, scale, min_size, weights)
    return call.result(Represented(call.node, Summed(call.node, named, rule), rule))
