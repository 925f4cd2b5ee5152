import itertools
import math

import numpy as np
import pytest
import scipy.linalg

from bandmorph.errors import InputError
from bandmorph.operators.orders.cost import arrange, cooccurrence, cost
from bandmorph.operators.orders.metrics import METRICS
from bandmorph.pipeline.arrays.sampling import draw_sample
from tests.operators.orders.support import ascending, fitted, matrix, random_pixels, tensors

A, B, C = (0, 0, 0), (0.1, 0, 0), (0, 0, 1)


def distances(name, *values):
    return METRICS[name].distances(METRICS[name].points(np.array(values, float).T.copy()))


def slow_cost(d, counts):
    return sum(
        min(d[c, a], d[c, b])
        * min(max(2 - 4 * d[a, b] / d.max(), 0), 1)
        * min(counts[c, a], counts[c, b])
        for a, c, b in itertools.combinations(range(len(d)), 3)
    )


def test_the_fisher_metric():
    assert distances("fisher", (0, 1), (0, 2))[0, 1] == pytest.approx(math.log(2))
    expected = math.acosh(1 + (3**2 / 2 + 1.5**2) / (2 * 0.5 * 2))
    assert distances("fisher", (1, 0.5), (4, 2))[0, 1] == pytest.approx(expected)


def test_the_centroid_of_gaussians():
    metric = METRICS["fisher"]
    centroid = metric.centroid(metric.points(np.array([[0.0, 4], [1, 3]])))
    expected = [1, math.sqrt(0.75 * (1 + 1 / 2) + 0.25 * (9 + 9 / 2))]
    assert metric.values(centroid[:, None])[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "chart"), [("frobenius", np.array), ("log-euclidean", scipy.linalg.logm)]
)
def test_the_tensor_metrics(name, chart):
    values = np.vstack([tensors((6,)).T, [2, 0, 0, 2, 0, 2], [2, 1, 1, 2, 1, 2]])
    matrices = [chart(matrix(*each)) for each in values]
    expected = [[np.linalg.norm(a - b) for b in matrices] for a in matrices]
    assert np.allclose(distances(name, *values), expected)
    assert np.allclose(METRICS[name].values(METRICS[name].points(values.T.copy())), values.T)


def test_values_outside_a_metrics_domain_sort_last_or_are_refused():
    gaussians = random_pixels(2, "i2", low=1)
    order = fitted("adapted:fisher", gaussians)
    assert ascending(order, np.array([[0, 9, 999], [0, 9, 999]], "i2"))[-1] == (0, 0)
    with pytest.raises(InputError, match="positive standard deviations"):
        fitted("adapted:fisher", -gaussians)
    with pytest.raises(InputError, match="positive definite"):
        fitted("adapted:log-euclidean", -tensors((5, 5)))


def test_cooccurrence_counts_pixels_and_not_pairs():
    labels = random_pixels(1, "i2", (7, 9), low=-1, high=4)
    footprint = np.array([[1, 0, 0, 1], [0, 1, 1, 0]], bool)
    expected = np.zeros((4, 4))
    for y, x in np.ndindex(7, 9):
        around = [(y + v - 1, x + u - 2) for v, u in np.argwhere(footprint)]
        own = labels[0, y, x]
        for other in {labels[0, v, u] for v, u in around if 0 <= v < 7 and 0 <= u < 9} - {own}:
            if min(own, other) >= 0:
                expected[[own, other], [other, own]] += 1
    found = cooccurrence(labels.ravel().astype(int), 4, draw_sample(labels, None, footprint))
    assert np.array_equal(found, expected)


def test_the_cost_is_its_formula_and_no_swap_lowers_an_arrangement():
    generator = np.random.default_rng(0)
    d, counts = distances("euclidean", *generator.random((9, 2))), generator.integers(0, 9, (9, 9))
    counts = counts + counts.T

    def of(sequence):
        return slow_cost(d[np.ix_(sequence, sequence)], counts[np.ix_(sequence, sequence)])

    assert cost(d, counts) == pytest.approx(of(range(9))) == pytest.approx(of(range(8, -1, -1)))
    best = arrange(d, counts, range(1, 7))
    assert (best[0], sorted(best), best[7:]) == (0, list(range(9)), [7, 8])
    assert of(best) < of(range(9))
    for i, j in itertools.combinations(range(1, 7), 2):
        swapped = list(best)
        swapped[i], swapped[j] = best[j], best[i]
        assert of(swapped) >= of(best) - 1e-9


def test_the_toy_example():
    for sequence in itertools.permutations([A, B, C]):
        assert cost(distances("euclidean", *sequence), np.ones((3, 3))) == (sequence[1] == C)
    image = np.array([[A, C, B], [A, B, C]], float).transpose(2, 0, 1)
    colours = np.array([A, B, C], float).T
    assert ascending("lexicographic", colours) == [A, C, B]
    assert ascending(fitted("adapted", image), colours)[1] != C
    eight_bit = ascending("bitmix", (colours * 255).astype("u1"))
    assert eight_bit == [(0, 0, 0), (25, 0, 0), (0, 0, 255)]


def test_the_order_follows_a_curve_that_no_coordinate_does():
    def arc(angles):
        return np.stack([np.sin(angles), np.cos(angles)])

    angles = np.random.default_rng(0).uniform(0.3, 5.5, (40, 40))
    order = fitted("adapted", arc(angles))
    assert (np.diff(np.arctan2(*order.model["clusters"].T) % (2 * np.pi)) < 0).all()

    def length(order):
        path = ascending(order, arc(np.linspace(0.3, 5.5, 400)))
        return np.linalg.norm(np.diff(path, axis=0), axis=1).sum()

    assert length(order) < length("lexicographic") / 10


def test_a_leaf_sorts_by_distance_from_its_neighbours():
    image = random_pixels(2, "u1")
    order = fitted("adapted", image)
    model = order.model

    def key(pixel):
        cluster = np.linalg.norm(model["clusters"] - pixel, axis=1).argmin()
        children = np.flatnonzero(model["parents"] == cluster)
        leaf = children[np.linalg.norm(model["leaves"][children] - pixel, axis=1).argmin()]
        return leaf, model["signs"][leaf] @ np.linalg.norm(
            model["witnesses"][leaf] - pixel, axis=2
        ).min(axis=1)

    leaves, places = np.array(
        [key(each) for each in ascending(order, random_pixels(2, "u1", seed=1))]
    ).T
    assert (np.diff(leaves) >= 0).all() and 50 < leaves.max() < 100
    assert (np.diff(places)[np.diff(leaves) == 0] > -1e-4).all()
