import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal
from rasterio.features import geometry_mask, geometry_window
from rasterio.transform import Affine
from rasterio.warp import transform_geom

import bandmorph as bm
from bandmorph.errors import InputError, OutsideAoiError
from bandmorph.io.aoi import inside as inside_module
from bandmorph.io.sources.base import source_of
from tests.io.aoi.shapes import box, collection, inside, on_map, polygon, window_in
from tests.io.inputs import TRANSFORM, labelled, pixels, to_zarr, write_raster

SHAPE = (30, 40)
VALUES = pixels((2, *SHAPE))
TRIANGLE = polygon(on_map([(3.2, 4.1), (33.7, 9.9), (12.4, 26.3)]))
IN_TRIANGLE = geometry_mask([TRIANGLE], SHAPE, TRANSFORM, invert=True)
AROUND_TRIANGLE = np.s_[..., 4:27, 3:34]
GRIDS = {
    "north up": Affine(30, 0, 499985, 0, -30, 4000015),
    "south up": Affine(16, 0, 500000, 0, 8, 4000000),
    "rotated": TRANSFORM @ Affine.rotation(33) @ Affine.shear(5),
}


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", VALUES)


def random_polygons(rng, transform, on_centres):
    """They overlap, cross themselves, leave the scene, and have holes."""
    for _ in range(rng.integers(1, 4)):
        if on_centres:
            left, top = rng.integers(-3, 25, 2) + 0.5
            rings = [box(left, top, left + 14, top + 9), box(left + 2, top + 2, left + 7, top + 6)]
            rings.append(rng.integers(0, 30, (3, 2)) + 0.5)
        else:
            rings = [rng.uniform(-8, 48, (rng.integers(3, 9), 2)) for _ in range(2)]
        rings = [on_map(ring, transform)[:: rng.choice([1, -1])] for ring in rings]
        yield polygon(*rings[: rng.integers(1, 3)])
        yield from map(polygon, rings[2:])


@pytest.mark.parametrize(
    ("grid", "on_centres"),
    [*((name, False) for name in GRIDS), ("north up", True), ("south up", True)],
)
def test_the_mask_is_gdals_in_any_chunks(tmp_path, monkeypatch, grid, on_centres):
    monkeypatch.setattr(inside_module, "_CROSSINGS_AT_ONCE", 40)
    rng, transform = np.random.default_rng(3), GRIDS[grid]
    path = write_raster(tmp_path / "a.tif", VALUES, transform=transform)
    for chunks in (None, (1, 40), (30, 1), (7, 11), (16, 9)):
        shapes = list(random_polygons(rng, transform, on_centres))
        expected = geometry_mask(shapes, SHAPE, transform, invert=True)
        assert_array_equal(inside(path, collection(*shapes), chunks=chunks), expected)


def test_the_crop_is_that_of_the_polygons_which_reach_the_scene(scene):
    elsewhere = polygon(on_map(box(100, 100, 120, 120)))
    part = bm.read(scene, aoi=collection(TRIANGLE, elsewhere), bands=[2])
    assert_array_equal(part, VALUES[1:][AROUND_TRIANGLE])
    assert_array_equal(part["valid"], IN_TRIANGLE[AROUND_TRIANGLE])
    assert window_in(bm.read(scene), part) == AROUND_TRIANGLE[1:]


def test_with_bounds_and_resolution(scene):
    bounds = (500100, 3999000, 501000, 3999900)
    part = bm.read(scene, aoi=collection(TRIANGLE), bounds=bounds, resolution=5)
    fine = geometry_mask([TRIANGLE], (60, 80), TRANSFORM @ Affine.scale(0.5), invert=True)
    assert_array_equal(part["valid"], fine[20:53, 20:68])
    assert_array_equal(part, VALUES.repeat(2, 1).repeat(2, 2)[:, 20:53, 20:68])


def test_a_files_own_mask_stays(tmp_path):
    own = VALUES[0] > 30
    path = write_raster(tmp_path / "a.tif", VALUES, edit=lambda file: file.write_mask(own))
    assert_array_equal(inside(path, collection(TRIANGLE)), own & IN_TRIANGLE)


