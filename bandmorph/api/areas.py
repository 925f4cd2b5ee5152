"""Operators that filter regions by their area."""

from __future__ import annotations

import math
from typing import Unpack

from bandmorph.api import checks
from bandmorph.api.declaration import ConnectedOptions, ImageT, operator
from bandmorph.pipeline.arrays.calls import OperatorCall


def pixel_count(area: float) -> int:
    return math.ceil(checks.number("area", area, 1, 1e18))


@operator("--area 100")
def area_opening(image: ImageT, area: int, **options: Unpack[ConnectedOptions]) -> ImageT:
    """Remove bright regions of fewer than `area` pixels, whatever their shape.

    Parameters
    ----------
    area
        The fewest pixels of a region that is kept. A smaller island within nodata flattens to
        its least pixel.

    Examples
    --------
    >>> bm.area_opening(np.array([[1, 9, 1, 5, 6, 1]]), 2)
    array([[1, 1, 1, 5, 5, 1]])
    """
    call = OperatorCall(image, options)
    return call.result(call.lattice.area_opening(call.node, pixel_count(area)))


@operator("--area 100")
def area_closing(image: ImageT, area: int, **options: Unpack[ConnectedOptions]) -> ImageT:
    """Remove dark regions of fewer than `area` pixels, whatever their shape.

    Parameters
    ----------
    area
        The fewest pixels of a region that is kept. A smaller island within nodata flattens to
        its greatest pixel.

    Examples
    --------
    >>> bm.area_closing(np.array([[9, 1, 9, 5, 4, 9]]), 2)
    array([[9, 9, 9, 5, 5, 9]])
    """
    call = OperatorCall(image, options)
    return call.result(call.lattice.area_opening(call.node, pixel_count(area), dual=True))
