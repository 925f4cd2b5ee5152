"""Small tables, written by us and read by others."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from bandmorph.io.output import TableDestination
from bandmorph.io.output.tables import Outlines, Rows
from tests.io.output.writing import CRS, RECORD

WITH_OUTLINES = ["gpkg", "parquet", "geojson"]
SUFFIXES = [*WITH_OUTLINES, "csv"]


def shapes(count):
    """Two parts and a hole each, at coordinates that need all 17 digits."""
    left = 500_000 + np.arange(count) * np.pi * 10
    frames = shapely.box(left, 0.1 + 0.2, left + 9, 9) - shapely.box(left + 1, 1, left + 2, 2)
    islands = shapely.box(left, 10, left + 1 / 3, 11.000000000000002)
    return np.array([shapely.MultiPolygon(parts) for parts in zip(frames, islands, strict=True)])


def rows(count=12, **more):
    encoded = [shape.wkb for shape in shapes(count)]
    outlines = Outlines(np.frombuffer(b"".join(encoded), "u1"), np.cumsum([0, *map(len, encoded)]))
    columns = {
        "label": np.arange(1, count + 1, dtype="uint32"),
        "pixels": np.arange(count) * 2**33,
        "red_mean": (np.arange(count) - 3) / 7,
    }
    return Rows(columns | more, outlines)


def write(path, *batches, crs=CRS, record=RECORD, **options):
    with TableDestination(path, **options) as destination:
        destination.stage(batches or [rows()], crs, record)
        destination.commit()
    return path


def read(path):
    if path.suffix == ".csv":
        return pd.read_csv(path, float_precision="round_trip")
    return gpd.read_parquet(path) if path.suffix == ".parquet" else gpd.read_file(path)
