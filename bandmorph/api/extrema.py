"""Operators that fill, flatten or find peaks and pits."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from bandmorph.api import checks
from bandmorph.api.declaration import GreyOptions, ImageT, ReconstructionOptions, operator
from bandmorph.errors import InputError
from bandmorph.operators import composition, extrema
from bandmorph.operators.expression import Mapped, Node
from bandmorph.operators.local import pixelwise
from bandmorph.operators.orders import OrderLike, as_order
from bandmorph.operators.validity import can_be_invalid
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived


def _depth(call: OperatorCall[ImageT], filled: Node) -> ImageT:
    node, valid = composition.difference(filled, call.node, norm=False), None
    nodata = pixelwise.difference_nodata(node.spectrum[1])
    # Booleans have no value to spare for the voids, and a bare array cannot say which it is.
    is_unmarked = nodata is None or (call.image.array is None and call.dtype.kind != "f")
    if is_unmarked and can_be_invalid(call.node.marking, call.dtype):
        valid = Mapped(pixelwise.valid_of, (call.node,), changes=(1, composition.BOOLEAN))
    return call.result(node, Derived(nodata, keep_scale=True), valid)


@operator("--connectivity 8")
def fill_holes(
    image: ImageT,
    *,
    order: OrderLike = "bitmix",  # first, since a bare value in a job's step stands for it
    depth: bool = False,
    **options: Unpack[GreyOptions],
) -> ImageT:
    """Raise each pit to the level at which it spills, as for the sinks of an elevation model.

    Pits drain over the image's edge and into invalid pixels.

    Parameters
    ----------
    depth
        Give how far each pixel was raised, in a wider signed type, with the scale but no offset.
        Invalid pixels stay invalid.

    Examples
    --------
    >>> dem = np.array([[9, 9, 9, 9], [9, 1, 2, 6], [9, 9, 9, 9]])
    >>> bm.fill_holes(dem)[1]
    array([9, 6, 6, 6])
    >>> bm.fill_holes(dem, depth=True)[1]
    array([0, 5, 4, 0])
    """
    call = OperatorCall(image, {**options, "order": order})
    filled = extrema.fill_holes(call.lattice, call.node)
    return _depth(call, filled) if depth else call.result(filled)


def _stored_bits(call: OperatorCall) -> int | None:
    if call.image.array is None or call.dtype.kind != "u":
        return None
    from bandmorph.io import metadata

    return metadata.nbits_of(call.image.array)


def _height(h: float, dtype: np.dtype) -> float:
    if dtype.kind == "f":
        return float(checks.number("h", h, 0, float(np.finfo(dtype).max)))
    if checks.number("h", h, 0, 2**64) % 1:
        raise InputError(f"h is in the pixels' own units, so for {dtype} it is whole; got {h!r}.")
    return int(h)


def _h_extrema(image: ImageT, h: float, options: ReconstructionOptions, dual: bool) -> ImageT:
    call = OperatorCall(image, options)
    if call.bands > 1 and not as_order(options["order"]).is_marginal:
        raise InputError(
            f"A height cannot be taken from a vector, and this image has {call.bands} bands. "
            "Select one, or use the order 'marginal' to filter each alone."
        )
    call.order = as_order("marginal")  # heights go by value, whatever the order of one band
    height, bits = _height(h, call.dtype), _stored_bits(call)
    return call.result(extrema.h_maxima(call.lattice, call.node, height, dual, bits))


@operator("--h 20")
def h_maxima(image: ImageT, h: float, **options: Unpack[ReconstructionOptions]) -> ImageT:
    """Lower every peak by `h`, which removes those that stand no higher.

    It takes one band, or the order "marginal". Values stop at the type's limit, and one step
    short of nodata. `regional_maxima` of the result finds the peaks that stood higher than `h`.

    Parameters
    ----------
    h
        The height, in stored values: before any scale is applied.

    Examples
    --------
    >>> bm.h_maxima(np.array([[1, 3, 1, 9, 1]], np.uint8), 2)
    array([[1, 1, 1, 7, 1]], dtype=uint8)
    """
    return _h_extrema(image, h, options, dual=False)


@operator("--h 20")
def h_minima(image: ImageT, h: float, **options: Unpack[ReconstructionOptions]) -> ImageT:
    """Raise every pit by `h`, which removes those that lie no deeper.

    It takes one band, or the order "marginal". Values stop at the type's limit, and one step
    short of nodata. `regional_minima` of the result finds the pits that lay deeper than `h`.

    Parameters
    ----------
    h
        The depth, in stored values: before any scale is applied.

    Examples
    --------
    >>> bm.h_minima(np.array([[9, 7, 9, 1, 9]], np.uint8), 2)
    array([[9, 9, 9, 3, 9]], dtype=uint8)
    """
    return _h_extrema(image, h, options, dual=True)


def _regional(call: OperatorCall[ImageT], name: str, dual: bool) -> ImageT:
    node = extrema.regional_maxima(call.lattice, call.node, dual)
    return call.result(node, Derived(band_names=[name] if node.spectrum[0] == 1 else None))


@operator("--order norm")
def regional_maxima(image: ImageT, **options: Unpack[ReconstructionOptions]) -> ImageT:
    """Flag the plateaus whose neighbours are all lower, as one boolean band.

    "marginal" gives a band for each band. A plateau with no valid neighbour is not flagged.

    Examples
    --------
    >>> bm.regional_maxima(np.array([[1, 4, 4, 2, 3, 3, 5]])).astype(int)
    array([[0, 1, 1, 0, 0, 0, 1]])
    """
    return _regional(OperatorCall(image, options), "maxima", dual=False)


@operator("--order norm")
def regional_minima(image: ImageT, **options: Unpack[ReconstructionOptions]) -> ImageT:
    """Flag the plateaus whose neighbours are all higher, as one boolean band.

    "marginal" gives a band for each band. A plateau with no valid neighbour is not flagged.

    Examples
    --------
    >>> bm.regional_minima(np.array([[1, 4, 4, 2, 3, 3, 5]])).astype(int)
    array([[1, 0, 0, 1, 0, 0, 0]])
    """
    return _regional(OperatorCall(image, options), "minima", dual=True)
