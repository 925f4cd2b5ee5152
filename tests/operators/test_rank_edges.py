"""Beside the image, a rectangle's network takes missing pixels as least or as greatest."""

import numpy as np
import pytest

from bandmorph.operators.footprints import as_footprint
from bandmorph.operators.kernels.windows.networks import network_rank
from tests import cases, oracle


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(12, 4), (12, 5), (13, 150), (6, 4097)])
@pytest.mark.parametrize("window", [(3, 3), (5, 5), (1, 7), (4, 1), (2, 4), (11, 11)])
def test_every_rank_of_a_rectangle(window, shape):
    random = np.random.default_rng([*window, *shape])
    pixels, footprint = cases.image(random, 3, "uint8", shape), np.ones(window, bool)
    for quantile in (0, 0.25, 0.5, 0.53125, 1) if shape[1] < 1000 else (0.5,):
        ranks = (np.arange(-1, footprint.size).clip(0) * quantile).astype(np.int64)
        result = np.empty_like(pixels)
        network_rank(result, pixels, True, None, as_footprint(footprint), ranks)
        expected = oracle.apply(
            lambda image: oracle.rank(image, footprint, quantile),  # noqa: B023
            [pixels],
            [np.ones(shape, bool)],
            "bitmix",
        )
        cases.assert_same(result, expected)
