"""The kernels behind `auto` against the same steps in plain NumPy."""

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.operators.kernels.keys.scalars import project, quadratic
from bandmorph.operators.kernels.statistics.windows import outline
from bandmorph.operators.orders import auto


def plain_best_fence(place, oddness, errors):
    place, oddness = place[:, 1:], oddness[:, 1:]

    def error(fence, divide):
        zones = np.where(oddness <= fence, 1, np.where(place < divide, 0, 2))
        return np.take_along_axis(errors, np.lexsort((place, zones))[:, 3:5], 1).sum()

    trials = [(0.99 * error(np.inf, 0), 0, 0)]
    for fence in np.quantile(oddness, 1 - auto._SHARES):
        if fence > 0 and (oddness > fence).any():
            divide = np.median(place[oddness > fence])
            trials.append((error(fence, divide), fence, divide))
    return min(trials)[1:]


@pytest.mark.parametrize("levels", [1, 4, 10**6])
@pytest.mark.parametrize("seed", range(4))
def test_the_best_fence(levels, seed):
    random = np.random.default_rng(seed)
    place, oddness = random.integers(0, levels, (2, 301, 9)).astype(float)
    errors = random.random((301, 8)) + (oddness[:, 1:] > 0.7 * levels)
    found = auto._best_fence(place, oddness, errors)
    assert found == plain_best_fence(place, oddness, errors)
    assert (found[0] > 0) == (levels > 1)


def test_the_outline_of_windows():
    values = np.random.default_rng(0).integers(0, 9, (3, 9 * 500), np.uint8)
    (centres, medians), steps = np.empty((2, 500, 3)), np.empty((500, 8, 3))
    outline(values, centres, medians, steps)
    windows = values.T.reshape(500, 9, 3).astype(float)
    assert np.array_equal(centres, windows[:, 0])
    assert np.array_equal(medians, np.median(windows, axis=1))
    assert np.array_equal(steps, windows[:, 1:] - windows[:, :1])


@pytest.mark.parametrize("dtype", ["u1", "i2", "f8"])
@pytest.mark.parametrize("count", [0, 1, 257, 2500])
def test_sums_run_in_band_order(dtype, count):
    random = np.random.default_rng(count)
    values = (100 * random.random((5, count))).astype(dtype)
    centre, axes, weights = random.random(5), random.normal(size=(3, 5)), random.random(3)
    centred = values - centre[:, None]
    along = [sum(axis[:, None] * centred) for axis in axes]
    terms = [*(0.3 * centred**2), *(weights[:, None] * np.square(along))]
    assert np.array_equal(project(values, centre, axes[0]), along[0])
    assert np.array_equal(quadratic(values, centre, 0.3, axes, weights), sum(terms))


@pytest.mark.parametrize("dtype", ["u1", "i2", "f2"])
def test_the_type_of_the_pixels_does_not_show_in_the_fit(dtype):
    pixels = np.random.default_rng(0).integers(0, 200, (3, 40, 50)).astype(dtype)
    assert bm.fit_order(pixels, "auto").model == bm.fit_order(pixels.astype("f8"), "auto").model