@pytest.mark.parametrize("has_mask", [False, True])
def test_every_date_of_a_stack_is_marked(tmp_path, has_mask):
    values = pixels((3, 2, *SHAPE))
    own = values[:, 0] > 30 * has_mask
    stack = labelled(values, ("time", "band", "y", "x"))
    stack = stack.assign_coords(valid=(("time", "y", "x"), own)) if has_mask else stack
    path = to_zarr(xr.Dataset({"a": stack}), tmp_path / "a.zarr")
    part = bm.read(path, aoi=collection(TRIANGLE))
    valid = part["valid"].broadcast_like(part.isel(band=0))
    assert_array_equal(valid, (own & IN_TRIANGLE)[AROUND_TRIANGLE])
    assert_array_equal(part, values[AROUND_TRIANGLE])


@pytest.mark.parametrize(
    ("rings", "bounds"),
    [
        ([box(50, 0, 60, 10)], None),
        ([[(35, -10), (50, -10), (50, 5)]], None),  # only its box overlaps
        ([box(3.6, 0, 4.4, 30)], None),  # between two columns of centres
        ([box(-9, -9, 50, 50), box(-1, -1, 41, 31)], None),  # the scene lies in its hole
        ([box(0, 0, 10, 10)], (500200, 3999700, 500400, 4000000)),
        ([box(0, 0, 10, 10)], (500000, 3999700, 500400, 3999800)),
    ],
)
def test_polygons_that_hold_no_centre_miss_the_scene(scene, rings, bounds):
    with pytest.raises(OutsideAoiError, match=r"misses .*scene\.tif"):
        bm.read(scene, aoi=collection(polygon(*map(on_map, rings))), bounds=bounds)


@pytest.mark.parametrize(
    ("profile", "message"),
    [({"crs": None}, "has no CRS"), ({"crs": None, "transform": None}, "has no transform")],
)
def test_a_scene_without_a_place_is_an_error_and_no_miss(tmp_path, profile, message):
    with pytest.raises(InputError, match=message) as raised:
        bm.read(write_raster(tmp_path / "a.tif", VALUES, **profile), aoi=collection(TRIANGLE))
    assert not isinstance(raised.value, OutsideAoiError)


def test_the_file_is_an_input_of_the_scene(scene, tmp_path):
    def identity():
        part = bm.read(scene, aoi=path)
        return source_of(part.data).fingerprint(), part["valid"].data.name

    path = tmp_path / "outline.tif"  # under a name that an output could have
    path.write_text(json.dumps(collection(TRIANGLE)))
    before = identity()
    assert identity() == before
    with pytest.raises(InputError, match="input"):
        bm.write(bm.read(scene, aoi=path), path, overwrite=True)
    path.write_text(json.dumps(collection(polygon(on_map(box(3.2, 4.1, 33.7, 26.3))))))
    assert not set(identity()) & set(before)


@pytest.mark.filterwarnings("ignore:.*masked pixels")
def test_a_written_file_has_the_mask(scene, tmp_path):
    part = bm.read(scene, aoi=collection(TRIANGLE))
    bm.write(part, tmp_path / "out.tif", chunks=16, progress=False)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert_array_equal(file.dataset_mask() > 0, IN_TRIANGLE[AROUND_TRIANGLE])
        assert file.transform == TRANSFORM @ Affine.translation(3, 4)


def test_the_basin_on_a_real_product(data):
    product, basin = data / "scenes/sentinel2_cloudy", data / "basin.geojson"
    outline = json.loads(basin.read_text())["features"][0]["geometry"]
    with rasterio.open(product / "B03.jp2") as file:
        outline = transform_geom("EPSG:4326", file.crs, outline)
        window = geometry_window(file, [outline])
        expected = geometry_mask([outline], file.shape, file.transform, invert=True)
        green = file.read(window=window)
    part = bm.read(product, bands="green", aoi=basin, chunks=500)
    assert_array_equal(part["valid"], expected[window.toslices()])
    assert_array_equal(part, green)
