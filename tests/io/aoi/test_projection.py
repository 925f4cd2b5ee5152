import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_array_equal
from rasterio.features import geometry_mask
from rasterio.transform import Affine
from rasterio.warp import transform_geom

import bandmorph as bm
from bandmorph.errors import InputError, OutsideAoiError
from tests.io.aoi.shapes import box, collection, inside, on_map, polygon
from tests.io.inputs import pixels, write_raster

SHAPE = (40, 50)
BESSEL = "+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel +towgs84=598,73,418,0.2,0.04,-2.4,6.7"
ANNULUS = polygon(box(-2e6, -2e6, 2e6, 2e6), box(-1e6, -1e6, 1e6, 1e6))
SCENES = {
    "utm": ("EPSG:32633", Affine(2000, 0, 450000, 0, -2000, 5100000)),
    "equator": ("EPSG:32633", Affine(2000, 0, 450000, 0, -2000, 40000)),
    "fiji": ("EPSG:32760", Affine(4000, 0, 720000, 0, -4000, 8200000)),
    "fiji in degrees": ("EPSG:4326", Affine(0.04, 0, 179, 0, -0.04, -16.2)),
    "fiji in mercator": ("EPSG:3857", Affine(2000, 0, 19930000, 0, -4000, -1830000)),
    "0 to 360": ("EPSG:4326", Affine(7.2, 0, 0, 0, -4.5, 90)),
    "world": ("EPSG:3857", Affine(801500, 0, -20037500, 0, -900000, 18000000)),
    "arctic": ("EPSG:3413", Affine(90000, 0, -2200000, 0, -90000, 1900000)),
    "disc": ("+proj=geos +h=35785831 +datum=WGS84", Affine(22e4, 0, -55e5, 0, -27e4, 54e5)),
    "britain": ("EPSG:27700", Affine(10, 0, 258000, 0, -10, 282000)),
    "bessel": (BESSEL, Affine(10, 0, 3500000, 0, -10, 5500000)),
    "degrees": ("EPSG:4326", Affine(0.01, 0, 15, 0, -0.01, 46)),
}


def scene(folder, name):
    crs, transform = SCENES[name]
    return write_raster(folder / "a.tif", pixels((1, *SHAPE)), crs=crs, transform=transform)


def centres_within(name, shape, crs="EPSG:4326"):
    """The other way round: each centre is brought to the polygon."""
    rows, cols = np.indices(SHAPE) + 0.5
    to_polygon = pyproj.Transformer.from_crs(SCENES[name][0], crs, always_xy=True)
    x, y = to_polygon.transform(*(SCENES[name][1] @ (cols, rows)))
    turns = (-360, 0, 360) if crs == "EPSG:4326" else (0,)
    return np.any([shapely.contains_xy(shapely.geometry.shape(shape), x + n, y) for n in turns], 0)


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("utm", "EPSG:4326"),
        ("utm", "EPSG:3035"),  # whose first axis is the northing
        ("britain", "EPSG:4326"),
        ("britain", "EPSG:3857"),
        ("bessel", "EPSG:4326"),
        ("degrees", "EPSG:32633"),
        ("degrees", BESSEL),
    ],
)
def test_vertices_are_projected_as_by_gdal(tmp_path, name, crs):
    own, transform = SCENES[name]
    rings = [(-9, 3.3), (44.1, -6), (57, 31.2), (8.6, 38.3)], box(10.2, 10.3, 20.4, 22.1)
    given = transform_geom(own, crs, polygon(*(on_map(ring, transform) for ring in rings)))
    expected = geometry_mask([transform_geom(crs, own, given)], SHAPE, transform, invert=True)
    assert_array_equal(inside(scene(tmp_path, name), collection(given, crs=crs)), expected)


