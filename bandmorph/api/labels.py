"""Operators on the connected sets of equal pixels."""

from __future__ import annotations

import math
import numbers
from typing import Literal, Unpack

import numpy as np

from bandmorph.api.declaration import ImageT, Validity, operator
from bandmorph.errors import InputError, quoted
from bandmorph.operators.areas import AreaLike
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped, Node
from bandmorph.operators.local import pixelwise
from bandmorph.operators.validity import representable
from bandmorph.pipeline.arrays.calls import OperatorCall


class ComponentOptions(Validity, total=False):
    """Pixels are only compared for equality, and so take no order."""

    connectivity: Literal[4, 8]


@operator("--connectivity 4")
def label(
    image: ImageT, *, background: int | float | None = 0, **options: Unpack[ComponentOptions]
) -> ImageT:
    """Number the connected sets of equal pixels: of a mask, a class map or whole spectra.

    The result is one band of uint32, or of uint64 from 2³² pixels. Regions are numbered from 1 in
    the raster order of their first pixels, in each slice. Invalid pixels get 0, the nodata.

    Parameters
    ----------
    background
        Pixels that have this value in every band get 0. With None, every valid pixel is labelled.

    Notes
    -----
    - On one integer or boolean band, the numbers are those of `skimage.measure.label`. Floats are
      compared by value, so −0 equals 0.
    - Other operators take the 0 for missing. For a mask of the regions, use `calc(labels, "value >
      0", nodata=None)`.

    Examples
    --------
    >>> bm.label(np.array([[5, 5, 0, 5, 7]]))
    array([[1, 1, 0, 2, 3]], dtype=uint32)
    """
    from bandmorph.operators.connected.labelling import Label

    call = OperatorCall(image, options)
    if not isinstance(background, numbers.Real | np.bool_ | None):
        raise InputError(f"background is a number or None; got {quoted(background)}.")
    stored = next(iter(representable(background, call.dtype)), None)
    return call.labels(Label(call.node, call.connectivity, stored, call.label_type))


@operator("--area 5ha")
def sieve(
    image: ImageT,
    area: AreaLike,
    *,
    islands: Literal["keep", "drop"] = "keep",
    **options: Unpack[ComponentOptions],
) -> ImageT:
    """Merge each patch that is smaller than `area` into its largest neighbour.

    A patch is a connected set of equal valid pixels, zeros too. Large patches never change, and
    no small one is left that has a valid neighbour. As in GDAL, a patch whose largest neighbour is
    small too goes where that one goes.

    Parameters
    ----------
    area
        The least area of a patch that is kept: in pixels, or as in "0.5ha", "500m2" or "2km2".
    islands
        What becomes of a small patch that is left alone amid invalid pixels. "drop" makes it
        invalid, or in a boolean mask false.

    Notes
    -----
    - Of equal neighbours, a patch joins the one whose first pixel comes first. GDAL takes the one
      that its scan meets first.
    - Where two small patches are each other's largest neighbours, their group joins on where it
      touches the largest patch. An island of only small patches takes the value of its largest.
      GDAL leaves both as they are.
    - GDAL's default is 4 neighbours, and ours is 8.

    Examples
    --------
    >>> bm.sieve(np.array([[1, 1, 7, 2, 2, 2]]), 2)
    array([[1, 1, 2, 2, 2, 2]])
    """
    from bandmorph.operators.connected import sieving

    call = OperatorCall(image, options)
    if islands not in ("keep", "drop"):
        raise InputError(f"islands is 'keep' or 'drop'; got {quoted(islands)}.")
    connectivity, pixels = call.connectivity, call.area(area)

    def sieved(node: Node, fill: tuple[float | None, ...]) -> Node:
        return sieving.Sieve(sieving.Measured(node, connectivity), connectivity, pixels, fill)

    fill = _missing_pixel(call) if islands == "drop" else ()
    if None not in fill:
        return call.result(sieved(call.node, fill))
    # No value can mark an island, so its validity goes through the sieve as one more band.
    bands, dtype = call.bands, call.dtype
    flagged = Mapped(pixelwise.with_validity_band, (call.node,), changes=(bands + 1, dtype))
    node = sieved(flagged, (*[None] * bands, 0))
    return call.result(
        Mapped(sieving.without_validity_band, (node,), changes=(bands, dtype)),
        valid=Mapped(sieving.validity_band, (node,), changes=(1, BOOLEAN)),
    )


def _missing_pixel(call: OperatorCall[ImageT]) -> tuple[float | None, ...]:
    """For each band, the value that a dropped island takes; None if it has none."""
    if call.dtype.kind == "b":
        return (False,) * call.bands
    otherwise = math.nan if call.dtype.kind == "f" else None
    return tuple((*representable(value, call.dtype), otherwise)[0] for value in call.nodata)
