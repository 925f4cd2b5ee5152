"""What other people's readers find in each format."""

import csv
import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_array_equal
from pyarrow import parquet

from bandmorph.errors import InputError, MissingExtraError
from bandmorph.io.output import TableDestination, published, recorded
from bandmorph.io.output.tables import geopackage, geoparquet
from bandmorph.io.output.tables import rows as rows_module
from tests.io.gdal_programs import run
from tests.io.output.tables.writing import SUFFIXES, WITH_OUTLINES, read, rows, shapes, write
from tests.io.output.writing import CRS, RECORD

SAMPLES = Path(__file__).parents[3] / "samples/tables-v1"
UNCODED = "+proj=laea +lat_0=12.5 +lon_0=34 +datum=WGS84"


def assert_holds(path, expected):
    table = read(path)
    assert list(table.columns.drop("geometry", errors="ignore")) == list(expected.columns)
    for name, values in expected.columns.items():
        assert_array_equal(table[name], values)
    if path.suffix != ".csv":
        assert list(table.geometry.to_wkb()) == [shape.wkb for shape in shapes(expected.size)]
        assert table.crs.to_epsg() == 32633


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_batches_give_the_same_table_to_the_last_bit(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(rows_module, "_CELLS_AT_ONCE", 40)
    monkeypatch.setattr(geopackage, "_TRANSACTION_BYTES", 5000)
    monkeypatch.setattr(geoparquet, "_GROUP_BYTES", 5000)
    bits = np.random.default_rng(0).integers(0, 2**64, 60, "uint64").view("float64")
    whole = rows(60, noise=np.where(np.isfinite(bits), bits, 0))
    cuts = [0, 0, 1, 3, 3, 45, 60, 60]
    path = write(tmp_path / f"a.{suffix}", *map(whole.between, cuts, cuts[1:]))
    assert_holds(path, whole)
    assert recorded(path) == RECORD


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_first_version_still_opens(suffix):
    path = SAMPLES / f"regions.{suffix}"
    assert_holds(path, rows(3))
    assert recorded(path) == RECORD
    assert published.damage(str(path)) is None


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_empty_table_has_its_columns(tmp_path, suffix):
    empty = rows(0, time=np.array([], "M8[ns]"), site=np.array([], object))
    path = write(tmp_path / f"a.{suffix}", empty)
    table = read(path)
    assert table.empty
    assert suffix == "geojson" or set(table.columns) - {"geometry"} == set(empty.columns)
    assert recorded(path) == RECORD
    assert not published.is_stump(str(path))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_values_of_every_kind(tmp_path, suffix):
    odd = np.array([np.nan, np.inf, -np.inf, -1.5])
    columns = {
        "time": np.array(["2023-08-18T09:55:59.024", "1969-01-01T00:00:01.5"] * 2, "M8[ns]"),
        "site": np.array(['a,"b"', "é\nü", "%s", "x"], object),
        "level": np.array([0.1, 1, 2, 3], ">f4"),
        "wet": np.array([True, False] * 2),
        "label": np.array([1, 2, 2**53 + 1, 2**62], "uint64"),
    }
    table = read(write(tmp_path / f"a.{suffix}", rows(4, **columns, odd=odd)))
    table["time"] = pd.to_datetime(table.time, utc=True).dt.tz_localize(None)
    for name, values in columns.items():
        assert table[name].tolist() == pd.Series(values.tolist(), dtype=values.dtype.name).tolist()
    assert_array_equal(table.odd, [np.nan] * 3 + [-1.5] if suffix == "geojson" else odd)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_columns_may_have_any_name(tmp_path, suffix):
    names = ['a "b", c; DROP TABLE x', "près %s {}", "a.b", "two\nlines", " Ä ", " ä ", "n" * 300]
    table = rows(3, **{name: np.full(3, number + 0.5) for number, name in enumerate(names)})
    assert_holds(write(tmp_path / f"a.{suffix}", table), table)


@pytest.mark.parametrize(
    ("suffix", "columns", "message"),
    [
        ("gpkg", ["Red_mean", "red_mean"], "cannot tell the column 'red_mean' from .* 'Red_mean'"),
        ("gpkg", ["FID"], "from its column 'fid'"),
        ("gpkg", map(str, range(1999)), "1,999 columns.*1,998"),
        ("parquet", ["geometry"], "from its column 'geometry'"),
        ("geojson", ["a\0b"], "cannot hold a column named"),
        ("csv", ["\udc80"], "cannot hold a column named"),
        ("csv", ["=a", "'=a"], "cannot tell"),
    ],
)
def test_columns_that_a_format_cannot_hold_are_refused(tmp_path, suffix, columns, message):
    with pytest.raises(InputError, match=message):
        TableDestination(tmp_path / f"a.{suffix}").check(CRS, columns)


def test_only_csv_needs_no_extra(tmp_path, monkeypatch):
    table = rows()
    for package in ("pyogrio", "pyarrow", "pyarrow.parquet", "shapely"):
        monkeypatch.setitem(sys.modules, package, None)
    for suffix in WITH_OUTLINES:
        with pytest.raises(MissingExtraError, match=r"\[vector\]"):
            TableDestination(tmp_path / f"a.{suffix}").check(CRS, ["label"])
    assert recorded(write(tmp_path / "a.csv", table._replace(outlines=None))) == RECORD


@pytest.mark.parametrize(
    "crs", ["EPSG:4326", "EPSG:4269", "EPSG:2193", "ESRI:54009", UNCODED, None]
)
@pytest.mark.parametrize("suffix", WITH_OUTLINES)
def test_the_crs_is_stated_or_the_format_is_refused(tmp_path, suffix, crs):
    path, given = tmp_path / f"a.{suffix}", crs and rasterio.CRS.from_user_input(crs)
    if suffix == "geojson" and crs in (UNCODED, None):
        with pytest.raises(InputError, match="longitude and latitude"):
            TableDestination(path).check(given, ["label"])
        return
    table = read(write(path, crs=given))
    assert table.crs == (crs and pyproj.CRS(crs))
    assert shapely.equals_exact(table.geometry.values, shapes(12)).all()


def test_geojson_does_not_take_a_like_crs_for_the_same(tmp_path):
    other_datum = rasterio.CRS.from_proj4("+proj=utm +zone=33 +ellps=GRS80")
    assert other_datum.to_authority()
    with pytest.raises(InputError, match="no code"):
        TableDestination(tmp_path / "a.geojson").check(other_datum, ["label"])


def test_geojson_is_strict_json_even_with_a_long_record(tmp_path):
    record = {"nodata": float("inf"), "steps": ["x" * 50_000]}
    path = write(tmp_path / "a.geojson", rows(1, odd=np.array([np.nan])), record=record)
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert document["features"][0]["properties"]["odd"] is None
    assert recorded(path) == record


def test_geoparquet_states_its_geometry(tmp_path):
    tags = parquet.read_metadata(write(tmp_path / "a.parquet", crs=None)).metadata
    column = {"encoding": "WKB", "geometry_types": ["MultiPolygon"], "crs": None}
    assert json.loads(tags[b"geo"])["columns"] == {"geometry": column}
    assert tags[b"bandmorph_format"] == b"1"


@pytest.mark.parametrize(
    ("stem", "layer"),
    [
        ("water", "water"),
        ('2023 l\'eau "é".v2', '2023 l\'eau "é".v2'),
        ("gpkg_contents", "layer_gpkg_contents"),
        ("[a]", "layer_[a]"),
    ],
)
def test_a_geopackage_has_one_indexed_layer_named_after_it(tmp_path, stem, layer):
    path = write(tmp_path / f"{stem}.gpkg")
    with closing(sqlite3.connect(path)) as database:
        contents = database.execute("SELECT table_name, identifier FROM gpkg_contents").fetchall()
        assert contents == [(layer, layer)]
        index = f"rtree_{layer}_geom".replace('"', '""')
        assert database.execute(f'SELECT id FROM "{index}" WHERE minx < 500010').fetchall() == [
            (1,)
        ]
    assert not any(trace in path.read_bytes() for trace in (b"draft", b"whole", b".bandmorph"))


@pytest.mark.parametrize(("suffix", "count"), [("gpkg", 0), ("gpkg", 3), ("geojson", 3)])
def test_an_older_gdal_reads_it_without_a_warning(tmp_path, suffix, count):
    path = write(tmp_path / f"a.{suffix}", rows(count, time=np.full(count, "2023-08-18", "M8[D]")))
    text = run("ogrinfo", "-al", path)
    assert f"Feature Count: {count}" in text
    assert text.count("time (DateTime) = 2023/08/18 00:00:00") == count
    assert 'ID["EPSG",32633]' in text
    assert list(tmp_path.iterdir()) == [path]


def test_a_geopackage_refuses_a_label_that_it_would_change(tmp_path):
    with pytest.raises(InputError, match=f"cannot hold the label {2**63}"):
        write(tmp_path / "a.gpkg", rows(1, label=np.array([2**63], "uint64")))
    assert not list(tmp_path.iterdir())


def test_a_spreadsheet_runs_no_text_of_a_csv_file(tmp_path):
    formulas = ["=1+1", "+a", "-a", "@SUM(A1)", "\t=a", "\r=a", "  =a", '=a,"b"']
    count = len(formulas)
    named = {formula: np.full(count, -2.5) for formula in formulas}
    table = rows(count, site=np.array(formulas), depth=np.full(count, -3), **named)
    with write(tmp_path / "a.csv", table).open(newline="") as file:
        header, *lines = csv.reader(file)
    assert header[5:] == [line[3] for line in lines] == [f"'{formula}" for formula in formulas]
    assert {cell for line in lines for cell in line[4:]} == {"-3", "-2.5"}
