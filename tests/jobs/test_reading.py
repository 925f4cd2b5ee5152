"""Mask buffers, and further rasters beside a scene."""

import json
import tracemalloc

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal
from rasterio.features import geometry_mask, geometry_window
from rasterio.transform import Affine
from rasterio.warp import transform_geom
from scipy.ndimage import distance_transform_edt

import bandmorph as bm
from bandmorph.errors import InputError, OutsideAoiError
from bandmorph.io.masks import buffered_mask
from bandmorph.io.metadata.georeferencing import grid_of
from bandmorph.io.sources.base import source_of
from bandmorph.jobs.reading import Reading
from bandmorph.pipeline.graphs import input_paths
from tests.io.aoi.shapes import collection, on_map, polygon
from tests.io.inputs import TRANSFORM, labelled, pixels, to_zarr, write_raster

SHAPE = (50, 200)
VALUES = pixels((2, *SHAPE))
CLOUDS = np.random.default_rng(1).random((3, *SHAPE)) < 0.002
TRIANGLE = polygon(on_map([(20.2, 10.1), (230, 14.9), (70.4, 39.3)]))
AROUND_TRIANGLE = np.s_[..., 10:40, 20:]
IN_TRIANGLE = geometry_mask([TRIANGLE], SHAPE, TRANSFORM, invert=True)


def clear(clouds, radius, sampling=10):
    return distance_transform_edt(~clouds, sampling) > radius


def written(folder, name, values, **profile):
    values = values.astype("uint8") if values.dtype == bool else values
    return str(write_raster(folder / name, values.reshape(-1, *values.shape[-2:]), **profile))


@pytest.fixture
def scene(tmp_path):
    return [written(tmp_path, "scene.tif", VALUES)]


@pytest.fixture
def mask(tmp_path):
    return written(tmp_path, "mask.tif", CLOUDS[0])


@pytest.mark.parametrize(
    ("buffer", "radius", "size"),
    [
        ("50m", 50, (10, 10)),
        ("0.13km", 130, (30, 10)),
        ("25m", 25, (10, 30)),
        ("9m", 9, (10, 10)),
        (0, 0, (10, 10)),
        (2.5, 2.5, None),
        ("4", 4, None),
    ],
)
def test_the_buffer_is_a_disk(tmp_path, buffer, radius, size):
    height, width = size or (10, 30)
    path = written(tmp_path, "a.tif", CLOUDS[0], transform=Affine(width, 0, 5e5, 0, -height, 4e6))
    valid = Reading(mask=path, mask_buffer=buffer).open([path])["valid"]
    assert_array_equal(valid, clear(CLOUDS[0], radius, size))
    assert_array_equal(bm.read_mask(path, buffer=buffer)[0], ~valid)


@pytest.mark.parametrize("disk", [(3, 2, 2, 0), (63,), (64, 1), (150, 140, 20)])
def test_any_window_is_part_of_the_whole(tmp_path, disk):
    clouds, rng = CLOUDS[0] & (np.arange(200) % 199 < 40), np.random.default_rng(0)
    clouds[[0, 25, 49], [199, 0, 199]] = True
    expected = np.zeros(SHAPE, bool)
    for (row, col), dy in ((at, dy) for at in np.argwhere(clouds) for dy in range(SHAPE[0])):
        if abs(dy - row) < len(disk):
            expected[dy] |= np.abs(np.arange(200) - col) <= disk[abs(dy - row)]
    path = written(tmp_path, "a.tif", clouds)
    source = source_of(buffered_mask(path, None, None, path, lambda _: disk).data)
    for height, width in (SHAPE, (1, 200), (50, 1), (9, 58), *rng.integers(1, 51, (8, 2))):
        top, left = rng.integers(51 - height), rng.integers(201 - width)
        window = np.s_[top : top + height, left : left + width]
        assert_array_equal(source.read((), *window)[0], expected[window])


def test_clouds_beyond_a_crop_reach_into_it_and_nothing_else_grows(tmp_path, mask):
    own = VALUES[0] > 3
    path = written(tmp_path, "a.tif", VALUES, nodata=5, edit=lambda file: file.write_mask(own))
    reading = Reading(mask=mask, mask_buffer="60m", aoi=collection(TRIANGLE))
    expected = (clear(CLOUDS[0], 60) & IN_TRIANGLE & own)[AROUND_TRIANGLE]
    assert_array_equal(reading.open([path])["valid"], expected)
    assert (
        expected != (IN_TRIANGLE & own)[AROUND_TRIANGLE] & clear(CLOUDS[0][AROUND_TRIANGLE], 60)
    ).any()


def test_a_coarser_mask_grows_on_the_scenes_grid(tmp_path, scene):
    coarse = CLOUDS[0, :25, :100]
    mask = written(tmp_path, "b.tif", coarse, transform=TRANSFORM @ Affine.scale(2))
    reading = Reading(mask=mask, mask_buffer=7, bounds=(500310, 3999500, 502000, 3999950))
    expected = clear(coarse.repeat(2, 0).repeat(2, 1), 70)
    assert_array_equal(reading.open(scene)["valid"], expected[5:, 31:])
    crop = bm.read(scene[0], bounds=reading.bounds)
    assert_array_equal(bm.read_mask(mask, like=crop, buffer="70m")[0], ~expected[5:, 31:])


def test_a_computed_mask_is_not_left_without_its_buffer():
    with pytest.raises(InputError, match="use clean_mask"):
        bm.read_mask(labelled(CLOUDS[:1]), buffer=2)


