import json
import os
import sys

import geopandas
import pytest
import shapely
from numpy.testing import assert_array_equal
from rasterio.features import geometry_mask
from rasterio.warp import transform_geom

from bandmorph.errors import InputError, MissingExtraError
from bandmorph.io import aoi
from bandmorph.io.storage import remote
from tests.io.aoi.shapes import box, collection, inside, on_map, polygon
from tests.io.inputs import TRANSFORM, UTM, pixels, write_raster
from tests.services import s3_bucket, s3_server  # noqa: F401

SHAPES = [
    polygon(on_map(box(2.2, 3.1, 15.7, 17.2)), on_map(box(5.1, 6.2, 9.3, 9.9))),
    polygon(on_map([(12.1, 12.3), (28.7, 14.2), (20.9, 19.8)])),
]
EXPECTED = geometry_mask(SHAPES, (20, 30), TRANSFORM, invert=True)
FRAME = geopandas.GeoDataFrame(geometry=list(map(shapely.geometry.shape, SHAPES)), crs=UTM)
SQUARE = polygon(box(0, 0, 1, 1))
POINT = {"type": "Point", "coordinates": [1, 2]}


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", pixels((1, 20, 30)))


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a b.shp"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3035"])
def test_files_in_any_crs(scene, tmp_path, name, crs):
    FRAME.to_crs(crs).to_file(tmp_path / name)
    assert_array_equal(inside(scene, tmp_path / name), EXPECTED)
    assert set(aoi.load(tmp_path / name).locations) == set(map(str, tmp_path.glob("a*")))


def test_objects(scene):
    in_degrees = FRAME.to_crs(4326)
    for given in (
        FRAME,
        FRAME.geometry.to_crs(3857).force_3d(),
        in_degrees.union_all(),
        shapely.MultiPolygon(list(in_degrees.geometry)),  # whose parts overlap
        shapely.GeometryCollection([*in_degrees.geometry, shapely.Polygon()]),
        collection(None, *SHAPES),
    ):
        assert_array_equal(inside(scene, given), EXPECTED)


def test_geojson_needs_no_extra(scene, tmp_path, monkeypatch):
    FRAME.to_file(tmp_path / "a.gpkg")
    shapes = [transform_geom(UTM, "EPSG:4326", each) for each in SHAPES]
    (tmp_path / "a.json").write_text(json.dumps(collection(*shapes, crs=None)), "utf-8-sig")
    for module in ("pyogrio", "shapely", "geopandas"):
        monkeypatch.setitem(sys.modules, module, None)
    assert_array_equal(inside(scene, tmp_path / "a.json"), EXPECTED)
    with pytest.raises(MissingExtraError, match=r"\[vector\]"):
        aoi.load(tmp_path / "a.gpkg")


def test_points_among_polygons_are_left_out_with_a_warning(scene):
    with pytest.warns(UserWarning, match="points or lines"):
        assert_array_equal(inside(scene, collection(POINT, *SHAPES)), EXPECTED)


def test_the_one_layer_of_polygons_is_found(scene, tmp_path):
    path = tmp_path / "a.gpkg"
    FRAME.centroid.to_file(path, layer="gauges")
    with pytest.raises(InputError, match="no layer of polygons"):
        aoi.load(path)
    FRAME.to_file(path, layer="basins")
    assert_array_equal(inside(scene, path), EXPECTED)
    FRAME.to_file(path, layer="lakes")
    with pytest.raises(InputError, match=r"2 layers .*: basins, lakes"):
        aoi.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not JSON"),
        (json.dumps(SQUARE)[:-9], "not JSON"),
        pytest.param("[" * 10**5, "not JSON", id="deep"),
        ([1, 2], "not valid GeoJSON"),
        ({"type": "Polygon"}, "'coordinates' is missing"),
        ({"type": "Topology"}, "no type 'Topology'"),
        ({"type": "Polygon", "coordinates": box(0, 0, 1, 1)}, "a ring is not"),
        ({"type": "Polygon", "coordinates": [[[0, 0], [1, None], [1, 1]]]}, "a ring is not"),
        ({"type": "Polygon", "coordinates": [[[0, 0], [1], [1, 1]]]}, "a ring is not"),
        (collection(), "holds no polygon"),
        (POINT, "Buffer its points"),
        (polygon(box(0, 0, float("nan"), 1)), "not finite"),
        (collection(polygon(box(0, 0, float("inf"), 1))), "not finite"),
        (SHAPES[0], "no longitude and latitude"),
        (collection(SQUARE, crs="EPSG:999999"), "unknown"),
        (SQUARE | {"crs": {"type": "link", "properties": {"href": "a.prj"}}}, "unknown"),
    ],
)
def test_bad_geojson(tmp_path, content, message):
    (tmp_path / "a.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(InputError, match=rf"a\.json .*{message}"):
        aoi.load(tmp_path / "a.json")


def cut(path):
    os.truncate(path, path.stat().st_size * 3 // 4)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("a.shp", lambda path: path.with_suffix(".prj").unlink(), "has no CRS"),
        ("a.shp", lambda path: path.with_suffix(".shx").unlink(), r"a\.shx"),
        ("a.shp", cut, "cut short"),
        ("a.shp", lambda path: cut(path.with_suffix(".dbf")), "Cannot read"),
        ("a.gpkg", cut, "Cannot read"),
        ("a.gpkg", lambda path: path.write_text(json.dumps(SQUARE)), r"not the \.gpkg file"),
        ("a.gpkg", os.remove, "does not exist"),
        ("a.geojson", lambda path: (path.unlink(), path.mkdir()), "not a file"),
    ],
)
def test_damaged_files(tmp_path, name, spoil, message):
    FRAME.to_file(tmp_path / name)
    spoil(tmp_path / name)
    with pytest.raises(InputError, match=message):
        aoi.load(tmp_path / name)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_polygons_without_a_crs_and_other_objects(tmp_path):
    placeless = geopandas.GeoSeries([shapely.box(0, 0, 1, 1)])
    placeless.to_file(tmp_path / "a.gpkg")
    for given in (placeless, tmp_path / "a.gpkg"):
        with pytest.raises(InputError, match="has no CRS"):
            aoi.load(given)
    with pytest.raises(InputError, match="Give a path"):
        aoi.load((0, 0, 1, 1))


@pytest.mark.s3
def test_files_on_s3(scene, tmp_path, s3_bucket):  # noqa: F811
    s3, prefix = remote.filesystem(s3_bucket)
    for name in ("a.geojson", "a.gpkg", "a.shp"):
        FRAME.to_file(tmp_path / name)
    s3.put(f"{tmp_path}/", prefix, recursive=True)
    for name in ("a.geojson", "a.gpkg", "a.shp"):
        assert_array_equal(inside(scene, f"{s3_bucket}/{name}"), EXPECTED)
        with pytest.raises(InputError, match="does not exist"):
            aoi.load(f"{s3_bucket}/no_{name}")
