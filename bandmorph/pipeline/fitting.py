"""Fit an order to a scene of any size."""

from typing import Any

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.orders import Order


def fit(order: Order, pixels: Any, valid: Any, *, footprint: Any = None) -> Order:
    """Fit a bound order to NumPy or Dask pixels (*extra, band, y, x), in bounded memory.

    `footprint` is a boolean array, 3×3 if None. Only the image-adapted order looks at it.
    """
    if not order.needs_fit:
        return order
    from bandmorph.pipeline.sampling import draw_sample

    sample = draw_sample(pixels, valid, order.fitting_window(footprint))
    if len(sample.drawn) == 0:
        raise InputError(
            f"The order {str(order)!r} cannot be fitted: the image has no valid, finite pixel. "
            "Check its nodata value, or pass an order that was fitted to another scene."
        )
    with np.errstate(all="ignore"):
        return order.fitted(sample)
