import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from rasterio import features
from rasterio.transform import Affine

import bandmorph as bm
from bandmorph.api import region_writing
from bandmorph.errors import InputError
from bandmorph.operators.regions.surveys import Survey
from tests.api.regions import support
from tests.api.regions.support import assert_identical, placed
from tests.cases import chunked


def check(labels, transform, found):
    """Valid, without a needless point, GDAL's own, and the labels again when rasterised."""
    shapes = found.geometry.to_numpy()
    assert shapely.is_valid(shapes).all(), shapely.is_valid_reason(shapes)
    parts = shapely.get_parts(shapes)
    assert shapely.is_ccw(shapely.get_exterior_ring(parts)).all()
    assert (shapely.get_type_id(shapes) == 6).tolist() == [
        count > 1 for count in shapely.get_num_geometries(shapes)
    ]
    rows = (found.index.to_numpy().searchsorted(labels) + 1).astype(np.int32) * (labels > 0)
    theirs = [
        shapely.geometry.shape(shape)
        for shape, _ in features.shapes(rows, rows > 0, connectivity=4, transform=transform)
    ]
    assert sorted(shapely.to_wkt(shapely.normalize(parts))) == sorted(
        shapely.to_wkt(shapely.normalize(theirs))
    )
    if len(found):
        numbered = zip(shapes, range(1, len(found) + 1), strict=True)
        again = features.rasterize(numbered, labels.shape, transform=transform, dtype="int32")
        np.testing.assert_array_equal(again, rows)
        np.testing.assert_array_equal(found.bounds, found[["left", "bottom", "right", "top"]])
        np.testing.assert_allclose(found.geometry.length, found.perimeter)


def assert_same_polygons(actual, expected):
    assert_identical(pd.DataFrame(actual.to_wkb()), pd.DataFrame(expected.to_wkb()))


@pytest.mark.parametrize("case", [*range(30), *support.HARD_LABELS])
def test_outlines_are_gdals_in_any_chunks(case):
    random = np.random.default_rng(case if isinstance(case, int) else 0)
    labels = support.HARD_LABELS.get(case, support.random_labels(random))
    transform = [support.UTM, Affine(2, 0, 5, 0, 3, 9), Affine(3, 1, -70, 2, -5, 40)][
        len(labels) % 3
    ]
    found = bm.polygons(placed(labels, transform))
    assert found.crs == "EPSG:32633"
    check(labels, transform, found)
    assert_same_polygons(bm.polygons(placed(chunked(random, labels), transform)), found)


def read_back(path):
    if path.suffix == ".csv":
        return pd.read_csv(path, float_precision="round_trip")
    return (geopandas.read_parquet if path.suffix == ".parquet" else geopandas.read_file)(path)


def assert_file_holds(path, expected):
    found, expected = read_back(path), expected.reset_index()
    assert len(found) == len(expected)
    for name in expected.columns.drop(["geometry", "time"], errors="ignore") if len(found) else ():
        np.testing.assert_array_equal(found[name], expected[name], name)
    if path.suffix != ".csv":
        assert found.crs == expected.crs
        ours, theirs = (shapely.get_coordinates(each.geometry) for each in (found, expected))
        np.testing.assert_array_equal(ours, theirs)
    return found


@pytest.mark.parametrize("suffix", [".gpkg", ".parquet", ".geojson", ".csv"])
@pytest.mark.parametrize("count", [0, 300])
def test_a_file_holds_the_polygons_in_any_tiles_and_batches(tmp_path, monkeypatch, suffix, count):
    monkeypatch.setattr(region_writing, "_BATCH_BYTES", 30_000)
    random = np.random.default_rng(3)
    labels = placed(random.integers(0, count + 1, (20, 25), np.uint32).repeat(2, 0).repeat(2, 1))
    image = placed(random.random((2, 40, 50)))
    summary = bm.write_regions(labels.chunk(23), tmp_path / f"a{suffix}", image, chunks=16)
    assert summary.plan.tiles == 12
    assert_file_holds(tmp_path / f"a{suffix}", bm.polygons(labels, image))
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]
    with pytest.raises(InputError, match="overwrite"):
        bm.write_regions(labels, tmp_path / f"a{suffix}")


def test_a_file_holds_each_date(tmp_path):
    random, times = np.random.default_rng(4), pd.date_range("2024-05-01", periods=3, name="time")
    labels = xr.concat([placed(support.random_labels(random, (20, 20))) for _ in times], times)
    labels.data[0] = 0
    bm.write_regions(labels, tmp_path / "a.gpkg", chunks=16)
    expected = bm.polygons(labels)
    found = assert_file_holds(tmp_path / "a.gpkg", expected)
    assert found.time.dt.tz_localize(None).tolist() == expected.reset_index().time.tolist()


@pytest.mark.parametrize("changes", [False, True])
def test_an_interrupted_write_resumes_unless_the_labels_changed(tmp_path, monkeypatch, changes):
    labels = placed(support.random_labels(np.random.default_rng(5), (64, 64)))
    tally, calls = Survey.tally, []

    def failing(*arguments):
        calls.append(None)
        if len(calls) > 9:
            raise KeyboardInterrupt
        return tally(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Survey, "tally", failing)
        bm.write_regions(labels, tmp_path / "a.gpkg", chunks=16)
    assert not (tmp_path / "a.gpkg").exists()
    labels.data[:2] += np.uint32(changes)
    summary = bm.write_regions(labels, tmp_path / "a.gpkg", chunks=16)
    assert summary.resumed_tiles == (0 if changes else 9)
    assert_file_holds(tmp_path / "a.gpkg", bm.polygons(labels))
