import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from rasterio.crs import CRS
from rasterio.transform import Affine

import bandmorph as bm
from bandmorph.io.metadata.grid import Grid
from bandmorph.plot import outlines, vector_files
from bandmorph.plot.views import Frame, View
from tests.memory import peak_bytes
from tests.plot.looking import caption, rendered, shown

NORTH_UP = Affine(10, 0, 500000, 0, -10, 5200000)
GRIDS = {
    "south up": Affine(10, 0, 500000, 0, 10, 5200000),
    "rotated": Affine(8, 6, 500000, 6, -8, 5200000),
}
NUMBERS = np.zeros((36, 48), "uint32")
NUMBERS[6:24, 9:27], NUMBERS[12:18, 15:21], NUMBERS[6:15, 27:39] = 1, 0, 2
SHAPES = [shapely.box(9, 6, 27, 24) - shapely.box(15, 12, 21, 18), shapely.box(27, 6, 39, 15)]


def placed(pixels, transform=NORTH_UP, crs=32633):
    grid = Grid(pixels.shape, transform, CRS.from_epsg(crs))
    return xr.DataArray(pixels, grid.coords(), ("y", "x"))


def on_map(shapes, transform=NORTH_UP):
    return gpd.GeoSeries(shapes, crs=32633).affine_transform(transform.to_shapely())


def assert_traces(figure, lines, within):
    """The yellow of the finished picture lies on the lines, and covers all of them in view."""
    picture, to_screen = rendered(figure).astype(int), figure.axes[0].transData.transform
    rows, columns = np.nonzero(picture[..., 0] - picture[..., 2] > 80)
    yellow = shapely.multipoints(np.column_stack([columns + 0.5, len(picture) - rows - 0.5]))
    expected = shapely.transform(shapely.union_all(lines) & within, to_screen)
    assert expected.buffer(2.5).covers(yellow)
    points = shapely.points(shapely.get_coordinates(expected.segmentize(8)))
    assert shapely.dwithin(points, yellow, 3).all()


@pytest.mark.parametrize("grid", GRIDS)  # a crop, below, is north up
@pytest.mark.parametrize("as_vectors", [False, True])
def test_outlines_lie_on_the_borders_of_a_shrunk_view(grid, as_vectors):
    transform = GRIDS[grid]
    ground = placed(np.indices(NUMBERS.shape)[1] // 24 * 255, transform)  # black, then white
    shapes = on_map(SHAPES, transform)
    source = shapes.to_crs(4326) if as_vectors else placed(NUMBERS, transform).chunk(7)
    figure = bm.plot.show(ground, outlines=source, pixels=16)
    assert "3 × 3" in caption(figure)
    assert_traces(figure, shapes.boundary, shapes.union_all())


@pytest.mark.parametrize("source", [NUMBERS == 1, on_map(SHAPES[:1])])
def test_the_edge_of_a_crop_is_no_outline(source):
    bounds = 500120, 5199700, 500330, 5199900
    figure = bm.plot.show(placed(NUMBERS * 0), outlines=source, bounds=bounds, pixels=240)
    assert_traces(figure, on_map(SHAPES[:1]).boundary, shapely.box(*bounds))


def test_a_line_has_a_dark_casing_for_bright_ground():
    lines = shown(bm.plot.show(NUMBERS * 0, outlines=NUMBERS, pixels=240), 0, 1)
    across = lines[57:64, 200].tolist()
    assert across[2:5] == [[255, 232, 0, 255]] * 3 and across[0][3] == across[6][3] == 0
    assert across[1] == across[5] == [0, 0, 0, 225]


def save(table, path):
    if path.suffix == ".csv":
        table.drop(columns="geometry").assign(x=table.centroid.x, y=table.centroid.y).to_csv(path)
    else:
        table.to_parquet(path) if path.suffix == ".parquet" else table.to_file(path)
    return path


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet", "csv", None])
def test_of_a_table_with_dates_the_first_is_drawn(tmp_path, suffix):
    dates = pd.to_datetime(["2024-05-01 10:30", "2024-06-01 00:00"])
    scene = placed(NUMBERS).expand_dims(time=dates, band=1)
    table = gpd.GeoDataFrame({"time": dates[::-1]}, geometry=on_map(SHAPES))
    source = save(table, tmp_path / f"a.{suffix}") if suffix else table.set_index("time")
    second = on_map(SHAPES[1:])
    figure = bm.plot.show(scene, outlines=source, pixels=48)
    expected = bm.plot.show(
        scene, outlines=second.centroid if suffix == "csv" else second, pixels=48
    )
    assert (shown(figure, 0, 1) == shown(expected, 0, 1)).all() and shown(figure, 0, 1).any()
    assert f"1 {'centroid' if suffix == 'csv' else 'outline'} in yellow" in caption(figure)


def test_only_what_is_in_view_is_counted():
    line, nested = shapely.LineString([(-1e7, 3), (1e7, 3)]), shapely.MultiPolygon(SHAPES[:1])
    inside = [line, shapely.Point(3, 30), shapely.GeometryCollection([nested, SHAPES[1]])]
    outside = [None, shapely.Polygon(), shapely.box(-99, -99, 99, 99), shapely.Point(49, 0)]
    scene = placed(NUMBERS)
    assert "3 outlines" in caption(bm.plot.show(scene, outlines=on_map(inside + outside), pixels=9))
    for nothing in (on_map(outside), on_map([]), NUMBERS * 0):
        figure = bm.plot.show(scene, outlines=nothing, pixels=9)
        assert "nothing to outline" in caption(figure) and not shown(figure, 0, 1).any()


def test_a_scene_across_the_antimeridian_shows_both_sides_and_not_the_far_one():
    scene = placed(NUMBERS, Affine(1000, 0, 810000, 0, -1000, 36000), crs=32660)
    boxes = [shapely.box(west, 0.1, west + 0.1, 0.2) for west in (179.85, -179.95, 87, -3)]
    figure = bm.plot.show(scene, outlines=gpd.GeoSeries(boxes, crs=4326), pixels=48)
    assert "2 outlines" in caption(figure)


def test_memory_does_not_follow_the_number_of_polygons(tmp_path, monkeypatch):
    monkeypatch.setattr(vector_files, "_ROWS", 256)
    view = View(placed(NUMBERS), Frame(None, None, 48, {}))

    def peak(count):
        x, y = np.random.default_rng(0).uniform(0, 35, (2, count))
        table = gpd.GeoDataFrame(geometry=on_map(shapely.box(x, y, x + 3, y + 3)))
        path = save(table, tmp_path / f"{count}.parquet")
        return peak_bytes(lambda: outlines.trace(path, view))

    assert peak(2048) < 1.3 * peak(512)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (NUMBERS[1:], "same area"),
        (placed(NUMBERS, GRIDS["south up"]), "different grids"),
        (NUMBERS / 2, "one band of labels or a mask"),
        ("missing.tif", "does not exist"),
        ("missing.gpkg", "does not exist"),
        ("text.gpkg", "Cannot read"),
        ("text.csv", "no columns x and y"),
    ],
)
def test_bad_outlines_are_explained(source, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("text.gpkg", "text.csv"):
        (tmp_path / name).write_text("x,z\n1,2\n")
    with pytest.raises(bm.InputError, match=message):
        bm.plot.show(placed(NUMBERS), outlines=source, pixels=48)
