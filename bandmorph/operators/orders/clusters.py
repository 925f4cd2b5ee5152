"""Learn the image-adapted order: split the values twice by k-means, and arrange the parts."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.orders.cost import arrange, cooccurrence
from bandmorph.operators.orders.metrics import Floats, Metric
from bandmorph.operators.orders.model import Model, rounded
from bandmorph.operators.orders.sample import Sample

PARTS = 10
_NEIGHBOURS = 9
_ROUNDS = 30
_VALUES_AT_ONCE = 1 << 19


@dataclass(frozen=True, eq=False)
class PointCluster:
    centre: Floats
    #: (feature, n): distinct points.
    members: Floats
    #: Which of the sample's pixels belong to it.
    pixels: NDArray[np.intp]


def _firsts(points: Floats) -> NDArray[np.intp]:
    """Where each distinct point first occurs, in lexicographic order. No point is copied."""
    sequence = np.lexsort(points[::-1])
    is_new = np.arange(len(sequence)) == 0
    for feature in points:
        values = feature[sequence]
        is_new[1:] |= values[1:] != values[:-1]
    return sequence[is_new]


def distinct(points: Floats) -> Floats:
    """The distinct (feature, n) points, in lexicographic order."""
    return points[:, _firsts(points)]


def _shuffled(count: int) -> NDArray[np.intp]:
    # The legacy generator is the one whose stream NumPy promises never to change.
    return np.random.RandomState(0).permutation(count)


class Clustering:
    """A sample's values as points of a metric, and the steps of the paper's recursion."""

    def __init__(self, values: Floats, sample: Sample, metric: Metric) -> None:
        self.points, self.sample, self.metric = metric.points(values), sample, metric
        usable, firsts = metric.usable(self.points), _firsts(self.points)
        pixels, firsts = np.flatnonzero(usable), firsts[usable[firsts]]
        # Distances between clusters take time in the square of their members.
        most = 8192 if len(self.points) <= 16 else 2048
        members = self.points[:, firsts[np.sort(_shuffled(len(firsts))[:most])]]
        self.whole = PointCluster(metric.centroid(members), members, pixels)
        self.distance = functools.cache(self._distance)

    def _distance(self, one: PointCluster, other: PointCluster) -> float:
        if one is other:
            return 0.0
        if id(one) > id(other):
            return self.distance(other, one)
        return float(self.metric.nearest(one.members, other.members)[1].min())

    def counts(self, clusters: list[PointCluster]) -> Floats:
        labels = np.full(self.points.shape[1], -1)
        for label, cluster in enumerate(clusters):
            labels[cluster.pixels] = label
        return cooccurrence(labels, len(clusters), self.sample)

    def split(self, cluster: PointCluster, neighbours: list[PointCluster]) -> list[PointCluster]:
        """At most ten parts, in the lexicographic order of their centres."""
        members, nearest = cluster.members, self.metric.nearest
        closest = [nearest(members, each.members)[1].argmin() for each in neighbours]
        seeds = dict.fromkeys([*closest, *_shuffled(members.shape[1])[:PARTS]])
        centres = np.column_stack([self.metric.centroid(members), members[:, list(seeds)]])
        centres = distinct(centres[:, :PARTS])
        for _ in range(_ROUNDS):
            labels, before = nearest(members, centres)[0], centres
            parts = [members[:, labels == label] for label in np.unique(labels)]
            centres = np.column_stack([self.metric.centroid(part) for part in parts])
            if np.array_equal(centres, before):
                break
        centres = distinct(rounded(centres))
        centres = centres[:, np.unique(nearest(members, centres)[0])]
        labels = nearest(members, centres)[0]
        batches = np.array_split(
            cluster.pixels, 1 + len(members) * len(cluster.pixels) // _VALUES_AT_ONCE
        )
        homes = np.concatenate([nearest(self.points[:, each], centres)[0] for each in batches])
        return [
            PointCluster(centre, members[:, labels == label], cluster.pixels[homes == label])
            for label, centre in enumerate(centres.T)
        ]

    def refine(
        self, lower: list[PointCluster], cluster: PointCluster, higher: list[PointCluster]
    ) -> list[PointCluster]:
        """The cluster's parts, arranged between its lower and higher neighbours."""
        parts = self.split(cluster, lower + higher)
        items, slot = lower + parts + higher, range(len(lower), len(lower) + len(parts))
        distances = np.array([[self.distance(a, b) for b in items] for a in items])
        sequence = arrange(distances, self.counts(items), slot)
        return [items[sequence[place]] for place in slot]

    def witnesses(self, leaf: PointCluster, side: list[PointCluster], count: int) -> Floats:
        """(count, feature): members that stand for the cluster of `side` nearest to the leaf.

        They are those that are most often the nearest to one of the leaf's members.
        """
        other = min(side, key=lambda each: self.distance(leaf, each), default=leaf)
        closest, _ = self.metric.nearest(leaf.members, other.members)
        which, votes = np.unique(closest, return_counts=True)
        return other.members.T[np.resize(which[np.argsort(-votes, kind="stable")], count)]


def learn(values: Floats, sample: Sample, metric: Metric) -> Model:
    clustering = Clustering(values, sample, metric)
    clusters = clustering.refine([], clustering.whole, [])
    if tuple(clusters[-1].centre) < tuple(clusters[0].centre):
        clusters.reverse()
    count = int(np.clip(96 // len(values), 2, 16))
    leaves = []
    for parent, counts in enumerate(clustering.counts(clusters)):
        touching = sorted(i for i in np.argsort(-counts, kind="stable")[:_NEIGHBOURS] if counts[i])
        lower = [clusters[i] for i in touching if i < parent]
        higher = [clusters[i] for i in touching if i > parent]
        parts = clustering.refine(lower, clusters[parent], higher)
        for i, leaf in enumerate(parts):
            sides = lower + parts[:i], parts[i + 1 :] + higher
            witnesses = [clustering.witnesses(leaf, side, count) for side in sides]
            leaves.append((leaf.centre, parent, witnesses, [bool(sides[0]), -bool(sides[1])]))
    centres, parents, all_witnesses, signs = zip(*leaves, strict=True)
    return Model(
        clusters=[each.centre for each in clusters],
        leaves=centres,
        parents=parents,
        witnesses=rounded(all_witnesses),
        signs=signs,
    )
