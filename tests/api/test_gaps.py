"""`fill_gaps`, against a search of every valid pixel."""

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.crs import CRS
from rasterio.transform import Affine
from scipy import ndimage

import bandmorph as bm
from bandmorph.io.metadata.grid import Grid
from bandmorph.operators.kernels.connected import nearest
from tests import cases
from tests.api.support import command, described, written
from tests.pipeline.staged.support import stopped_at

pytestmark = pytest.mark.filterwarnings("ignore:.*masked pixels of")


def expected(pixels, valid, max_distance=np.inf, area=np.inf):
    """The filled (…, y, x) pixels, and their validity."""
    result, is_valid, targets = pixels.copy(), valid.copy(), np.argwhere(valid)
    gaps, _ = ndimage.label(~valid, np.ones((3, 3)))
    wanted = ~valid & (np.bincount(gaps.ravel())[gaps] <= area) & valid.any()
    for y, x in np.argwhere(wanted):
        squares = (targets[:, 0] - y) ** 2 + (targets[:, 1] - x) ** 2
        if np.sqrt(squares.min()) <= max_distance:
            result[..., y, x], is_valid[y, x] = pixels[..., *targets[squares.argmin()]], True
    return result, is_valid


def numbered(shape):
    """Each pixel differs, so that any wrong choice shows."""
    return np.arange(1, np.prod(shape) + 1, dtype="int32").reshape(shape)


def check(image, pixels, valid, options=None, **limits):
    options = {"valid": valid} if options is None else options
    result = bm.fill_gaps(image, **options, **limits)
    result = result.compute() if isinstance(result, da.Array) else result
    wanted, is_valid = expected(pixels, valid, **limits)
    cases.assert_same(np.ma.getdata(result), wanted)
    if "valid" in options:
        assert (np.ma.getmaskarray(result) == ~is_valid).all()


def random_valid(random, shape):
    """Scattered pixels, blocks, or a lattice, in which most pixels have a tie."""
    y, x = np.indices(shape)
    down, across = random.integers(1, 9, 2)
    noise = random.random(shape)
    return [
        noise < random.choice([0.003, 0.03, 0.5, 0.9]),
        noise[y // down, x // across] < random.choice([0.1, 0.6]),
        (y % (2 * down) == 0) & (x % (2 * across) == 0) & (noise < 0.7),
    ][random.integers(3)]


def random_limits(random):
    limits = {"max_distance": random.choice([1, 2**0.5, 2.5, 5]), "area": random.choice([1, 9, 80])}
    return {name: value.item() for name, value in limits.items() if random.random() < 0.4}


def placed(pixels, size=(10, 10), crs="EPSG:32633", **attrs):
    grid = Grid(pixels.shape[-2:], Affine.scale(size[1], -size[0]), CRS.from_user_input(crs))
    dims = ("time", "band", "y", "x")[-pixels.ndim :]
    return xr.DataArray(pixels, grid.coords(), dims, attrs=attrs)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(20))
