"""Operators on the connected sets of equal pixels."""

from __future__ import annotations

import numbers
from typing import Literal, Unpack

import numpy as np

from bandmorph.api.declaration import ImageT, Validity, operator
from bandmorph.errors import InputError, quoted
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
    the raster order of their first pixels, in each slice. Invalid pixels get 0, which is the nodata.

    Parameters
    ----------
    background
        Pixels that have this value in every band get 0. With None, every valid pixel is labelled.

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
