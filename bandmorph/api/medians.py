"""Operators that take from each window the pixel that lies closest to the others."""

from __future__ import annotations

from typing import Literal, Unpack

from bandmorph.api import checks
from bandmorph.api.declaration import ImageT, Options, Validity, operator
from bandmorph.operators.expression import Mapped
from bandmorph.operators.footprints import FootprintLike
from bandmorph.operators.selection import blockwise
from bandmorph.pipeline.arrays.calls import OperatorCall


@operator("--footprint 5")
def vector_median(
    image: ImageT,
    footprint: FootprintLike = 3,
    *,
    method: Literal["vmf", "bvdf", "ddf"] = "vmf",
    **options: Unpack[Validity],
) -> ImageT:
    """Replace each pixel with the pixel of its window that is closest to all the others.

    It needs no order. Of two pixels that are as close, it takes the lexicographically lesser.

    Parameters
    ----------
    method
        What is least: "vmf", the sum of Euclidean distances; "bvdf", the sum of angles; "ddf",
        the product of the two. A pixel of all zeros makes no angle with any other, so it wins
        under the last two: mark such pixels as nodata if they are.

    Notes
    -----
    - Sums that agree to about 12 digits count as tied, so that √8 and 2√2 do. What two sums share
      is left out, so a far outlier causes no tie. The same holds for `d_alpha` and `d_alpha_beta`.
    - Differences between integers are exact at any width. Infinite floats, and any beyond ±3×10¹⁴¹,
      count as that large.
    - The time for each pixel grows with the window's area.

    Examples
    --------
    >>> image = np.array([[[1, 2, 90, 3, 3]], [[7, 7, 0, 8, 8]]])
    >>> bm.vector_median(image, 3)[:, 0]
    array([[1, 2, 3, 3, 3],
           [7, 7, 8, 8, 8]])
    """
    chosen = checks.choice("method", method, ("vmf", "bvdf", "ddf"))
    call = OperatorCall(image, options)
    return call.result(call.lattice.vector_median(call.node, call.footprint(footprint), chosen))


@operator("--footprint 7 --alpha 0.3")
def d_alpha(
    image: ImageT, footprint: FootprintLike = 7, *, alpha: float = 0.3, **options: Unpack[Options]
) -> ImageT:
    """Sharpen edges: take the pixel of each window whose code is closest to the others'.

    It minimises the sum of |code difference| ** alpha (Chanussot and Lambert 1997), on exact
    differences of any width. Where an order puts a key in front of the pixel's bits, as "norm"
    does, the key's bits dominate those differences. The lowest code wins a tie.

    Parameters
    ----------
    alpha
        From 0.01 to 16. At 1 the result is the median; the lower, the nearer to the mode.

    Examples
    --------
    >>> int(bm.d_alpha(np.array([[10, 11, 12, 40, 70, 90, 95]]), 7)[0, 3])
    11
    """
    return _enhanced(OperatorCall(image, options), footprint, _exponent("alpha", alpha), None)


@operator("--footprint 7 --alpha 0.3 --beta 1.4")
def d_alpha_beta(
    image: ImageT,
    footprint: FootprintLike = 7,
    *,
    alpha: float = 0.3,
    beta: float = 1.4,
    **options: Unpack[Options],
) -> ImageT:
    """Sharpen edges: take the pixel of each window whose vector is closest to the others'.

    It minimises the sum of distance ** alpha (Chanussot and Lambert 1997). The order only
    settles ties, for its least pixel; but "marginal" filters each band alone.

    Parameters
    ----------
    alpha
        From 0.01 to 16. At 1 the result is a vector median; the lower, the nearer to the mode.
    beta
        The exponent of the Minkowski distance, from 1 to 16: 1 is city-block, 2 Euclidean.

    Examples
    --------
    >>> image = np.array([[[10, 11, 12, 40, 70, 90, 95]], [[5, 5, 5, 4, 3, 2, 1]]])
    >>> bm.d_alpha_beta(image, 7)[:, 0, 3]
    array([11,  5])
    """
    exponents = _exponent("alpha", alpha), _exponent("beta", beta, 1)
    return _enhanced(OperatorCall(image, options), footprint, *exponents)


def _exponent(name: str, value: float, least: float = 0.01) -> float:
    return float(checks.number(name, value, least, 16))


def _enhanced(
    call: OperatorCall[ImageT], footprint: FootprintLike, alpha: float, beta: float | None
) -> ImageT:
    window = call.footprint(footprint)
    call.order.codec(call.bands, call.dtype)  # refuses an order that holds only in a window
    arguments = window, call.order, alpha, beta
    return call.result(Mapped(blockwise.enhance, (call.node,), arguments, window.reach))