def test_random_gaps_whole_and_in_chunks(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(nearest, "STRIP_PIXELS", 1)  # many strips in a small image
    pixels = numbered(random.integers(1, (40, 300 if seed % 4 == 0 else 60)))
    valid, limits = random_valid(random, pixels.shape), random_limits(random)
    for image in (pixels, cases.chunked(random, pixels, 7)):
        check(image, pixels, valid, **limits)


_Y, _X = np.indices((27, 27)) - 13
PATTERNS = {
    "twelve at one distance": _Y**2 + _X**2 == 25,
    "ring": np.hypot(_Y, _X).round() == 12,
    "diagonals": abs(_Y) == abs(_X),
    "corners": abs(_Y * _X) == 169,
    "none": _Y > 13,
}


@pytest.mark.parametrize("chunks", [(1, 27), (27, 1), (13, 5)])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_ties_across_deep_seam_trees(pattern, chunks):
    valid = PATTERNS[pattern]
    pixels = numbered(valid.shape) * valid
    check(da.from_array(pixels, chunks), pixels, valid, {"nodata": 0})


@pytest.mark.parametrize(
    ("bands", "dtype"), [(1, "bool"), (3, "uint8"), (13, "uint16"), (1, "float32"), (2, "float64")]
)
def test_types_and_validity(bands, dtype):
    for trial in range(3):
        random = np.random.default_rng([bands, trial])
        pixels = cases.image(random, bands, dtype, (13, 21))
        (options, valid), before = cases.validity(random, pixels), pixels.copy()
        limits = random_limits(random)
        for image in (pixels, cases.chunked(random, pixels, 3)):
            check(image, pixels, valid.reshape(13, 21), options, **limits)
        cases.assert_same(pixels, before)


@pytest.mark.parametrize("shape", [(2, 70_000), (70_000, 2)])
def test_squares_beyond_32_bits(shape):
    pixels = np.zeros(shape, "int32")
    pixels.flat[[3, 701]] = 1, 2
    y, x = np.indices(shape)
    first, second = ((y - row) ** 2 + (x - column) ** 2 for row, column in np.argwhere(pixels))
    for image in (pixels, da.from_array(pixels, 30_000)):
        cases.assert_same(bm.fill_gaps(image, nodata=0), 1 + (second < first).astype("int32"))


def test_an_area_counts_corners_and_every_tile():
    valid = ~np.eye(12, dtype=bool)
    pixels = numbered(valid.shape) * valid
    for image in (pixels, da.from_array(pixels, 4)):
        cases.assert_same(bm.fill_gaps(image, area=11, nodata=0), pixels)
        assert bm.fill_gaps(image, area=12, nodata=0).all()
    assert bm.fill_gaps(placed(pixels, nodata=0), area="1200m2").all()
    cases.assert_same(bm.fill_gaps(placed(pixels, nodata=0), area="1100m2"), pixels)


@pytest.mark.parametrize("size", [(10, 10), (30, 10), (7, 29.999999999)])
def test_a_length_reaches_as_far_as_a_disk(size):
    pixels = np.zeros((47, 47), "uint8")
    pixels[23, 23] = 9
    y, x = np.indices(pixels.shape) - 23
    metres, steps = np.hypot(y * size[0], x * size[1]).round(6), np.hypot(y, x)
    for length, disk in {
        "0m": metres == 0,
        "90m": metres <= 90,
        "0.15 km": metres <= 150,
        "5px": steps <= 5,
        "2.5": steps <= 2.5,
    }.items():
        filled = bm.fill_gaps(placed(pixels, size), max_distance=length, nodata=0)
        np.testing.assert_array_equal(filled, 9 * disk)


def test_a_length_does_not_change_which_pixel_is_nearest():
    scene = placed(np.array([[0, 0, 2], [1, 0, 0]], "uint8"), (30, 10), nodata=0)
    assert bm.fill_gaps(scene, max_distance="30m")[0, 0] == 1
    assert bm.fill_gaps(scene, max_distance="20m")[0, 0] == 0


def test_slices_stand_alone():
    pixels = numbered((3, 2, 9, 11))
    valid = np.random.default_rng(0).random((3, 9, 11)) < [[[0.1]], [[0]], [[1]]]
    series = placed(pixels).assign_coords(valid=(("time", "y", "x"), valid))
    wanted, is_valid = map(np.stack, zip(*map(expected, pixels, valid), strict=True))
    for image in (series, series.chunk(5)):
        result = bm.fill_gaps(image)
        cases.assert_same(result, wanted)
        cases.assert_same(result["valid"], is_valid)


@pytest.mark.parametrize("lazy", [False, True])
def test_masked_arrays(lazy):
    mask = np.array([[[0, 1, 1, 1, 0]], [[0, 1, 0, 1, 1]]], bool)
    array = np.ma.masked_array(numbered(mask.shape), mask, fill_value=-7)

    def filled(**options):
        result = bm.fill_gaps(da.from_array(array, 2) if lazy else array, **options)
        return result.compute() if lazy else result

    assert filled().tolist() == [[[1] * 5], [[6] * 5]]
    near = filled(max_distance=1)
    assert near.tolist() == [[[1, 1, None, None, 5]], [[6, 6, 8, None, None]]]
    assert near.data[0, 0, 2:4].tolist() == [3, 4] and (lazy or near.fill_value == -7)
    assert filled(invalid="all").tolist() == [[[1, 1, None, None, 5]], [[6, 6, 8, 8, None]]]
    assert filled(max_distance=0, valid=np.array([[0, 1, 1, 1, 1]], bool)).mask[:, 0, 0].all()


def test_bands_last():
    pixels, valid = numbered((3, 27, 27)), PATTERNS["ring"]
    array = np.ma.masked_array(pixels, np.broadcast_to(~valid, pixels.shape)).transpose(1, 2, 0)
    result = bm.fill_gaps(array, max_distance=3, channel_axis=-1).transpose(2, 0, 1)
    wanted, is_valid = expected(pixels, valid, 3)
    cases.assert_same(result.data, wanted)
    assert (result.mask == ~is_valid).all()


def marked(way, pixels, valid):
    scene = placed(pixels)
    if way == "nodata":
        return placed(pixels * valid, nodata=0), {}
    if way == "nan":
        return placed(np.where(valid, pixels, np.nan).astype("float32")), {}
    if way == "option":
        return scene, {"valid": valid}
    plane = valid if way == "valid" else valid * np.uint8(255)
    return scene.assign_coords({way: (("y", "x"), plane)}), {}


@pytest.mark.parametrize("way", ["nodata", "nan", "option", "valid", "alpha"])
def test_the_next_operator_and_gdal_see_what_was_filled(way, tmp_path):
    random = np.random.default_rng(1)
    valid = random.random((40, 40)) < 0.02
    scene, options = marked(way, random.integers(1, 256, (3, 40, 40), "uint8"), valid)
    wanted, is_valid = expected(scene.values, valid, 3)
    dataset = scene.assign_coords(band=["a", "b", "c"]).to_dataset("band")
    for variable in dataset.values():
        variable.attrs = scene.attrs
    for image in (scene, dataset.chunk(24), scene.chunk(24)):
        result = image.morph.fill_gaps(max_distance=3, **options)
        labels = bm.label(result, background=None)
        labels = labels["label"] if isinstance(labels, xr.Dataset) else labels
        cases.assert_same(labels.squeeze() > 0, is_valid)
    bm.write(result, tmp_path / "out.tif", chunks=16)
    with rasterio.open(tmp_path / "out.tif") as file:
        cases.assert_same(file.read([1, 2, 3]), wanted)
        cases.assert_same(file.read_masks(1) > 0, is_valid)


def test_alpha_moves_with_its_pixel(tmp_path):
    alpha = np.array([[128, 0, 0, 0, 0, 255, 0]], "uint8")
    scene = placed(numbered((3, 1, 7)).astype("uint8"), nodata=6)
    scene = scene.assign_coords(alpha=(("y", "x"), alpha))
    for image in (scene, scene.chunk(3)):
        result = bm.fill_gaps(image, max_distance=2)
        assert result["alpha"].values.tolist() == [[128, 128, 128, 0, 0, 255, 0]]
        assert "valid" not in result.coords
    bm.write(result, tmp_path / "out.zarr")
    cases.assert_same(bm.read(tmp_path / "out.zarr")["alpha"], result["alpha"].values)


def test_nothing_is_computed_until_asked():
    def refuse(block):
        raise AssertionError("computed")

    pixels = da.zeros((9, 9), chunks=4).map_blocks(refuse, meta=np.empty((0, 0)))
    scene = placed(pixels).assign_coords(alpha=(("y", "x"), pixels))
    result = bm.fill_gaps(scene, area=3, max_distance=2, valid=pixels > 0)
    with pytest.raises(AssertionError, match="computed"):
        result.compute()


def test_a_write_resumes_and_a_window_may_follow(tmp_path):
    valid = np.kron(np.random.default_rng(2).random((8, 8)) < 0.7, np.ones((10, 10))) > 0
    pixels = (numbered(valid.shape) % 255 + 1).astype("uint8") * valid
    filled = bm.fill_gaps(da.from_array(pixels, 40), area=300, nodata=0)
    result = bm.dilation(filled, nodata=0)
    with stopped_at(34, "patches/"):
        bm.write(result, tmp_path / "out.zarr", chunks=16)
    assert bm.write(result, tmp_path / "out.zarr", chunks=16).resumed_tiles == 25
    wanted, is_valid = expected(pixels, valid, area=300)
    assert valid.sum() < is_valid.sum() < valid.size
    wanted = ndimage.maximum_filter(wanted, 3) * is_valid
    cases.assert_same(bm.read(tmp_path / "out.zarr")[0], wanted)


def test_the_command_and_a_job_fill_a_mask_and_keep_the_metadata(tmp_path):
    scene, classes = described(), np.full((40, 48), 4, "uint8")
    classes[10:30, 12:40] = 9
    valid = (classes == 4) & (scene.values[0] != 0) & (scene.values[1] != 255)
    bm.write(scene, source := tmp_path / "in.zarr")
    mask = (
        scene[:1].copy(data=classes[None]).drop_vars(["band_nodata", "band_scale", "band_offset"])
    )
    bm.write(mask, tmp_path / "scl.tif")
    masking = "--mask", tmp_path / "scl.tif", "--mask-classes", 9, "--chunks", 16
    length = f"{4 * abs(float(scene.x[1] - scene.x[0])):g}m"
    words = "fill_gaps", source, "--max-distance", length, *masking
    result, before = written(tmp_path, *words, name="out.zarr"), bm.read(source)
    wanted, is_valid = expected(scene.values, valid, 4)
    cases.assert_same(result, wanted)
    cases.assert_same(result["valid"], is_valid)
    for name in ("band", "band_nodata", "band_scale", "band_offset"):
        np.testing.assert_array_equal(result[name], before[name])
    (tmp_path / "job.yaml").write_text(
        "input: in.zarr\noutput: job.tif\nmask: scl.tif\nmask_classes: 9\n"
        "steps:\n  - fill_gaps: {area: 200}\n"
    )
    assert command("run", tmp_path / "job.yaml") == 0
    wanted, is_valid = expected(scene.values, valid, area=200)
    with rasterio.open(tmp_path / "job.tif") as file:
        cases.assert_same(file.read(), wanted)
        cases.assert_same(file.read_masks(1) > 0, is_valid)


@pytest.mark.parametrize(
    ("image", "arguments", "message"),
    [
        *(
            (np.eye(4), {"max_distance": bad}, 'max_distance must be .* such as "300m"')
            for bad in (-1, np.nan, True, "far", "3ha", "-3m", [3])
        ),
        (np.eye(4), {"area": 0}, "area must be a number from 1"),
        (np.eye(4), {"max_distance": "30m"}, "bare array .* Work in pixels"),
        (placed(np.eye(4), (1, 1), "EPSG:4326"), {"max_distance": "30m"}, "is in degrees"),
        (placed(np.eye(4), (1, 1), "EPSG:4326"), {"area": "1ha"}, "is in degrees"),
    ],
)
def test_errors(image, arguments, message):
    with pytest.raises(bm.InputError, match=message):
        bm.fill_gaps(image, **arguments)


def test_the_command_refuses_a_bad_length_before_it_reads(tmp_path, capsys):
    assert command("fill_gaps", "in.tif", "-o", tmp_path / "out.tif", "--max-distance", "3ft") == 2
    assert '"300m"' in capsys.readouterr().err


def test_the_voids_of_a_dem(data, tmp_path):
    path = data / "scenes/dem_aster_patagonia.tif"
    with rasterio.open(path) as file:
        heights, valid, nodata = file.read(), file.read_masks(1) > 0, file.nodata
    # A pixel amid valid ones is nearest to none, and leaving those out saves the oracle's time.
    rim = valid & ndimage.binary_dilation(~valid)
    filled = heights.copy()
    rows, columns = np.nonzero(rim)
    for y, x in np.argwhere(~valid):
        best = ((rows - y) ** 2 + (columns - x) ** 2).argmin()
        filled[:, y, x] = heights[:, rows[best], columns[best]]
    cases.assert_same(bm.fill_gaps(heights, nodata=nodata), filled)
    gaps, _ = ndimage.label(~valid, np.ones((3, 3)))
    is_valid = valid | (np.bincount(gaps.ravel())[gaps] <= 100)
    assert valid.sum() < is_valid.sum() < valid.size
    written(tmp_path, "fill_gaps", path, "--area", 100, "--chunks", 128)
    with rasterio.open(tmp_path / "out.tif") as file:
        cases.assert_same(file.read(), np.where(is_valid, filled, heights))
        assert file.nodata == nodata and ((file.read_masks(1) > 0) == is_valid).all()


def test_a_colour_table_survives(data, tmp_path):
    classes = bm.read(data / "formats/palette.tif")
    holes = np.indices(classes.shape[1:]).sum(axis=0) % 7 == 0
    bm.write(bm.fill_gaps(classes, valid=~holes), tmp_path / "out.tif")
    with (
        rasterio.open(data / "formats/palette.tif") as old,
        rasterio.open(tmp_path / "out.tif") as new,
    ):
        assert new.colormap(1) == old.colormap(1) and new.read_masks(1).all()
