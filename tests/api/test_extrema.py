"""Hole filling, h-extrema and regional extrema."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import morphology

import bandmorph as bm
from tests import cases, oracle
from tests.api.support import SPECTRA, check, trials, written


def around(place, connectivity):
    return [(place[0] + dy, place[1] + dx) for dy, dx in oracle.NEIGHBOURS[connectivity]]


def slow_fill(image, connectivity):
    """Flood everything, then let the water drain until it stands still."""
    water = dict.fromkeys(image, np.inf)
    while True:
        new = {
            place: max(ground, min(water.get(near, -1) for near in around(place, connectivity)))
            for place, ground in image.items()
        }
        if new == water:
            return water
        water = new


def slow_maxima(image, shape, connectivity):
    flags, left = np.zeros(shape, bool), set(image)
    while left:
        plateau, others = [left.pop()], set()
        for place in plateau:
            for near in filter(image.__contains__, around(place, connectivity)):
                if image[near] != image[place]:
                    others.add(image[near])
                elif near in left:
                    left.remove(near)
                    plateau.append(near)
        flags[*np.transpose(plateau)] = bool(others) and max(others) < image[plateau[0]]
    return flags


@pytest.mark.parametrize(("bands", "dtype"), SPECTRA)
@pytest.mark.parametrize("connectivity", [4, 8])
def test_fill_holes_equals_the_oracle(bands, dtype, connectivity):
    for random, pixels, valid, options in trials(bands, dtype, connectivity):
        expected = oracle.apply(
            lambda image: slow_fill(image, connectivity), [pixels], [valid], options["order"]
        )
        check(bm.fill_holes, random, pixels, expected, connectivity=connectivity, **options)


@pytest.mark.sweep
@pytest.mark.parametrize(("bands", "dtype"), SPECTRA)
@pytest.mark.parametrize(("connectivity", "sign"), [(4, 1), (8, 1), (8, -1)])
def test_regional_extrema_equal_the_oracle(bands, dtype, connectivity, sign):
    function = bm.regional_maxima if sign == 1 else bm.regional_minima
    for random, pixels, valid, options in trials(bands, dtype, 20 + connectivity + sign):
        order = options["order"]
        layers = pixels[:, None] if order == "marginal" else pixels[None]
        valids = np.broadcast_to(valid, (len(layers), *pixels.shape[1:]))
        images = (oracle.codes(*pair, order) for pair in zip(layers, valids, strict=True))
        images = (image if sign == 1 else oracle.negated(image) for image in images)
        expected = np.array([slow_maxima(f, pixels.shape[1:], connectivity) for f in images])
        check(function, random, pixels, expected, connectivity=connectivity, **options)


def test_a_flat_band_or_island_has_no_extrema():
    image = np.full((3, 1, 7), 5, np.uint8)
    image[0, 0] = 5, 5, 0, 3, 9, 9, 3
    flags = bm.regional_maxima(image, order="marginal", nodata=0)
    assert flags[:, 0].tolist() == [[0, 0, 0, 0, 1, 1, 0], [0] * 7, [0] * 7]


def test_regional_maxima_under_a_derived_order():
    pixels = np.array([[[9, 0, 1, 0]], [[0, 0, 1, 0]], [[0, 20, 1, 0]]], np.uint8)
    assert bm.regional_maxima(pixels, order="norm").tolist() == [[[0, 1, 0, 0]]]


@pytest.mark.parametrize(("bands", "dtype"), [(1, "int16"), (3, "uint8"), (1, "int64")])
@pytest.mark.parametrize("sign", [1, -1])
def test_h_extrema_equal_the_oracle(bands, dtype, sign):
    limits = np.iinfo(dtype)
    function, method = (bm.h_maxima, "dilation") if sign == 1 else (bm.h_minima, "erosion")
    for random, pixels, valid, options in trials(bands, dtype, 40 + sign, ["marginal"] * 5):
        h = [0, 1, 7, limits.max // 2, 2**64][random.integers(5)]
        expected = pixels.copy()
        for band, flags in zip(expected, np.broadcast_to(valid, pixels.shape), strict=True):
            image = {(y, x): int(band[y, x]) for y, x in np.argwhere(flags).tolist()}
            seed = {p: min(max(v - sign * h, limits.min), limits.max) for p, v in image.items()}
            for place, value in oracle.reconstruction(seed, image, method).items():
                band[place] = value + sign * (value == options.get("nodata") != image[place])
        check(function, random, pixels, expected, h, **options)


@pytest.mark.parametrize(
    ("function", "values", "h", "nodata", "expected"),
    [
        (bm.h_maxima, np.uint8([3, 4]), 9, 0, [1, 1]),
        (bm.h_minima, np.uint8([250, 251]), 9, 255, [254, 254]),
        (bm.h_maxima, np.int16([5, 2]), 5, 0, [1, 1]),
        (bm.h_maxima, np.float32([2, 1]), 2, 0, [np.float32(1e-45)] * 2),
        (bm.h_maxima, np.float32([-3e38]), 3e38, None, [np.finfo("f4").min]),
        (bm.h_minima, np.float32([np.inf, 1, np.inf]), 2, None, [np.inf, 3, np.inf]),
    ],
)
def test_h_extrema_saturate_short_of_nodata(function, values, h, nodata, expected):
    cases.assert_same(function(values[None], h, nodata=nodata)[0], np.array(expected, values.dtype))


def test_h_minima_stay_within_the_stored_bits():
    image = xr.DataArray(np.uint8([[14, 15]]), dims=("y", "x"), attrs={"nbits": 4})
    assert bm.h_minima(image, 5).values.tolist() == [[15, 15]]


@pytest.mark.parametrize(
    ("bands", "h", "message"), [(3, 1, "marginal"), (1, 0.5, "whole"), (1, -1, "h must be")]
)
def test_bad_heights(bands, h, message):
    with pytest.raises(bm.InputError, match=message):
        bm.h_maxima(np.zeros((bands, 4, 4), np.uint8), h)


def test_an_elevation_model_against_scikit_image(data):
    dem = bm.read(data / "scenes/dem_aster_patagonia.tif").values[0, 100:220, 100:260]
    seed = dem.copy()
    seed[1:-1, 1:-1] = dem.max()
    filled = bm.fill_holes(dem)
    assert (filled > dem).any()
    cases.assert_same(filled, morphology.reconstruction(seed, dem, "erosion"))
    cases.assert_same(bm.h_maxima(dem, 12.5), morphology.reconstruction(dem - 12.5, dem))
    cases.assert_same(bm.regional_maxima(dem), morphology.local_maxima(dem))
    cases.assert_same(bm.regional_minima(filled), morphology.local_minima(filled))
    high = dem > np.median(dem)
    cases.assert_same(bm.fill_holes(high, connectivity=4), ndimage.binary_fill_holes(high))


def test_commands_in_tiles(tmp_path, data):
    path = data / "scenes/dem_aster_patagonia.tif"
    dem, tiled = bm.read(path).compute(), (path, "--chunks", 256)
    filled = written(tmp_path, "fill-holes", *tiled, "--convergence", "rounds")
    cases.assert_same(filled, dem.morph.fill_holes().values)
    assert ((filled == -9999) == (dem == -9999)).all()
    cases.assert_same(written(tmp_path, "h-minima", *tiled, "--h", 5), bm.h_minima(dem, 5).values)
    cases.assert_same(written(tmp_path, "regional-maxima", *tiled), bm.regional_maxima(dem).values)


def test_a_depth_keeps_the_scale_and_the_voids_and_never_overflows(tmp_path):
    dem = np.full((3, 6), 32767, np.int16)
    dem[1, 1], dem[1, 3:5] = -32768, (5, 0)  # a sink, and a pit that drains into a void
    expected = np.ma.masked_array(np.zeros(dem.shape, np.int32), dem == 0)
    expected[1, 1] = 65535
    assert bm.fill_holes(dem, depth=True, nodata=0).tolist() == expected.tolist()
    attrs = {"nodata": 0, "scale_factor": 0.5, "add_offset": 100}
    depth = bm.fill_holes(xr.DataArray(dem, dims=("y", "x"), attrs=attrs).chunk(2), depth=True)
    bm.write(depth, tmp_path / "depth.zarr")
    in_metres = bm.calc(bm.read(tmp_path / "depth.zarr"), "value")
    cases.assert_same(in_metres[0], (expected * 0.5).filled(np.nan).astype(np.float32))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_depth_of_one_step_is_not_taken_for_a_threshold():
    dem = np.array([[5, 5, 5], [5, 4, 5], [5, 5, 5]], np.int16)
    depth = bm.fill_holes(
        xr.DataArray(dem, dims=("y", "x"), attrs={"scale_factor": 0.5}), depth=True
    )
    assert bm.calc(depth, "value").max() == 0.5


def test_the_depths_of_a_real_dem(data):
    dem = bm.read(data / "scenes/dem_aster_patagonia.tif").compute()
    raised = bm.fill_holes(dem).values.astype(float) - dem.values
    expected = np.where(dem == -9999, np.nan, raised)
    cases.assert_same(bm.fill_holes(dem.chunk(300), depth=True), expected)
    assert np.nanmax(expected) > 10


def test_a_bare_value_in_a_step_is_still_the_order():
    job = bm.Job(input="a.tif", output="b.tif", steps=[{"fill_holes": "norm"}])
    assert job.to_dict()["steps"] == [{"fill_holes": {"order": "norm"}}]
