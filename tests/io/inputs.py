"""Small synthetic inputs for the reading tests."""

import warnings

import numpy as np
import rasterio
import xarray as xr
from rasterio.transform import Affine

UTM = "EPSG:32633"
TRANSFORM = Affine(10, 0, 500000, 0, -10, 4000000)


def pixels(shape, dtype="uint16", seed=0):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def write_raster(path, values, *, edit=None, **profile):
    profile = {"driver": "GTiff", "crs": UTM, "transform": TRANSFORM} | profile
    count, height, width = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    size = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", **size, **profile) as file,
    ):
        file.write(values)
        if edit:
            edit(file)
    return path


def tiled(size):
    return {"tiled": True, "blockxsize": size, "blockysize": size, "compress": "deflate"}


def map_coords(height, width, step=10):
    return {
        "y": 4000000 - step * (np.arange(height) + 0.5),
        "x": 500000 + step * (np.arange(width) + 0.5),
    }


def labelled(values, dims=("band", "y", "x"), **attrs):
    sizes = dict(zip(dims, values.shape, strict=True))
    return xr.DataArray(
        values, map_coords(sizes["y"], sizes["x"]), dims, attrs={"crs": UTM} | attrs
    )


def to_zarr(dataset, path, **options):
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(path, **options)
    return path
