"""Operators that filter regions by their area."""

from __future__ import annotations

import math
from typing import Any, Unpack

from bandmorph.pipeline.api import checks
from bandmorph.pipeline.api.declaration import ConnectedOptions, ImageT, operator
from bandmorph.pipeline.scene import Scene


def pixel_count(area: Any) -> int:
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
    scene = Scene(image, options)
    return scene.result(scene.lattice.area_opening(scene.node, pixel_count(area)))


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
    scene = Scene(image, options)
    return scene.result(scene.lattice.area_opening(scene.node, pixel_count(area), dual=True))
