"""Fills invalid pixels with valid ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from bandmorph.api.declaration import ImageT, Validity, operator
from bandmorph.operators.areas import AreaLike
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped, Marked, Marking, Node
from bandmorph.operators.local.pixelwise import valid_of
from bandmorph.operators.needs import needs, per_pixel
from bandmorph.operators.reach import DistanceLike, Reach, parse_reach
from bandmorph.pipeline.arrays.calls import OperatorCall

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block
    from bandmorph.pipeline.tiles.recipe import Pixels

Fill = Callable[[Node], Node]


@needs(per_pixel())
def _pixels_of(_: Block, other: Block) -> np.ndarray:
    return other.pixels


def _valid(node: Node) -> Node:
    return Mapped(valid_of, (node,), changes=(1, BOOLEAN))


def _filling(call: OperatorCall[Any], reach: Reach, area: int | None) -> Fill:
    """What fills the image, or another that has its validity."""
    from bandmorph.operators.connected.filling import Filled, Surrounded
    from bandmorph.operators.connected.sieving import Measured

    height, width = call.image.shape
    gaps = None
    if area is not None:  # only valid pixels form patches, so the gaps are marked as those
        gaps = Measured(Marked(_valid(call.node), Marking(((True,),), "any")), 8)
    return lambda node: Filled(Surrounded(node, (height, width)), reach, gaps, area or 0)


def _moved(call: OperatorCall[Any], fill: Fill, position: int) -> Pixels:
    """One of the image's masks, in which each filled pixel has the value of its source."""
    assert call.node.marking is not None
    mask = call.node.marking.masks[position]
    return call.compute(fill(Mapped(_pixels_of, (call.node, mask), changes=mask.spectrum)))


@operator("--area 5ha")
def fill_gaps(
    image: ImageT,
    *,
    max_distance: DistanceLike | None = None,
    area: AreaLike | None = None,
    **options: Unpack[Validity],
) -> ImageT:
    """Give each invalid pixel the whole spectrum of the nearest valid one, and make it valid.

    The distance is Euclidean, in pixels, and a tie goes to the first in raster order. Pixels that
    are not filled keep their values, and stay invalid. Without a limit, a nodata collar is filled
    too.

    Parameters
    ----------
    max_distance
        Fill a pixel only if its nearest valid one is at most so far: in pixels, or on the ground
        as in "300m".
    area
        Fill only the gaps of at most this area: in pixels, or as in "0.5ha", "500m2" or "2km2". A
        gap is an 8-connected set of invalid pixels.

    Notes
    -----
    - With both limits, a pixel must meet both. Each date is filled from itself.
    - The result's mask hides only what is left, even if you gave `valid`. A filled pixel takes the
      alpha of its source.
    - A pixel that lacks one band is replaced in all. With invalid="all" it stays, and may be
      copied.
    - Where pixels are not square, the nearest is chosen in pixels, and `max_distance` is then
      measured to it on the ground.
    - Without a limit, all that lies outside an `aoi` is filled too.
    - Writing takes three passes, and scratch space of about twice the scene. An alpha band repeats
      the search.

    Examples
    --------
    >>> bm.fill_gaps(np.array([[4, 0, 7, 0, 0, 0, 9]]), nodata=0)
    array([[4, 4, 7, 7, 7, 9, 9]])
    >>> bm.fill_gaps(np.array([[4, 0, 7, 0, 0, 0, 9]]), area=2, nodata=0)
    array([[4, 4, 7, 0, 0, 0, 9]])
    """
    call = OperatorCall(image, options)
    reach = Reach() if max_distance is None else parse_reach(max_distance, call.pixel_size)
    fill = _filling(call, reach, None if area is None else call.area(area))
    node, names = fill(call.node), list(call.image.mask_coordinates())
    is_masked = call.image.masked is not None
    has_flags = is_masked or "valid" in names or options.get("valid") is not None
    result = call.result(node, valid=_valid(node) if has_flags else None)
    if is_masked:  # a source may lack some bands only under "all"
        is_partial = options.get("invalid") == "all"
        return call.image.with_band_masks(result, _moved(call, fill, 0) if is_partial else None)
    if "alpha" in names:
        alpha = _moved(call, fill, names.index("alpha"))
        return call.image.with_mask_coordinate(result, "alpha", alpha)
    return result
