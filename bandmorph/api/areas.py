"""Operators that filter regions by their area."""

from __future__ import annotations

from typing import Unpack

from bandmorph.api.declaration import ConnectedOptions, ImageT, operator
from bandmorph.operators.areas import AreaLike
from bandmorph.pipeline.arrays.calls import OperatorCall


@operator("--area 100")
def area_opening(image: ImageT, area: AreaLike, **options: Unpack[ConnectedOptions]) -> ImageT:
    """Remove bright regions that are smaller than `area`, whatever their shape.

    Parameters
    ----------
    area
        The least area of a region that is kept: in pixels, or as in "0.5ha", "500m2" or "2km2".
        A smaller island within nodata flattens to its least pixel.

    Examples
    --------
    >>> bm.area_opening(np.array([[1, 9, 1, 5, 6, 1]]), 2)
    array([[1, 1, 1, 5, 5, 1]])
    """
    call = OperatorCall(image, options)
    return call.result(call.lattice.area_opening(call.node, call.area(area)))


@operator("--area 100")
def area_closing(image: ImageT, area: AreaLike, **options: Unpack[ConnectedOptions]) -> ImageT:
    """Remove dark regions that are smaller than `area`, whatever their shape.

    Parameters
    ----------
    area
        The least area of a region that is kept: in pixels, or as in "0.5ha", "500m2" or "2km2".
        A smaller island within nodata flattens to its greatest pixel.

    Examples
    --------
    >>> bm.area_closing(np.array([[9, 1, 9, 5, 4, 9]]), 2)
    array([[9, 9, 9, 5, 5, 9]])
    """
    call = OperatorCall(image, options)
    return call.result(call.lattice.area_opening(call.node, call.area(area), dual=True))