def test_each_date_has_its_own_buffer(tmp_path):
    expected = np.array([clear(each, 40) for each in CLOUDS])
    options = {"mask_buffer": "40m", "aoi": collection(TRIANGLE)}
    bands = written(tmp_path, "a.tif", CLOUDS)
    reading = Reading(mask=bands, **options)
    by_band = reading.valid_by_band(reading.unmasked.open([bands]))
    assert_array_equal(by_band, expected[AROUND_TRIANGLE])

    stack = labelled(CLOUDS.astype("uint8"), ("time", "y", "x"))
    store = str(to_zarr(xr.Dataset({"a": stack}), tmp_path / "a.zarr"))
    valid = Reading(mask=store, **options).open([store])["valid"]
    assert_array_equal(valid, (expected & IN_TRIANGLE)[AROUND_TRIANGLE])


@pytest.mark.parametrize("options", [{"mask_buffer": 0}, {"aoi": collection(TRIANGLE)}])
def test_tiles_read_a_mask_from_its_file_with_no_pass_of_its_own(tmp_path, scene, mask, options):
    one_date = labelled(CLOUDS[:1].astype("uint8"), ("time", "y", "x"))
    store = str(to_zarr(xr.Dataset({"a": one_date}), tmp_path / "a.zarr"))
    expected = (~CLOUDS[0] & IN_TRIANGLE)[AROUND_TRIANGLE] if "aoi" in options else ~CLOUDS[0]
    for path in (mask, store):
        opened = Reading(mask=path, **options).open(scene)
        assert_array_equal(opened["valid"], expected)
        assert bm.plan(bm.erosion(opened, 3)).passes == 1
        assert path in input_paths(opened["valid"].data)


def test_a_plain_mask_keeps_the_name_that_stored_checkpoints_know(scene, mask):
    opened = Reading(mask=mask).open(scene)
    assert opened["valid"].data.name == (~bm.read_mask(mask).variable.squeeze("band")).data.name


def test_a_window_takes_no_more_memory_than_it_states(tmp_path):
    path = written(tmp_path, "a.tif", np.tile(CLOUDS[0], (16, 4)))
    jagged = polygon(on_map(np.random.default_rng(0).uniform(0, 800, (2000, 2))))
    outline = bm.read(path, aoi=collection(jagged))["valid"]
    for array in (buffered_mask(path, None, None, path, lambda _: (200,) * 200), outline):
        source = source_of(array.data)
        tracemalloc.start()
        source.read((), slice(0, 500), slice(0, 500))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= source.reading_bytes((500, 500)) + 500**2


@pytest.mark.parametrize("buffer", [-1, "-30m", "3 miles", "square:3", "", float("nan"), 1e6, True])
def test_a_bad_buffer_is_refused_without_a_scene(buffer):
    with pytest.raises(InputError, match="A mask buffer is a number of pixels"):
        Reading(mask="a.tif", mask_buffer=buffer).check_buffer()


def test_a_buffer_needs_a_mask_and_metres_need_a_projection(tmp_path, scene):
    with pytest.raises(InputError, match="needs a mask"):
        Reading(mask_buffer=3).open(scene)
    path = written(tmp_path, "a.tif", CLOUDS[0], crs="EPSG:4326", transform=Affine.scale(0.1))
    with pytest.raises(InputError, match="is in degrees"):
        Reading(mask=path, mask_buffer="300m").open([path])


def test_a_further_raster_lands_on_the_scenes_grid(tmp_path, scene, mask):
    heights = pixels((1, 140, 520), "float32")
    transform = TRANSFORM @ Affine.translation(-10, -10) @ Affine.scale(0.5)
    larger = written(tmp_path, "dem.tif", heights, transform=transform)
    reading = Reading([2], resolution=10, nodata=7, mask=mask, aoi=collection(TRIANGLE))
    opened = reading.open(scene)
    beside = reading.open_beside(larger, scene, opened)
    assert grid_of(beside).matches(grid_of(opened))
    assert_array_equal(beside, heights[:, 21:120:2, 21:420:2][AROUND_TRIANGLE])
    assert_array_equal(beside["valid"], IN_TRIANGLE[AROUND_TRIANGLE])
    assert "nodata" not in beside.attrs
    assert reading.open_beside(scene[0], scene, opened) is opened


def test_a_further_raster_that_is_missed_does_not_skip_the_scene(tmp_path, scene):
    corner = written(tmp_path, "corner.tif", VALUES[:, :, :25])
    reading = Reading(aoi=collection(polygon(on_map([(20, 0), (90, 0), (90, 1)]))))
    with pytest.raises(InputError, match=r"misses .*corner\.tif") as raised:
        reading.open_beside(corner, scene, reading.open(scene))
    assert not isinstance(raised.value, OutsideAoiError)


def test_real_clouds_in_a_basin(data):
    product, basin = data / "scenes/sentinel2_cloudy", data / "basin.geojson"
    outline = json.loads(basin.read_text())["features"][0]["geometry"]
    with rasterio.open(product / "SCL.jp2") as file:
        outline = transform_geom("EPSG:4326", file.crs, outline)
        expected = geometry_mask([outline], file.shape, file.transform, invert=True)
        expected &= clear(np.isin(file.read(1), (3, 8, 9)), 300, 120)
        window = geometry_window(file, [outline]).toslices()
    reading = Reading(mask_classes=["cloud", "shadow"], mask_buffer="300m", aoi=str(basin))
    assert_array_equal(reading.open([str(product)])["valid"], expected[window])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mask_classes": ["clowd"]}, "no class 'clowd'"),
        ({"mask_bits": ["clowd"]}, "no bit 'clowd'"),
        ({"mask": "a.tif", "mask_buffer": "300ft"}, "a length such as 300m"),
    ],
)
def test_a_job_with_a_bad_mask_is_refused_as_it_is_read(keys, message):
    with pytest.raises(InputError, match=message):
        bm.Job(input="*.tif", output="{stem}.zarr", steps=["median"], **keys)
