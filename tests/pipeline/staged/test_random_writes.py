"""Random chains go through `write`, in random tiles and with random stops, and equal the oracle."""

import dask
import numpy as np
import pytest

import bandmorph as bm
from bandmorph.pipeline.arrays.calls import deferred
from tests import cases, oracle
from tests.pipeline.staged.support import stopped_at

# Steps that Dask computes. Each does the same to a NumPy array, and keeps its type.
BETWEEN = [
    lambda now, first: now[:, ::-1],
    lambda now, first: now[::-1],
    lambda now, first: now[:, 3:, :-2],
    lambda now, first: now.transpose(0, 2, 1),
    lambda now, first: np.where(now[:1] > now[:, :1, :1].max(), now, now[:, :, ::-1]),
    lambda now, first: (
        np.where(now[:1] > first[:1], now, first) if now.shape == first.shape else now
    ),
]


def random_operator(random):
    """Its name, its arguments, the options that the oracle knows, and those that it does not."""
    name = random.choice(
        [
            *("erosion", "closing", "median", "area_opening", "area_closing"),
            *("opening_by_reconstruction", "closing_by_reconstruction", "asf"),
        ]
    ).item()
    connected = {"connectivity": random.choice([4, 8]).item()}
    if name.startswith("area"):
        return name, random.choice([2, 9, 70]).item(), connected, {}
    size = (3,) if name == "asf" else cases.footprint(random, 4)
    if name in ("erosion", "closing", "median"):
        return name, size, {}, {}
    return name, size, connected, {"convergence": random.choice(["seams", "rounds"]).item()}


def random_chain(random, image, pixels):
    """A lazy result, and the oracle's."""
    order = random.choice(["bitmix", "marginal"]) if len(pixels) < 4 else "bitmix"
    first, first_pixels = image, pixels
    for _ in range(random.integers(1, 4)):
        name, size, shared, own = random_operator(random)
        options, valid = cases.validity(random, pixels, order)
        image = getattr(bm, name)(image, size, order=str(order), **options, **shared, **own)
        step = getattr(oracle, name)
        pixels = oracle.apply(lambda c: step(c, size, **shared), [pixels], [valid], order)  # noqa: B023
        if random.random() < 0.6:
            between = BETWEEN[random.integers(len(BETWEEN))]
            image, pixels = between(image, first), between(pixels, first_pixels)
    return image, pixels


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:invalid value", "ignore:All-NaN")
@pytest.mark.parametrize("seed", range(40))
def test_a_random_chain_with_random_stops_equals_the_oracle(seed, tmp_path):
    random = np.random.default_rng(seed)
    bands, dtype = cases.SPECTRA[seed % (len(cases.SPECTRA) - 1)]
    pixels = cases.image(random, bands, dtype, tuple(random.integers(14, (40, 90))))
    if random.random() < 0.5:
        bm.write(pixels, tmp_path / "in.zarr")
        image = bm.read(tmp_path / "in.zarr", nodata=None, chunks=random.integers(9, 50, 2)).data
    else:
        image = cases.chunked(random, pixels, 4)
    with deferred():
        result, expected = random_chain(random, image, pixels)
    output, tile = tmp_path / "out.zarr", tuple(random.choice([16, 16, 32, 48], 2))
    with dask.config.set(num_workers=random.choice([1, 3]).item()):
        for stop in [*np.sort(random.geometric(1 / 50, 4)), np.inf]:
            with stopped_at(stop):
                bm.write(result, output, chunks=tile)
                break
    cases.assert_same(bm.read(output), np.ascontiguousarray(expected))
    assert not list(tmp_path.glob(".*"))
