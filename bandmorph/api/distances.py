"""The distance to the nearest flagged pixel."""

from __future__ import annotations

import math
from typing import Literal, Unpack

from bandmorph.api.declaration import ImageT, Validity, operator
from bandmorph.errors import InputError, quoted
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived

_MOST_SHEAR = 1e-6  # the cosine between a grid's axes that rounding in its transform may explain


def _rectangular_pixel(call: OperatorCall) -> tuple[float, float]:
    """A pixel's height and width in metres."""
    size = call.pixel_size()
    from bandmorph.io import metadata

    grid = metadata.transform_of(call.image.array)
    assert grid is not None
    if not abs(grid.a * grid.b + grid.d * grid.e) < _MOST_SHEAR * abs(grid.determinant):
        raise InputError(
            "The raster's grid is sheared, so its rows and columns give no distances in metres. "
            "Work in pixels, or resample it to rectangular pixels, as with `rio warp`."
        )
    return size


def _described(call: OperatorCall, units: str) -> Derived:
    derived = Derived(math.nan, keep_masks=False, keep_variables=False)
    if call.image.array is None:
        return derived
    from bandmorph.io.metadata.bands import Band

    return derived._replace(bands=[Band(1, "distance", math.nan, units=units)])


@operator("--units m")
def distance(
    mask: ImageT, *, units: Literal["pixels", "m"] = "pixels", **options: Unpack[Validity]
) -> ImageT:
    """Give each pixel its Euclidean distance to the nearest true pixel, however far that is.

    The result is float32, and infinite in a slice with no true pixel. Invalid pixels are not
    targets, do not block the way, and are NaN.

    Parameters
    ----------
    mask
        One band, whose pixels that are not 0 are the targets. A 0 is plain background even where
        it is the nodata, as in a label raster.
    units
        Metres need a projected CRS, and honour pixels that are not square.

    Examples
    --------
    >>> bm.distance(np.array([[False, False, True, False, False, False]]))
    array([[2., 1., 0., 1., 2., 3.]], dtype=float32)
    """
    from bandmorph.operators.connected.distance import Distance

    if units not in ("pixels", "m"):
        raise InputError(f"units is 'pixels' or 'm'; got {quoted(units)}.")
    call = OperatorCall(mask, options, plain_zero=True)
    if call.bands != 1:
        raise InputError(
            f"A mask has one band, and this image has {call.bands}. Select a band, or make a mask "
            "with `calc`."
        )
    size = _rectangular_pixel(call) if units == "m" else (1.0, 1.0)
    height, width = call.image.shape
    node = Distance(call.node, (height, width), size)
    return call.result(node, _described(call, units))
