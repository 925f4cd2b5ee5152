"""Profiles and the building and shadow indices."""

import math
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from skimage import morphology

import bandmorph as bm
from bandmorph.io import metadata
from tests import cases, oracle
from tests.api.support import SPECTRA, check, described, trials, written


def slow_levels(pixels, valid, order, sizes, family="{}_by_reconstruction", connectivity=8):
    def level(name, size):
        function = getattr(oracle, family.format(name))
        return oracle.apply(lambda f: function(f, size, connectivity), [pixels], [valid], order)

    closings = [level("closing", size) for size in reversed(sizes)]
    return [*closings, pixels, *(level("opening", size) for size in sizes)]


def slow_step(first, second):
    return 0 if first == second else first - second


def slow_summary(spectra):
    """Of one pixel's spectra, from the largest closing to the largest opening."""
    middle, best = len(spectra) // 2, {}
    for sign in (1, -1):
        for k in range(1, middle + 1):
            pairs = zip(spectra[middle + sign * k], spectra[middle + sign * (k - 1)], strict=True)
            height = math.sqrt(sum(slow_step(a, b) ** 2 for a, b in pairs))
            if sign not in best or height > best[sign][0]:
                best[sign] = height, sign * k
    salience, scale = max(best.values())
    scale = 0 if best[1][0] == best[-1][0] else scale
    return [scale, salience, *spectra[middle + scale]]


@pytest.mark.slow
@pytest.mark.parametrize(("bands", "dtype"), SPECTRA)
def test_stacks_equal_the_oracle(bands, dtype):
    for random, pixels, valid, options in trials(bands, dtype, 1):
        order, connectivity = options["order"], random.choice([4, 8]).item()
        options["connectivity"] = connectivity
        levels = slow_levels(pixels, valid, order, (2, 5), connectivity=connectivity)
        check(bm.profile, random, pixels, np.concatenate(levels), (2, 5), **options)
        levels = slow_levels(pixels, valid, order, (3, 20), "area_{}", connectivity)
        check(bm.area_profile, random, pixels, np.concatenate(levels), (3, 20), **options)


@pytest.mark.parametrize(
    ("bands", "dtype", "wider"),
    [(1, "int16", "int32"), (3, "uint8", "int16"), (1, "float32", "float64")],
)
def test_differential_and_summary_equal_the_oracle(bands, dtype, wider):
    for random, pixels, valid, options in trials(bands, dtype, 2, ("bitmix", "marginal") * 2):
        with np.errstate(invalid="ignore"):
            levels = np.array(slow_levels(pixels, valid, options["order"], (2, 3, 6)), wider)
            steps = np.where(levels[:-1] == levels[1:], 0, levels[:-1] - levels[1:])
        nodata = np.nan if wider == "float64" else np.iinfo(wider).min
        expected = np.where(valid, steps, nodata).astype(wider).reshape(-1, *pixels.shape[1:])
        check(bm.profile, random, pixels, expected, (2, 3, 6), kind="differential", **options)

        by_band = bands == 1 or options["order"] == "marginal"
        parts = levels.transpose(1, 2, 3, 0)[..., None] if by_band else levels.transpose(2, 3, 0, 1)
        found = [slow_summary(one) for one in parts.reshape(-1, *parts.shape[-2:]).tolist()]
        found = np.array(found).T.reshape(-1, *parts.shape[:-2])
        expected = np.where(valid, found, nodata if by_band else np.nan)
        expected = expected.astype(wider if by_band else float).reshape(-1, *pixels.shape[1:])
        check(bm.profile, random, pixels, expected, (2, 3, 6), kind="summary", **options)


def test_differences_of_a_boolean_mask():
    mask = np.array([[0, 0, 0, 1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 0, 0]], bool)
    steps = bm.profile(mask, (3, 5), kind="differential")
    assert steps.dtype == bool
    assert [np.flatnonzero(step).tolist() for step in steps] == [[4, 5, 6], [], [3], [7, 8, 9]]
    summary = bm.profile(mask, (3, 5), kind="summary")
    assert summary[:, 0, [0, 3, 5, 8]].T.tolist() == [[0, 0, 0], [1, 1, 0], [-2, 1, 1], [2, 1, 0]]


def test_profiles_equal_scikit_image(data):
    pan = bm.read(data / "scenes/urban_pan_50cm.tif").values[0, :70, :90]
    ours = bm.profile(pan, ("disk:2", "disk:5"))
    by_area = bm.area_profile(pan, (10, 200), connectivity=4)
    for k, (radius, area) in enumerate([(2, 10), (5, 200)], 1):
        disk = morphology.disk(radius)
        low, high = (f(pan, disk, mode="ignore") for f in (morphology.erosion, morphology.dilation))
        assert (ours[2 + k] == morphology.reconstruction(low, pan)).all()
        assert (ours[2 - k] == morphology.reconstruction(high, pan, "erosion")).all()
        assert (by_area[2 + k] == morphology.area_opening(pan, area)).all()
        assert (by_area[2 - k] == morphology.area_closing(pan, area)).all()


