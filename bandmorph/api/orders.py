"""Fit an order once, to use it many times."""

from __future__ import annotations

from typing import Unpack

from bandmorph.api.declaration import Validity, operator
from bandmorph.operators.footprints import FootprintLike
from bandmorph.operators.orders import Order, OrderLike
from bandmorph.pipeline.arrays.calls import OperatorCall


@operator(command=False)
def fit_order(
    image: object,
    order: OrderLike = "auto",
    *,
    footprint: FootprintLike = 3,
    **options: Unpack[Validity],
) -> Order:
    """Fit an order to a scene, so that other calls and other scenes can share it.

    It computes when called, from a sample of the valid pixels that does not depend on the
    chunks. The result orders any pixel of the same bands, and `Order.save` stores it.

    Parameters
    ----------
    image
        A NumPy or Dask array, DataArray or Dataset.
    order
        "auto", "adapted", "pca", "mahalanobis", or any order with ``offset=fit`` or
        ``stretch=fit``. One that needs no fitting is only checked against the image.
    footprint
        The footprint that the order is meant for. Only "adapted" looks at it.

    Notes
    -----
    - Many bands or a large footprint make the sample smaller. The scene is read twice if more than
      three quarters of it is invalid, and a time series gets one order for all dates.
    - "auto" tries fences around the scene's spectra, and keeps the one under which the median of
      eight neighbours best predicts their centre.
    - "adapted" makes ten clusters of ten from at most 8192 distinct values, or 2048 past 16 bands.
      Any other value joins the nearest cluster, where the paper orders only those of one image.

    Examples
    --------
    >>> scene = bm.demo_scene(size=64)
    >>> order = bm.fit_order(scene, "pca")
    >>> bm.median(scene, 3, order=order).equals(bm.median(scene, 3, order="pca"))
    True
    """
    call = OperatorCall(image, {**options, "order": order})
    call.footprint(footprint)
    return call.order
