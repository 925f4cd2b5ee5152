"""Every operator equals the oracle, whole and in any chunks."""

import dask
import numpy as np
import pytest

import bandmorph as bm
from tests import cases, oracle

pytestmark = pytest.mark.parametrize(("bands", "dtype"), cases.SPECTRA)
TRIALS = 9


@pytest.fixture(autouse=True)
def _serial():
    with dask.config.set(scheduler="synchronous"):
        yield


def trials(bands, dtype, salt):
    for trial in range(TRIALS):
        random = np.random.default_rng([salt, bands, np.dtype(dtype).num, trial])
        order = ("bitmix", "marginal", "lexicographic" if bands < 4 else "bitmix")[trial % 3]
        pixels = cases.image(
            random, bands, dtype, (7, 9) if order == "marginal" and bands > 3 else None
        )
        options, valid = cases.validity(random, pixels, order)
        yield random, pixels, valid, {"order": order, **options}


def check(name, random, pixels, valid, options, *arguments, **shared):
    before = pixels.copy()
    expected = oracle.apply(
        lambda image: getattr(oracle, name)(image, *arguments, **shared),
        [pixels],
        [valid],
        options["order"],
    )
    for image in (pixels, cases.chunked(random, pixels)):
        cases.assert_same(getattr(bm, name)(image, *arguments, **shared, **options), expected)
    cases.assert_same(pixels, before)


@pytest.mark.sweep
def test_erosion_dilation_opening_closing(bands, dtype):
    for random, *case in trials(bands, dtype, 1):
        for name in ("erosion", "dilation", "opening", "closing"):
            check(name, random, *case, cases.footprint(random))


@pytest.mark.sweep
def test_median_and_rank(bands, dtype):
    for random, *case in trials(bands, dtype, 2):
        check("median", random, *case, cases.footprint(random))
        quantile = random.choice([0, 0.1, 0.29, 0.75, 1]).item()
        check("rank", random, *case, cases.footprint(random, 15), quantile)


@pytest.mark.sweep
def test_filters_by_reconstruction(bands, dtype):
    for random, *case in trials(bands, dtype, 3):
        connectivity = random.choice([4, 8]).item()
        for name in ("opening_by_reconstruction", "closing_by_reconstruction"):
            check(name, random, *case, cases.footprint(random), connectivity=connectivity)
        check("asf", random, *case, (2, 3), connectivity=connectivity)


@pytest.mark.sweep
def test_area_filters(bands, dtype):
    for random, *case in trials(bands, dtype, 4):
        name = random.choice(["area_opening", "area_closing"])
        area, connectivity = random.choice([1, 2, 7, 30, 90]).item(), random.choice([4, 8]).item()
        check(name, random, *case, area, connectivity=connectivity)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["reconstruction", "leveling"])
def test_operators_of_two_images(bands, dtype, name):
    for random, pixels, valid, options in trials(bands, dtype, 5):
        other = np.ascontiguousarray(pixels[:, ::-1, ::-1])
        rule = options["invalid"] if valid.ndim == 2 else "each"
        other_valid = oracle.validity(other, options.get("nodata"), rule)
        shared = {"connectivity": random.choice([4, 8]).item()}
        first = 1 if name == "reconstruction" else -1
        if name == "reconstruction":
            shared["method"] = random.choice(["dilation", "erosion"]).item()
        expected = oracle.apply(
            lambda *images: getattr(oracle, name)(*images[::-first], **shared),  # noqa: B023
            [pixels, other],
            [valid, other_valid],
            options["order"],
        )
        lazy = cases.chunked(random, pixels, 4)
        for images, convergence in [
            ((other, pixels), "seams"),
            ((cases.chunked(random, other), lazy), "seams"),
            ((other, lazy), "rounds"),
        ]:
            result = getattr(bm, name)(
                *images[::first], convergence=convergence, **shared, **options
            )
            cases.assert_same(result, expected)
