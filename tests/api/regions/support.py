"""Label rasters, and the slow and obvious table of their regions."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import xarray as xr
from rasterio.crs import CRS
from rasterio.transform import Affine

from tests import cases

UTM = Affine(10, 0, 500_000, 0, -20, 5_000_000)


def placed(pixels, transform=UTM, crs="EPSG:32633", **attrs):
    """(y, x) or (band, y, x) pixels on a map."""
    stated = {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    stated |= {"crs_wkt": CRS.from_user_input(crs).to_wkt()} if crs else {}
    coords = {"spatial_ref": ((), 0, stated)}
    if transform.is_rectilinear:
        coords["y"] = transform.f + transform.e * (np.arange(pixels.shape[-2]) + 0.5)
        coords["x"] = transform.c + transform.a * (np.arange(pixels.shape[-1]) + 0.5)
    dims = ("band", "y", "x")[-pixels.ndim :]
    return xr.DataArray(pixels, coords, dims, attrs={"grid_mapping": "spatial_ref", **attrs})


def random_labels(random, shape=None):
    """Few numbers, so that regions are in parts, and have holes and parts within those."""
    shape = shape or random.integers(1, 24, 2)
    numbers = np.array([0, 7, 2**32 - 1, 1, 3][: random.integers(2, 6)], np.uint32)
    shares = random.dirichlet(np.full(len(numbers), 2))
    return random.choice(numbers, shape, p=shares)


HARD_LABELS = {
    "winding": cases.serpentine(21, 23).astype(np.uint32),
    "checkerboard": np.indices((12, 13)).sum(0).astype(np.uint32) % 2,
    "two colours": np.indices((9, 9)).sum(0).astype(np.uint32) % 2 + 1,
    "each its own": np.arange(1, 121, dtype=np.uint32).reshape(10, 12),
    "nested rings": np.abs(np.indices((17, 17)) - 8).max(0).astype(np.uint32) % 2,
    "diamonds": (np.abs(np.indices((19, 19)) - 9).sum(0) % 4 > 0).astype(np.uint32),
    "none": np.zeros((7, 9), np.uint32),
    "one": np.ones((7, 9), np.uint32),
}


def _shape(inside, transform, is_in_metres):
    rows, columns = np.nonzero(inside)
    steps = np.array(transform).reshape(3, 3)[:2, :2] if is_in_metres else np.eye(2)
    padded = np.pad(inside, 1).astype(int)
    edges = [np.abs(np.diff(padded, axis=axis)).sum() for axis in (0, 1)]
    corners = [transform @ (columns + dx, rows + dy) for dx in (0, 1) for dy in (0, 1)]
    xs, ys = np.concatenate(corners, axis=1)
    inertia = np.cov([columns, rows], bias=True) + np.eye(2) / 12
    minor, major = np.linalg.eigvalsh(steps @ inertia @ steps.T)
    x, y = transform @ (columns.mean() + 0.5, rows.mean() + 0.5)
    return {
        "pixels": len(rows),
        "area": len(rows) * abs(np.linalg.det(steps)),
        "perimeter": np.dot(edges, np.hypot(*steps)),
        **{"x": x, "y": y, "left": xs.min(), "bottom": ys.min()},
        **{"right": xs.max(), "top": ys.max(), "elongation": math.sqrt(major / minor)},
    }


def _statistics(values):
    """In fractions, so with no rounding until the end."""
    if not len(values):
        return dict.fromkeys(["mean", "std", "min", "max", "sum"], np.nan)
    exact = [Fraction(value) for value in values.tolist()]
    mean, size = sum(exact) / len(exact), max(map(abs, exact)) or 1
    variance = sum(((value - mean) / size) ** 2 for value in exact) / len(exact)
    found = mean, math.sqrt(variance) * size, min(exact), max(exact), sum(exact)
    return dict(zip(["mean", "std", "min", "max", "sum"], map(float, found), strict=True))


def table(labels, image=(), valid=True, transform=None):
    rows = {}
    for label in np.unique(labels[labels > 0]).tolist():
        rows[label] = _shape(labels == label, transform or Affine.identity(), bool(transform))
        for number, band in enumerate(image, 1):
            found = _statistics(band[(labels == label) & valid])
            rows[label] |= {f"band{number}_{name}": value for name, value in found.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("label")


def assert_close(actual, expected):
    assert actual.index.tolist() == expected.index.tolist()
    if len(expected):
        pd.testing.assert_frame_equal(actual, expected, rtol=1e-12, atol=0)


def assert_identical(actual, expected):
    pd.testing.assert_frame_equal(actual, expected, check_exact=True)