@pytest.mark.parametrize(
    ("name", "ring"),
    [
        ("utm", box(-180, -90, 180, 90)),
        ("britain", box(-180, -90, 180, 90)),
        ("equator", box(-179, -89, 179, 89)),
        ("utm", box(-100, -60, 140, 45.7)),
        ("0 to 360", box(-30, -20, 40, 50)),
        ("world", box(150, -90, 230, 50)),
        ("arctic", box(-180, 77, 180, 90)),
        ("disc", box(-20, -30, 40, 35)),
    ],
)
def test_long_edges_follow_their_own_crs(tmp_path, name, ring):
    expected = centres_within(name, polygon(ring))
    assert_array_equal(inside(scene(tmp_path, name), polygon(ring)), expected)


@pytest.mark.parametrize("name", ["0 to 360", "world"])
def test_a_ring_around_the_pole(tmp_path, name):
    shape = polygon(box(-31e5, -30e5, 32e5, 33e5))
    expected = centres_within(name, shape, "EPSG:3031")
    assert_array_equal(inside(scene(tmp_path, name), collection(shape, crs="EPSG:3031")), expected)


@pytest.mark.parametrize("name", ["fiji", "fiji in degrees", "fiji in mercator"])
def test_every_way_to_cross_the_antimeridian(tmp_path, name):
    path, (south, north) = scene(tmp_path, name), (-17.31, -16.59)
    hole = box(-179.91, -17.11, -179.79, -16.87)
    shape = polygon(box(179.71, south, 180.33, north), [(x + 360, y) for x, y in hole])
    expected = centres_within(name, shape)
    halves = (
        polygon(box(179.71, south, 180, north)),
        polygon(box(-180, south, -179.67, north), hole),
    )
    for aoi in (
        shape,
        polygon(box(179.71, south, -179.67, north), hole),
        collection(*halves, crs=None),
        collection(transform_geom("EPSG:4326", "EPSG:3460", shape), crs="EPSG:3460"),
    ):
        assert (inside(path, aoi) != expected).sum() <= 1  # A straight edge bends a little.
    assert expected.sum() > 100


@pytest.mark.parametrize(
    ("name", "ring"),
    [
        ("equator", box(100, -2, 110, 2)),  # UTM has no coordinates there
        ("equator", box(-167, -2, -163, 2)),  # UTM tears it into a strip across the scene
        ("arctic", box(-180, -90, 180, -60)),
        ("disc", box(100, -2, 110, 2)),
        ("fiji", box(-1, -17, 1, -16)),
    ],
)
def test_the_far_side_of_the_earth_is_a_miss(tmp_path, name, ring):
    with pytest.raises(OutsideAoiError):
        bm.read(scene(tmp_path, name), aoi=polygon(ring))


@pytest.mark.parametrize(
    ("name", "aoi", "message"),
    [
        ("disc", polygon(box(60, -10, 100, 10)), "crosses the edge"),
        ("disc", polygon(box(-180, -90, 180, 90)), "crosses the edge"),
        ("world", collection(ANNULUS, crs="EPSG:3031"), "holes around a pole"),
        ("degrees", collection(polygon(box(5e7, 0, 6e7, 1e5))), "not on the Earth"),
        ("utm", collection(polygon(box(0, 0, 1, 1)), crs="IAU_2015:49900"), "cannot be brought"),
    ],
)
def test_polygons_without_a_place_on_the_map_are_refused(tmp_path, name, aoi, message):
    with pytest.raises(InputError, match=message):
        bm.read(scene(tmp_path, name), aoi=aoi)


@pytest.mark.parametrize(
    "name", ["scenes/modis_int16_nodata.tif", "formats/rotated.tif", "formats/south_up.tif"]
)
def test_real_grids(data, name):
    with rasterio.open(data / name) as file:
        ring = np.array([(0.31, 0.42), (0.44, 0.33), (0.56, 0.47), (0.39, 0.58)]) * file.shape[::-1]
        given = transform_geom(file.crs, "EPSG:4326", polygon(on_map(ring, file.transform)))
        outline = transform_geom("EPSG:4326", file.crs, given)
        expected = geometry_mask([outline], file.shape, file.transform, invert=True)
    assert_array_equal(inside(data / name, given), expected)
