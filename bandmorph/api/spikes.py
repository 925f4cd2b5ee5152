"""The repair of single pixels."""

from __future__ import annotations

from typing import Unpack

from bandmorph.api import checks
from bandmorph.api.declaration import ImageT, Options, operator
from bandmorph.operators.expression import Mapped
from bandmorph.operators.local import spikes
from bandmorph.operators.orders import as_order
from bandmorph.pipeline.arrays.calls import OperatorCall


@operator("--threshold 5")
def despike(image: ImageT, threshold: float = 5, **options: Unpack[Options]) -> ImageT:
    """Replace isolated pixels with a neighbour, and leave every other pixel as it is.

    A pixel is a suspect if its isolation, the distance to the second nearest of its 8 neighbours,
    is over `threshold` times the median isolation of the 7×7 around it. It is a spike if even the
    nearest unsuspected neighbour is that far, and `threshold` times those neighbours' median
    isolation too. It becomes the one of them nearest to their mean, unless that is over 5 times
    as far as its isolation, as on a line.

    It cannot tell a spike from a boat of one or two pixels.

    Parameters
    ----------
    threshold
        From 1 to a million. The higher, the fewer pixels change. On flat ground a spike must stand
        out by this many steps: of 1 for integers, and of 1/256 of the ground's value for floats.
    order
        "marginal" repairs each band alone, and so creates false spectra. The rule needs no order,
        so any other changes nothing.

    Notes
    -----
    - The distance is √(mean² + 4 variance) of the differences in all bands, so colour counts twice
      as much as brightness. It is measured in float64, where NaN, infinities and all else beyond
      ±10¹⁴⁰ count as that large, and differences under 10⁻¹⁵⁰ may be lost.
    - A pixel with under three valid neighbours takes the nearest for its isolation. In the
      neighbours' mean, sides count 4 times as much as corners.
    - Three like pixels that touch count as detail, so lines, corners, stripes and clumps stay. On
      rough ground a line can lose its end.
    - Of the orders, only "marginal" changes the result. With it, or with one band, more good pixels
      change: up to 10% of a band that was made from a few coarse levels.

    Examples
    --------
    >>> image = np.array([[10, 11, 10, 12, 40], [11, 250, 12, 11, 41], [10, 11, 12, 10, 40]])
    >>> bm.despike(image)
    array([[10, 11, 10, 12, 40],
           [11, 11, 12, 11, 41],
           [10, 11, 12, 10, 40]])
    """
    factor = float(checks.number("threshold", threshold, 1, 1e6))
    call = OperatorCall(image, options)
    by_band = as_order(options["order"]).is_marginal
    call.order = as_order("marginal" if by_band else "bitmix")  # spares fitting an unused order
    reach = spikes.REACH, spikes.REACH
    return call.result(Mapped(spikes.despike, (call.node,), (factor, by_band), reach))
