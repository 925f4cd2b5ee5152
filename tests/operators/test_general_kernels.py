"""Small work takes general kernels, which equal the oracle, and large work takes tuned ones."""

import dask
import dask.array as da
import numpy as np
import pytest

import bandmorph as bm
from bandmorph.operators.kernels.support import cache, compiler, tuning
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import get
from tests import cases, oracle


@pytest.fixture(autouse=True)
def _serial():
    with dask.config.set(scheduler="synchronous"):
        yield


STEPS = [
    ("opening", (np.ones((3, 4), bool),)),
    ("erosion", (np.eye(3, dtype=bool),)),
    ("median", (3,)),
    ("median", (5,)),
    ("median", (15,)),
    ("asf", ((2, 3),)),
    ("area_opening", (7,)),
]


def check(name, arguments, pixels, order="bitmix", nodata=None, chunks=None):
    valid = oracle.validity(pixels, nodata)
    step = getattr(oracle, name)
    expected = oracle.apply(lambda image: step(image, *arguments), [pixels], [valid], order)
    image = da.from_array(pixels, chunks) if chunks else pixels
    with tuning.only("general"):
        options = {"order": order, "nodata": nodata}
        cases.assert_same(getattr(bm, name)(image, *arguments, **options), expected)


@pytest.mark.slow
@pytest.mark.parametrize("bands", [1, 3, 7, 20])
def test_one_kernel_equals_the_oracle_for_any_count_of_bands(bands):
    pixels = cases.image(np.random.default_rng(bands), bands, "uint8", (12, 70))
    for name, arguments in STEPS:
        for nodata in (None, pixels.flat[0].item()):
            check(name, arguments, pixels, nodata=nodata)


@pytest.mark.slow
def test_wider_words_that_compare_first_plane_first():
    pixels = cases.image(np.random.default_rng(0), 2, "int16", (12, 70))
    check("asf", ((2, 3),), pixels, "lexicographic")


@pytest.mark.slow
@pytest.mark.parametrize(("bands", "dtype"), [(2, "bool"), (13, "uint8")])
def test_tiles_agree_on_the_form_of_their_codes(bands, dtype):
    pixels = cases.image(np.random.default_rng(0), bands, dtype, (12, 70))
    check("asf", ((2, 3),), pixels, chunks=(-1, 5, 40))


@pytest.fixture
def unforced(monkeypatch, tmp_path):
    """A process that has just started, with an empty cache."""
    monkeypatch.setattr(tuning, "_forced", None)
    monkeypatch.setattr(tuning, "_small_pixels", 0)
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path])
    monkeypatch.setattr(cache, "_writable_folder", lambda: tmp_path)


def first_word(planes):
    return get(planes, 0, 0)


def forms(*jobs):
    """The plane counts for which a new process has the kernel after these jobs; 0 is any."""
    kernel = compiler.kernel(first_word)
    for bands, job_pixels in jobs:
        with tuning.Work(100, job_pixels, stores_codes=False).running():
            assert kernel(Planes(np.full((bands, 1, 1), 7, np.uint8), mixed=True)) == 7
    return [kind.unrolled for (kind,) in kernel.dispatcher.signatures]


def test_small_work_shares_a_kernel_unless_its_tuned_one_is_cached(unforced):
    small, large = tuning.SMALL_PIXELS, tuning.SMALL_PIXELS + 1
    assert forms((1, small), (3, small), (4, small), (40, small)) == [0]
    assert forms((3, small), (3, large)) == [0, 3]
    assert forms((3, small), (4, small)) == [3, 0]


def test_much_small_work_is_tuned_in_the_end(unforced, monkeypatch):
    monkeypatch.setattr(tuning, "_MOST_SMALL_PIXELS", 250)
    assert forms((3, 100), (3, 100)) == [0]
    assert forms((3, 100)) == [3]


def test_small_work_packs_codes_only_for_other_tiles_or_after_large_work(unforced):
    def packs(job_pixels, stores_codes=False):
        with tuning.Work(1, job_pixels, stores_codes).running():
            return tuning.packs(np.dtype("uint8"), np.dtype("uint32"))

    assert packs(1, stores_codes=True) and not packs(1)
    assert packs(tuning.SMALL_PIXELS + 1) and packs(1)


@pytest.mark.parametrize(
    ("shape", "is_small"),
    [((1, 1, 40, 50), True), ((1, 1, 40, 51), False), ((2, 1, 40, 50), False)],
)
@pytest.mark.parametrize("convergence", ["seams", "rounds"])
def test_the_size_is_that_of_the_job_and_not_of_a_tile(shape, is_small, convergence, monkeypatch):
    monkeypatch.setattr(tuning, "_forced", None)
    monkeypatch.setattr(tuning, "_small_pixels", 0)
    monkeypatch.setattr(tuning, "SMALL_PIXELS", 2000)
    seen, small_work = set(), tuning.small_work
    monkeypatch.setattr(tuning, "small_work", lambda: seen.add(small_work() is not None))
    image = da.from_array(np.random.default_rng(0).integers(0, 9, shape, np.uint8), 25)
    np.asarray(bm.opening_by_reconstruction(image, convergence=convergence))
    assert any(seen) == is_small
