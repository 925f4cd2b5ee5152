"""The lattice laws, and inputs that are known to break other tools."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import morphology

import bandmorph as bm
from bandmorph.operators.connected import propagation
from tests import cases, oracle
from tests.cases import assert_same

RANDOM = np.random.default_rng(7)
COLOUR = RANDOM.integers(0, 256, (3, 40, 150), np.uint8)


def code(pixels):
    return np.array(list(oracle.codes(pixels, np.ones(pixels.shape[1:])).values()))


def by_oracle(function, pixels):
    return oracle.apply(function, [pixels], [oracle.validity(pixels)])


@pytest.mark.parametrize("window", [[[1, 1, 0]], 2, 4, "disk:2", "line:4,30", [[1, 0, 0, 1]]])
def test_openings_and_closings_keep_their_laws(window):
    image, other = COLOUR[:, :12, :20], COLOUR[:, 20:32, :20]
    greater = np.where((code(image) < code(other)).reshape(12, 20), other, image)
    for function, sign in ((bm.opening, 1), (bm.closing, -1)):
        once = function(image, window)
        assert_same(function(once, window), once)
        assert (sign * code(once) <= sign * code(image)).all()
        assert (code(once) <= code(function(greater, window))).all()
    assert_same(~bm.erosion(~image, bm.footprint(window).array), bm.dilation(image, _flip(window)))


def _flip(window):
    array = bm.footprint(window).array
    return np.pad(array, [(0, 1 - side % 2) for side in array.shape])[::-1, ::-1]


@pytest.mark.parametrize("function", [bm.opening_by_reconstruction, bm.closing_by_reconstruction])
def test_filters_by_reconstruction_are_idempotent(function):
    once = function(COLOUR, "disk:2")
    assert_same(function(once, "disk:2"), once)


def test_only_the_marginal_order_invents_spectra():
    assert set(code(bm.asf(COLOUR))) <= set(code(COLOUR))
    assert not set(code(bm.asf(COLOUR, order="marginal"))) <= set(code(COLOUR))


@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (37, 1), (20, 33)])
@pytest.mark.parametrize("window", [31, "disk:15"])
def test_footprints_larger_than_the_chunks_and_the_image(shape, window):
    image, array = COLOUR[:, : shape[0], : shape[1]], bm.footprint(window).array
    for name in ("erosion", "median"):
        expected = by_oracle(lambda codes: getattr(oracle, name)(codes, array), image)  # noqa: B023
        assert_same(getattr(bm, name)(da.from_array(image, (3, 8, 8)), window), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("bands", "dtype"), [(3, "uint8"), (13, "uint16")])
def test_images_wider_than_a_strip(bands, dtype):
    image = cases.image(np.random.default_rng(2), bands, dtype, (4, 5600))
    for name, window in (("dilation", 3), ("erosion", np.eye(3)), ("median", 3)):
        expected = by_oracle(lambda codes: getattr(oracle, name)(codes, window), image)  # noqa: B023
        assert_same(getattr(bm, name)(image, window), expected)


@pytest.mark.parametrize("window", [np.ones((3, 4)), np.eye(3)])
def test_many_bands_wider_than_a_strip(window):
    image = cases.image(np.random.default_rng(3), 70, "uint16", (5, 1100))
    expected = by_oracle(lambda codes: oracle.erosion(codes, window), image)
    assert_same(bm.erosion(image, window), expected)


def test_two_radii_in_one_compute():
    lazy = da.from_array(COLOUR, (3, 16, 64))
    for function in (bm.erosion, bm.opening_by_reconstruction):
        small, large = dask.compute(function(lazy, "disk:1"), function(lazy, "disk:3"))
        assert_same(small, function(COLOUR, "disk:1"))
        assert_same(large, function(COLOUR, "disk:3"))


def test_halos_add_up_in_a_chain():
    chain = bm.dilation(bm.opening(bm.closing(da.from_array(COLOUR, (3, 7, 30)), 3), 5), 2)
    expected = by_oracle(
        lambda c: oracle.dilation(oracle.opening(oracle.closing(c, 3), 5), 2), COLOUR
    )
    assert_same(chain, expected)


def spiral(side):
    corridor, (y, x), (dy, dx) = np.zeros((side, side), bool), (0, 0), (0, 1)
    for length in [side - 1, *np.arange(side - 1, 0, -2).repeat(2)]:
        for _ in range(length):
            corridor[y, x] = True
            y, x = y + dy, x + dx
        dy, dx = dx, -dy
    return corridor


@pytest.mark.parametrize("convergence", ["seams", "rounds"])
def test_a_spiral_fills_across_many_chunks(convergence):
    corridor = spiral(21)
    seed = np.zeros_like(corridor)
    seed[0, 0] = True
    chunks = 1 if convergence == "seams" else 7  # 21 tiles a side make a tree of three levels
    lazy = da.from_array(corridor, chunks)
    assert_same(bm.reconstruction(seed, lazy, connectivity=4, convergence=convergence), corridor)


@pytest.mark.parametrize("convergence", ["seams", "rounds"])
@pytest.mark.parametrize("flip", [False, True])
def test_regions_that_touch_at_the_corner_of_four_chunks(convergence, flip):
    mask = np.kron(np.eye(2, dtype=bool), np.ones((4, 4), bool))
    near = mask & (np.arange(8) < 4)
    mask, near = (array[:, ::-1] if flip else array for array in (mask, near))
    for connectivity, expected in ((8, mask), (4, near)):
        options = {"connectivity": connectivity, "convergence": convergence}
        assert_same(bm.reconstruction(near, da.from_array(mask, 4), **options), expected)


@pytest.mark.sweep
@pytest.mark.parametrize(("bands", "dtype"), [(3, "uint8"), (13, "uint16")])
@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("visits", [0.05, 100])
def test_winding_images_by_sweeps_and_by_the_flood(bands, dtype, connectivity, visits, monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_VISITS_PER_PIXEL", visits)
    random, floods = np.random.default_rng(3), []
    finish = propagation._finish_by_flood
    monkeypatch.setattr(propagation, "_finish_by_flood", lambda *a: floods.append(finish(*a)))
    mask = random.integers(100, 256, (bands, 12, 301)).astype(dtype) * cases.serpentine(301, 12).T
    seed = mask * (random.random((12, 301)) < 0.002) // 2
    seed[:, 0, 0] = 255
    expected = oracle.apply(
        lambda m, s: oracle.reconstruction(s, m, connectivity=connectivity),
        [mask, seed],
        [np.ones((12, 301), bool)] * 2,
    )
    assert_same(bm.reconstruction(seed, mask, connectivity=connectivity), expected)
    assert len(floods) == (visits < 1)


@pytest.mark.sweep
@pytest.mark.parametrize(("bands", "dtype"), [(1, "bool"), (3, "uint8"), (13, "uint16")])
@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("visits", [0, 100])
def test_flat_stretches_are_flooded_as_runs(bands, dtype, connectivity, visits, monkeypatch):
    """They cross vectors and tiles, touch at corners, and outgrow the byte that holds a length."""
    monkeypatch.setattr(propagation, "_MOST_VISITS_PER_PIXEL", visits)
    random, shape = np.random.default_rng(connectivity + visits), (14, 700)
    palette = random.integers(0, 2 if dtype == "bool" else 256, (bands, 5)).astype(dtype)
    changes = random.random(shape) < random.choice([0.001, 0.02, 0.3], (shape[0], 1))
    mask = palette[:, random.integers(0, 5, changes.size)[changes.cumsum()].reshape(shape)]
    seed = mask * (random.random(shape) < 0.001)
    expected = oracle.apply(
        lambda m, s: oracle.reconstruction(s, m, connectivity=connectivity),
        [mask, seed],
        [np.ones(shape, bool)] * 2,
    )
    lazy = bm.reconstruction(seed, da.from_array(mask, (-1, 6, 400)), connectivity=connectivity)
    assert_same(lazy, expected)
    assert_same(bm.dilation(lazy, 3), bm.dilation(expected, 3))  # halos cut the runs of a patch


def test_the_greatest_area_sinks_all_to_the_least():
    image = np.random.default_rng(0).integers(5, 256, (20, 30)).astype(np.int16)
    image[4, 4] = 2
    opened = bm.area_opening(cases.chunked(np.random.default_rng(1), image), 10**18)
    assert (np.asarray(opened) == 2).all()


def test_waves_along_a_corridor_do_not_take_quadratic_time(monkeypatch):
    floods, finish = [], propagation._finish_by_flood
    monkeypatch.setattr(propagation, "_finish_by_flood", lambda *a: floods.append(finish(*a)))
    corridor = cases.serpentine(401, 200).T
    mask = (corridor * 1000).astype(np.int16)
    seed = (corridor * np.arange(1, 402)).astype(np.int16)
    assert_same(bm.reconstruction(seed, mask), (corridor * 401).astype(np.int16))
    assert floods


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize(("bands", "dtype"), cases.SPECTRA)
def test_square_medians(bands, dtype, size):
    image = cases.image(np.random.default_rng(size), bands, dtype, (9, 140))
    assert_same(bm.median(image, size), by_oracle(lambda codes: oracle.median(codes, size), image))


@pytest.mark.parametrize("name", ["erosion", "dilation", "median", "closing", "asf"])
@pytest.mark.parametrize("value", [0, 77, 255])
def test_a_constant_raster_gets_no_frame(name, value):
    image = np.full((3, 9, 11), value, np.uint8)
    assert_same(getattr(bm, name)(image, 5), image)


def test_a_ring_leaves_its_centre_out():
    image, ring = np.zeros((3, 3), np.uint8), np.ones((3, 3), bool)
    image[1, 1], ring[1, 1] = 9, False
    assert_same(bm.dilation(image, ring), ring * np.uint8(9))


def test_large_integers_are_told_apart():
    image = np.array([[2**62 + 1, 2**62 + 2, 2**62 + 2]])
    assert bm.erosion(image).tolist() == [[2**62 + 1, 2**62 + 1, 2**62 + 2]]
    assert bm.dilation(image, nodata=2**62 + 2).tolist() == image.tolist()


def test_reconstruction_by_erosion_is_the_exact_dual():
    mask, seed = RANDOM.choice(np.array([0, 1, 254, 255], np.uint8), (2, 30, 30))
    assert_same(bm.reconstruction(seed, mask, method="erosion"), ~bm.reconstruction(~seed, ~mask))


def test_nan_is_ignored_and_kept():
    image = np.array([[1, np.nan, 5, 6, 9]], np.float32)
    assert_same(bm.median(image), np.array([[1, np.nan, 5, 6, 6]], np.float32))
    seed = np.array([[9, 9, 0, 0, 0]], np.float32)
    assert_same(bm.reconstruction(seed, image), np.array([[1, np.nan, 0, 0, 0]], np.float32))


def test_a_median_of_257():
    image = np.random.default_rng(4).integers(0, 2**16, (5, 280, 300), np.uint16)
    result = bm.median(image, 257, order="lexicographic")
    for y, x in [(0, 0), (140, 150), (279, 256), (257, 257)]:
        window = image[:, max(y - 128, 0) : y + 129, max(x - 128, 0) : x + 129]
        spectra = sorted(window.reshape(5, -1).T.tolist())
        assert result[:, y, x].tolist() == spectra[(len(spectra) - 1) // 2]


def test_one_band_is_ordinary_morphology():
    grey, disk = COLOUR[0], morphology.disk(4)
    eroded = ndimage.grey_erosion(grey, footprint=disk, mode="constant", cval=255)
    assert_same(bm.erosion(grey, "disk:4"), eroded)
    rebuilt = morphology.reconstruction(eroded, grey).astype(np.uint8)
    assert_same(bm.opening_by_reconstruction(grey, "disk:4"), rebuilt)
    assert_same(bm.area_opening(grey, 40), morphology.area_opening(grey, 40, connectivity=2))


def test_the_plain_asf_opens_first():
    def plain(codes):
        for size in (3, 5):
            codes = oracle.closing(oracle.opening(codes, size), size)
        return codes

    image = COLOUR[:, :20, :30]
    marker = by_oracle(plain, image)
    assert_same(bm.asf(image, (3, 5), reconstruct=False), marker)
    assert_same(bm.leveling(image, "asf:2"), bm.leveling(image, marker))


def test_levelings_by_vector_medians():
    marker = bm.vector_median(bm.vector_median(COLOUR, 5), 5)
    assert_same(
        bm.leveling(da.from_array(COLOUR, (3, 16, 64)), "vmf:5x2"), bm.leveling(COLOUR, marker)
    )


@pytest.mark.parametrize(
    ("dtype", "wider", "nodata"),
    [("u1", "i2", -(2**15)), ("i2", "i4", -(2**31)), ("i8", "i8", -(2**63)), ("f4", "f8", np.nan)],
)
def test_differences_subtract_pixels(dtype, wider, nodata):
    image = (COLOUR if dtype == "u1" else COLOUR[:1]).astype(dtype)
    valid = (image != 7).all(axis=0)

    def wide(function):
        return function(image, 4, nodata=7).astype(wider)

    for function, difference in [
        (bm.gradient, wide(bm.dilation) - wide(bm.erosion)),
        (bm.white_tophat, image.astype(wider) - wide(bm.opening)),
        (bm.black_tophat, wide(bm.closing) - image.astype(wider)),
    ]:
        lazy = da.from_array(image, (-1, 16, 64))
        assert_same(function(lazy, 4, nodata=7), np.where(valid, difference, nodata).astype(wider))
        length = np.where(valid, np.sqrt((difference.astype(float) ** 2).sum(axis=0)), np.nan)
        assert_same(function(image, 4, nodata=7, norm=True), length[None])


def test_differences_at_the_limits():
    assert bm.gradient(np.array([[True, True, False]])).tolist() == [[False, True, True]]
    assert bm.white_tophat(np.full((1, 3), np.inf, np.float32)).tolist() == [[0, 0, 0]]
    for values, dtype in (([-(2**63), 5], "i8"), ([0, 2**63], "u8")):
        with pytest.raises(bm.InputError, match="does not fit"):
            bm.gradient(np.array([values], dtype))
    assert bm.gradient(np.array([[2**64 - 1, 2**64 - 4]], "u8")).tolist() == [[3, 3]]


@pytest.mark.parametrize("name", ["opening", "asf", "gradient", "leveling"])
def test_the_graph_order_serves_only_where_it_holds(name):
    if name == "gradient":
        high, low = (f(COLOUR, order="graph").astype("i2") for f in (bm.dilation, bm.erosion))
        assert_same(bm.gradient(da.from_array(COLOUR, (3, 16, 64)), order="graph"), high - low)
    else:
        with pytest.raises(bm.InputError, match="window"):
            getattr(bm, name)(COLOUR, order="graph")


@pytest.mark.parametrize(("bands", "dtype"), [(3, "uint8"), (2, "float64"), (3, "bool")])
def test_a_lone_erosion_encodes_in_its_kernel(bands, dtype):
    """Reversing the bands is a schedule whose result the oracle knows."""
    random = np.random.default_rng(5)
    order = "bitmix:bands=" + "/".join(map(str, reversed(range(bands))))
    image = cases.image(random, bands, dtype, (9, 140))
    options, valid = cases.validity(random, image)
    for window in (4, np.array([[1, 0, 0, 1], [1, 1, 0, 0]])):
        expected = oracle.apply(lambda c: oracle.dilation(c, window), [image[::-1]], [valid])  # noqa: B023
        assert_same(bm.dilation(image, window, order=order, **options), expected[::-1])
