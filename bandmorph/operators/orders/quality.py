"""Measures of an order itself: how well it keeps near values near."""

import numpy as np
from numpy.typing import NDArray

from bandmorph.errors import InputError
from bandmorph.operators.orders.base import Order
from bandmorph.operators.orders.clusters import Clustering, PointCluster
from bandmorph.operators.orders.cost import cost
from bandmorph.operators.orders.metrics import Metric
from bandmorph.operators.orders.parsing import OrderLike, as_order
from bandmorph.operators.orders.sample import Sample

#: Up to this many distinct values are compared one by one, and more in clusters.
MOST_ITEMS = 64
_AROUND = 4


def check_total(order: Order) -> Order:
    if order.is_marginal or not order.is_global:
        raise InputError(
            f"This measure needs one total order on whole pixels, which {order.name!r} is not. "
            "Choose another, such as 'bitmix'."
        )
    return order


def ascending(order: Order, pixels: NDArray) -> NDArray[np.intp]:
    """The indices that sort (band, n) pixels."""
    planes = order.codec(len(pixels), pixels.dtype).packed().encode(pixels[:, None])
    return np.lexsort(planes[::-1, 0])


def sample_cost(order: Order, sample: Sample, metric: Metric, *, cooccurring: bool) -> float:
    """The cost P of a fitted order. Unless `cooccurring`, every pair counts once."""
    clustering = Clustering(sample.pixels.astype(np.float64), sample, metric)
    whole = clustering.whole
    if whole.members.shape[1] <= MOST_ITEMS:
        homes = metric.nearest(clustering.points[:, whole.pixels], whole.members)[0]
        items = [
            PointCluster(point, point[:, None], whole.pixels[homes == i])
            for i, point in enumerate(whole.members.T)
        ]
        pixels = sample.pixels[:, [each.pixels[0] for each in items]]
    else:
        items = clustering.split(whole, [])
        pixels = metric.values(np.column_stack([each.centre for each in items]))
        pixels = pixels if sample.pixels.dtype.kind == "f" else pixels.round()
    items = [items[i] for i in ascending(order, pixels.astype(sample.pixels.dtype))]
    distances = metric.distances(np.column_stack([each.centre for each in items]))
    return cost(distances, clustering.counts(items) if cooccurring else np.ones_like(distances))


def neighbourhood_preservation(order: OrderLike, size: int = 16) -> float:
    """How many of a point's grid neighbours are also its neighbours along an order.

    For each point of a grid of two bands, this counts which of its eight neighbours lie among
    the four points before it and the four after (Chanussot & Lambert 1997). The first and last
    four points are left out.

    Parameters
    ----------
    order : str or Order
        Any total order that takes two bands of unsigned integers.
    size : int
        The grid holds the values 0 to ``size - 1``: uint8 up to 256, then uint16.

    Returns
    -------
    float
        The mean share, in percent.

    Examples
    --------
    >>> round(bm.measures.neighbourhood_preservation("hilbert", 8), 2)
    58.04
    """
    if not isinstance(size, int | np.integer) or not 3 <= size <= 4096:
        raise InputError(f"size must be a whole number from 3 to 4096, not {size!r}.")
    grid = np.indices((size, size), np.min_scalar_type(size - 1)).reshape(2, -1)
    path = grid[:, ascending(check_total(as_order(order)), grid)].astype(np.int16)
    inner = path[:, _AROUND:-_AROUND]
    shifted = (path[:, start:][:, : inner.shape[1]] for start in range(2 * _AROUND + 1))
    kept = sum(np.count_nonzero(np.abs(other - inner).max(axis=0) == 1) for other in shifted)
    return float(100 * kept / (8 * inner.shape[1]))
