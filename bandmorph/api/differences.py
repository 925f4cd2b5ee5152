"""Operators that subtract pixel vectors. A band can come out negative, so the type widens."""

from __future__ import annotations

from typing import Unpack

from bandmorph.api.declaration import ImageT, Options, operator
from bandmorph.operators import composition
from bandmorph.operators.expression import Node
from bandmorph.operators.footprints import FootprintLike
from bandmorph.operators.local import pixelwise
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived


def _difference(call: OperatorCall[ImageT], first: Node, second: Node, norm: bool) -> ImageT:
    node = composition.difference(first, second, bool(norm))
    nodata = pixelwise.difference_nodata(node.spectrum[1])
    return call.result(node, Derived(nodata, ["norm"] if norm else None, keep_scale=True))


@operator("--footprint 3 --norm")
def gradient(
    image: ImageT, footprint: FootprintLike = 3, *, norm: bool = False, **options: Unpack[Options]
) -> ImageT:
    """Find edges: the dilation less the erosion, in a wider signed type.

    Examples
    --------
    >>> bm.gradient(np.array([[1, 1, 6, 6]], np.uint8), 3)
    array([[0, 5, 5, 0]], dtype=int16)
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    low, high = (call.lattice.erosion(call.node, window, dual) for dual in (False, True))
    return _difference(call, high, low, norm)


@operator("--footprint disk:5")
def white_tophat(
    image: ImageT, footprint: FootprintLike = 3, *, norm: bool = False, **options: Unpack[Options]
) -> ImageT:
    """Keep small bright details: the image less its opening, in a wider signed type.

    Examples
    --------
    >>> bm.white_tophat(np.array([[1, 1, 6, 1, 1]], np.uint8), 3)
    array([[0, 0, 5, 0, 0]], dtype=int16)
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return _difference(call, call.node, call.lattice.opening(call.node, window), norm)


@operator("--footprint disk:5")
def black_tophat(
    image: ImageT, footprint: FootprintLike = 3, *, norm: bool = False, **options: Unpack[Options]
) -> ImageT:
    """Keep small dark details: the closing less the image, in a wider signed type.

    Examples
    --------
    >>> bm.black_tophat(np.array([[6, 6, 1, 6, 6]], np.uint8), 3)
    array([[0, 0, 5, 0, 0]], dtype=int16)
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return _difference(call, call.lattice.opening(call.node, window, dual=True), call.node, norm)
