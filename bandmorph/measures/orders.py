"""Measures of an order."""

from __future__ import annotations

from typing import Literal, Unpack

from bandmorph.api.declaration import ImageLike, Validity, operator
from bandmorph.errors import InputError
from bandmorph.operators.footprints import FootprintLike
from bandmorph.operators.orders import OrderLike, as_order
from bandmorph.operators.orders.metrics import METRICS
from bandmorph.operators.orders.options import suggestion
from bandmorph.operators.orders.quality import check_total, neighbourhood_preservation, sample_cost
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.fitting import sample_of

__all__ = ["neighbourhood_preservation", "order_cost"]


@operator(command=False)
def order_cost(
    image: ImageLike,
    order: OrderLike,
    *,
    footprint: FootprintLike | None = 3,
    metric: Literal["euclidean", "frobenius", "log-euclidean", "fisher"] = "euclidean",
    **options: Unpack[Validity],
) -> float:
    """How often an order puts a distant value between two close ones that it touches in the image.

    This is the cost P of Chevallier & Angulo (2014): lower is better, and 0 is continuous. An
    image of up to 64 distinct values is measured on those, and any other on the centres of ten
    clusters. A large scene is measured on a sample, so compare costs only within one image.

    Parameters
    ----------
    image
        A NumPy or Dask array, DataArray or Dataset.
    order
        Any total order. It is fitted to the image if it has to be.
    footprint
        Values touch if they lie within this footprint. With None, every pair touches once.
    metric
        The distance between values, as for the order "adapted".

    Examples
    --------
    >>> colours = np.array([[[0, 25, 0]], [[0, 0, 0]], [[0, 0, 255]]], "uint8")
    >>> bm.measures.order_cost(colours, "lexicographic", footprint=None)
    255.0
    >>> bm.measures.order_cost(colours, "bitmix", footprint=None)
    0.0
    """
    if metric not in METRICS:
        raise InputError(f"There is no metric {metric!r}. {suggestion(str(metric), METRICS)}")
    check_total(as_order(order))
    call, space = OperatorCall(image, {**options, "order": order}), METRICS[metric]
    if space.bands not in (None, call.bands):
        raise InputError(f"The metric {metric!r} needs {space.needs}, but got {call.bands} bands.")
    window = None if footprint is None else call.footprint(footprint).array
    sample = sample_of(call.image.pixels, call.valid_array(), window)
    return sample_cost(call.order, sample, space, cooccurring=window is not None)