def test_bands_are_named_and_described(tmp_path):
    scene, names = described(), ("red", "green", "blue")
    bm.write(bm.profile(scene.chunk(), (3, "disk:20m")), tmp_path / "stack.tif", chunks=16)
    stack = bm.read(tmp_path / "stack.tif")
    stems = "closing_disk20m", "closing_3", "image", "opening_3", "opening_disk20m"
    assert metadata.band_names(stack) == tuple(f"{s}_{n}" for s in stems for n in names)
    assert metadata.nodata_of(stack) == (0, 255, None) * 5
    assert metadata.scales_of(stack) == (0.5, 2, 4) * 5
    assert metadata.offsets_of(stack) == (-1, 0, 3) * 5
    assert metadata.transform_of(stack) == metadata.transform_of(scene)
    cases.assert_same(stack[9:12], bm.opening_by_reconstruction(scene, 3).values)

    steps = scene.morph.profile(3, kind="differential")
    assert metadata.band_names(steps)[2:4] == ("d_closing_3_blue", "d_opening_3_red")
    assert metadata.nodata_of(steps) == (-32768,) * 6
    assert (metadata.scales_of(steps), metadata.offsets_of(steps)) == ((0.5, 2, 4) * 2, (0,) * 6)

    summary = bm.area_profile(scene, (4, 30), kind="summary")
    assert metadata.band_names(summary) == ("scale", "salience", *(f"level_{n}" for n in names))
    assert metadata.scales_of(summary) == (1, 1, 0.5, 2, 4)
    assert metadata.offsets_of(summary) == (0, 0, -1, 0, 3)
    assert np.isnan(metadata.nodata_of(summary)).all()

    summary = bm.profile(scene.sel(band="red"), 3, kind="summary")
    assert metadata.band_names(summary) == ("scale", "salience", "level")
    assert (metadata.scales_of(summary), metadata.offsets_of(summary)) == (
        (1, 0.5, 0.5),
        (0, 0, -1),
    )


def test_a_dataset_gives_a_variable_for_each_band():
    pixels = described().values
    attrs = [{"_FillValue": 0, "scale_factor": 0.5}, {"_FillValue": 255}, {}]
    dataset = xr.Dataset(
        {n: (("y", "x"), p, a) for n, p, a in zip("rgb", pixels, attrs, strict=True)}
    )
    result = bm.profile(dataset, 3)
    assert list(result)[-3:] == ["opening_3_r", "opening_3_g", "opening_3_b"]
    assert [band.attrs.get("_FillValue") for band in result.values()] == [0, 255, None] * 3
    assert result["closing_3_r"].attrs["scale_factor"] == 0.5
    cases.assert_same(result["opening_3_g"], bm.opening_by_reconstruction(dataset, 3)["g"].values)


def test_all_scales_share_one_pass():
    scene = described().chunk()
    for result in (bm.profile(scene), bm.area_profile(scene), bm.building_index(scene)):
        assert bm.plan(result, chunks=16).passes == bm.plan(bm.fill_holes(scene), chunks=16).passes


@pytest.mark.parametrize(("name", "filter_"), [("building", "opening"), ("shadow", "closing")])
@pytest.mark.parametrize(("lengths", "directions"), [((2, 7, 12), 4), ((1, 4, 5, 8), 3)])
def test_indices_equal_the_sum_over_every_length(name, filter_, lengths, directions):
    random = np.random.default_rng(3)
    pixels, valid = cases.image(random, 3, "uint8", (15, 22)), random.random((15, 22)) < 0.9
    bright = {(y, x): int(max(pixels[:, y, x])) for y, x in np.argwhere(valid).tolist()}
    total, filtered = np.where(valid, 0, np.nan), getattr(oracle, f"{filter_}_by_reconstruction")
    for angle in range(0, 180, 180 // directions):
        levels = [filtered(bright, bm.footprint(f"line:{n},{angle}").array) for n in lengths]
        for shorter, longer in pairwise(levels):
            for place, value in bright.items():
                total[place] += abs(abs(value - longer[place]) - abs(value - shorter[place]))
    expected = (total / (directions * (len(lengths) - 1))).astype(np.float32)[None]
    index = getattr(bm, f"{name}_index")
    check(index, random, pixels, expected, lengths, directions=directions, valid=valid)


def test_a_roof_scores_above_a_road():
    image = np.full((80, 80), 20, np.uint8)
    image[10:25, 10:25] = image[60:63] = 200
    index = bm.building_index(image)
    assert (index[15, 15], index[61, 40], index[40, 40]) == (18, 13.5, 0)
    cases.assert_same(bm.shadow_index(255 - image), index)


def test_commands(tmp_path, data):
    path = data / "scenes/naip_long_beach_4band.tif"
    scene, tiled = bm.read(path, bands=[1, 2, 3]).compute(), ("--bands", "1,2,3", "--chunks", 128)
    index = written(tmp_path, "building-index", path, "--lengths", "2m,9m,20m", *tiled)
    cases.assert_same(index, bm.building_index(scene, ("2m", "9m", "20m")).values)
    assert metadata.band_names(index) == ("mbi",)
    summary = written(tmp_path, "profile", path, "--sizes", "3,disk:4", "--kind", "summary", *tiled)
    cases.assert_same(summary, bm.profile(scene, (3, "disk:4"), kind="summary").values)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (bm.profile, {"sizes": (5, 3)}, "small to large"),
        (bm.profile, {"sizes": (3, 3)}, "each once"),
        (bm.profile, {"sizes": ()}, "empty"),
        (bm.profile, {"kind": "dmp"}, "differential"),
        (bm.area_profile, {"areas": (0, 4)}, "area must be"),
        (bm.building_index, {"lengths": 5}, "at least two"),
        (bm.building_index, {"lengths": (2, 9, 5)}, "small to large"),
        (bm.shadow_index, {"directions": 2.5}, "whole"),
    ],
)
def test_bad_arguments(function, options, message):
    with pytest.raises(bm.InputError, match=message):
        function(np.zeros((4, 4), np.uint8), **options)


def test_a_summary_refuses_levels_that_it_cannot_hold():
    with pytest.raises(bm.InputError, match="64-bit"):
        bm.profile(np.full((3, 3), 2**63 + 1, np.uint64), 3, kind="summary")
