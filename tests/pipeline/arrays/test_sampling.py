import dask
import dask.array as da
import numpy as np
import pytest

from bandmorph.pipeline.arrays import sampling
from bandmorph.pipeline.arrays.sampling import draw_sample

SHAPE = (2, 3, 41, 53)
FOOTPRINT = np.array([[1, 0, 0, 1, 1], [0, 1, 1, 0, 0], [1, 0, 0, 0, 1], [0, 0, 1, 0, 0]], bool)


def numbered():
    """A scene whose bands hold each pixel's layer, row and column."""
    return np.moveaxis(np.indices((2, *SHAPE[2:]), np.float32), 0, 1).copy()


def same(one, other):
    return all(
        np.array_equal(a, b) for a, b in zip(vars(one).values(), vars(other).values(), strict=True)
    )


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DRAWS", 200)
    monkeypatch.setattr(sampling, "_STRIP_PIXELS", 500)


@pytest.mark.parametrize("share", [1, 0.7, 0.1, 0.02])
def test_a_sample_holds_enough_valid_pixels_and_their_true_neighbours(share):
    pixels = numbered()
    valid = np.random.default_rng(0).random((2, *SHAPE[2:])) < share
    pixels[0, 1, 5] = np.nan
    pixels[1, 2, 9] = np.inf
    usable = valid & np.isfinite(pixels).all(axis=1)
    sample = draw_sample(pixels, valid, FOOTPRINT)
    places = [tuple(each) for each in sample.pixels.T.astype(int).tolist()]
    assert min(100, usable.sum()) <= len(sample.drawn) <= 260
    assert all(usable[place] for place in places)
    offsets = [(y - 2, x - 2) for y, x in np.argwhere(FOOTPRINT)]
    for centre, neighbours in zip(sample.drawn, sample.neighbours, strict=True):
        t, y, x = places[centre]
        for (dy, dx), found in zip(offsets, neighbours, strict=True):
            there = 0 <= y + dy < 41 and 0 <= x + dx < 53 and usable[t, y + dy, x + dx]
            assert places[found] == (t, y + dy, x + dx) if there else found == -1


@pytest.mark.parametrize("chunks", [(1, 1, 20, 20), (2, 3, 1, 53), (1, 2, (3, 37, 1), (50, 3)), -1])
@pytest.mark.parametrize("share", [None, 0.1])
def test_chunks_do_not_change_the_sample(chunks, share):
    valid = share and np.random.default_rng(0).random(SHAPE[2:]) < share
    lazy_valid = share and da.from_array(valid, 30)
    with dask.config.set(scheduler="threads" if share else "sync"):
        chunked = draw_sample(da.from_array(numbered(), chunks), lazy_valid, FOOTPRINT)
    assert same(chunked, draw_sample(numbered(), valid, FOOTPRINT))


def test_a_wide_footprint_or_many_bands_shrink_the_sample(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_VALUES", 20_000)
    sample = draw_sample(numbered(), None, np.ones((51, 51), bool))
    assert sample.neighbours.shape[1] == sampling.MOST_NEIGHBOURS
    assert 10_000 < 3 * sample.neighbours.size < 30_000
