"""The image-adapted order of Chevallier & Angulo (2014)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.orders.banded import BandedOrder, SortKey
from bandmorph.operators.orders.clusters import learn
from bandmorph.operators.orders.metrics import METRICS
from bandmorph.operators.orders.model import Model, ModelLayout
from bandmorph.operators.orders.options import choice, option
from bandmorph.operators.orders.sample import Sample


@dataclass(frozen=True, kw_only=True, repr=False)
class AdaptedOrder(BandedOrder):
    """Any value joins its nearest cluster, then that cluster's nearest leaf.

    The leaves are in order. Within one, values sort by their distance from a lower cluster less
    their distance from a higher one.
    """

    name = "adapted"
    main_option = "metric"
    model_layout: ClassVar[ModelLayout] = {
        "clusters": ("cluster", "band"),
        "leaves": ("leaf", "band"),
        "parents": ("leaf",),
        "witnesses": ("leaf", "side", "witness", "band"),
        "signs": ("leaf", "side"),
    }

    metric: str = option("euclidean", choice(*METRICS))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model and set(self.model["parents"]) != set(range(len(self.model["clusters"]))):
            raise ValueError("its leaves do not match its clusters")

    def _check(self, count: int, dtype: np.dtype) -> None:
        metric = METRICS[self.metric]
        self._need(metric.bands in (None, count), f"{metric.needs} for its metric", count)

    def fitting_window(self, footprint: NDArray[np.bool_] | None) -> NDArray[np.bool_]:
        return np.ones((3, 3), bool) if footprint is None else footprint

    def _fitting_memory(self, sample: Sample) -> int:
        bands, count = len(self.chosen(len(sample.pixels))), sample.pixels.shape[1]
        copies = 1 if self.metric == "euclidean" else 3
        return count * (8 * bands * copies + 48) + 16 * sample.neighbours.size + (32 << 20)

    def _learn(self, sample: Sample) -> Model:
        return learn(self.values(sample.pixels), sample, METRICS[self.metric])

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.kernels.keys.scalars import sortable

        def compute(pixels: NDArray) -> tuple[NDArray, NDArray]:
            leaves, places = self._locate(METRICS[self.metric].points(self.values(pixels)))
            return leaves, sortable(places) >> np.uint64(32)

        if len(self.chosen(bands)) == 1:  # The natural order of numbers is already continuous.
            return SortKey((), lambda pixels: ())
        return SortKey((len(self.learnt["leaves"]).bit_length(), 32), compute)

    def _locate(self, points: NDArray[np.float64]) -> tuple[NDArray, NDArray[np.float64]]:
        """Each point's leaf and its place there. Points outside the metric's domain come last."""
        model, nearest = self.learnt, METRICS[self.metric].nearest
        leaves, places = np.empty(points.shape[1], np.intp), np.zeros(points.shape[1])
        for cluster, own in _groups(nearest(points, model["clusters"].T)[0]):
            children = np.flatnonzero(model["parents"] == cluster)
            leaves[own] = children[nearest(points.take(own, 1), model["leaves"][children].T)[0]]
        for leaf, own in _groups(leaves):
            members = points.take(own, 1)
            sides = zip(model["signs"][leaf], model["witnesses"][leaf], strict=True)
            places[own] = sum(sign * nearest(members, witnesses.T)[1] for sign, witnesses in sides)
        leaves[~np.isfinite(places)] = len(model["leaves"])
        return leaves, places


def _groups(labels: NDArray[np.intp]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each label that occurs, and where."""
    sequence = np.argsort(labels.astype(np.uint16), kind="stable")
    for label, own in enumerate(np.split(sequence, np.cumsum(np.bincount(labels))[:-1])):
        if len(own):
            yield label, own
