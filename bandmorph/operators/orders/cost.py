"""How discontinuous an order is on an image: the cost P of Chevallier & Angulo (2014)."""

import itertools

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.orders.sample import Sample

Floats = NDArray[np.float64]


def cooccurrence(labels: NDArray[np.intp], count: int, sample: Sample) -> Floats:
    """C[a, b]: how many pixels have one of the two labels, and a neighbour with the other.

    `labels` has one of 0…count−1 for each of the sample's pixels, or −1 to leave it out.
    """
    around = np.sort(np.append(labels, -1).astype(np.int16)[sample.neighbours], axis=1)
    own = labels[sample.drawn, None]
    counted = (np.diff(around, axis=1, prepend=np.int16(-1)) > 0) & (own >= 0)
    pairs = np.broadcast_to(own * count, around.shape)[counted] + around[counted]
    counts = np.bincount(pairs, minlength=count * count).reshape(count, count)
    return (counts + counts.T) * (1.0 - np.eye(count))


def _penalties(distances: Floats, counts: Floats) -> Floats:
    """[a, c, b]: what it costs to put item c between a and b."""
    gate = np.clip(2 - 4 * distances / (distances.max() or 1), 0, 1)
    far = np.minimum(distances[:, :, None], distances[None])
    return far * gate[:, None, :] * np.minimum(counts[:, :, None], counts[None])


def _ascending(count: int) -> tuple[NDArray[np.intp], ...]:
    a, c, b = np.ogrid[:count, :count, :count]
    return np.nonzero((a < c) & (c < b))


def cost(distances: Floats, counts: Floats) -> float:
    """P, for items whose matrices of distance and co-occurrence list them in ascending order."""
    return float(_penalties(distances, counts)[_ascending(len(distances))].sum())


def arrange(distances: Floats, counts: Floats, movable: range) -> list[int]:
    """The items in a sequence of low cost: the best swap of two movable ones, until none helps."""
    penalties, (a, c, b) = _penalties(distances, counts), _ascending(len(distances))
    sequence = np.arange(len(distances))
    while True:
        trials = [sequence]
        for i, j in itertools.combinations(movable, 2):
            trials.append(sequence.copy())
            trials[-1][[i, j]] = sequence[[j, i]]
        costs = np.array([penalties[each[a], each[c], each[b]].sum() for each in trials])
        # Equal sums can differ in their last bits. The first wins, and staying put comes first.
        best = int(np.argmax(costs <= costs.min() * (1 + 1e-12)))
        if best == 0:
            return sequence.tolist()
        sequence = trials[best]
