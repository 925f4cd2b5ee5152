"""Operators that look at a window round each pixel."""

from __future__ import annotations

from typing import Unpack

from bandmorph.api import checks
from bandmorph.api.declaration import ImageT, Options, operator
from bandmorph.operators.footprints import FootprintLike
from bandmorph.pipeline.arrays.calls import OperatorCall


@operator("--footprint disk:2")
def erosion(image: ImageT, footprint: FootprintLike = 3, **options: Unpack[Options]) -> ImageT:
    """Replace each pixel with the least pixel of its window.

    Examples
    --------
    >>> bm.erosion(np.array([[5, 5, 1, 5, 5]]), 3)
    array([[5, 1, 1, 1, 5]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.erosion(call.node, window))


@operator("--footprint disk:2")
def dilation(image: ImageT, footprint: FootprintLike = 3, **options: Unpack[Options]) -> ImageT:
    """Replace each pixel with the greatest pixel of its reflected window.

    Examples
    --------
    >>> bm.dilation(np.array([[1, 1, 5, 1, 1]]), 3)
    array([[1, 5, 5, 5, 1]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.erosion(call.node, window, dual=True))


@operator("--footprint 5")
def opening(image: ImageT, footprint: FootprintLike = 3, **options: Unpack[Options]) -> ImageT:
    """Remove bright details that the footprint does not fit in: erode, then dilate.

    Examples
    --------
    >>> bm.opening(np.array([[1, 9, 1, 5, 5, 5]]), 3)
    array([[1, 1, 1, 5, 5, 5]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.opening(call.node, window))


@operator("--footprint 5")
def closing(image: ImageT, footprint: FootprintLike = 3, **options: Unpack[Options]) -> ImageT:
    """Remove dark details that the footprint does not fit in: dilate, then erode.

    Examples
    --------
    >>> bm.closing(np.array([[9, 1, 9, 5, 5, 5]]), 3)
    array([[9, 9, 9, 5, 5, 5]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.opening(call.node, window, dual=True))


@operator("--footprint 5")
def median(image: ImageT, footprint: FootprintLike = 3, **options: Unpack[Options]) -> ImageT:
    """Replace each pixel with the middle pixel of its window.

    Of an even number of valid pixels, it takes the lower middle one.

    Examples
    --------
    >>> bm.median(np.array([[2, 2, 9, 3, 3]]), 3)
    array([[2, 2, 3, 3, 3]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.rank(call.node, window, 0.5))


@operator("--footprint 5 --quantile 0.25")
def rank(
    image: ImageT, footprint: FootprintLike, quantile: float, **options: Unpack[Options]
) -> ImageT:
    """Replace each pixel with the pixel at a given quantile of its window.

    Parameters
    ----------
    quantile
        From 0, the least, to 1. Of n valid pixels, element floor(quantile × (n − 1)) is taken.

    Examples
    --------
    >>> bm.rank(np.array([[1, 2, 3, 4, 5]]), 5, 0.75)
    array([[2, 3, 4, 4, 4]])
    """
    call = OperatorCall(image, options)
    window, quantile = call.footprint(footprint), float(checks.number("quantile", quantile, 0, 1))
    return call.result(call.lattice.rank(call.node, window, quantile))


@operator("--footprint 5")
def majority(image: ImageT, footprint: FootprintLike = 3, **options: Unpack[Options]) -> ImageT:
    """Replace each pixel with the commonest pixel of its window.

    A tie keeps the centre if that is among the commonest, and else takes the least of them.

    Examples
    --------
    >>> bm.majority(np.array([[4, 4, 9, 4, 7, 7, 2]]), 3)
    array([[4, 4, 4, 4, 7, 7, 2]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.majority(call.node, window))
