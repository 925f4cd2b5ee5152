"""Small rasters, and the loop that a pipeline runs to write them."""

import json

import numpy as np
import rasterio
import xarray as xr

from bandmorph.io.output import Destination

CRS = rasterio.CRS.from_epsg(32633)
TRANSFORM = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
RECORD = {"version": "test", "steps": ["opening <b> & é"]}


def noise(shape, dtype="uint16", seed=0):
    random = np.random.default_rng(seed)
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    if dtype.kind == "f":
        return random.normal(size=shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def raster(shape=(3, 40, 50), dtype="uint16", seed=0, *, attrs=None, **coords):
    height, width = shape[-2:]
    placement = {
        "crs_wkt": CRS.to_wkt(),
        "GeoTransform": " ".join(map(str, TRANSFORM.to_gdal())),
    }
    return xr.DataArray(
        noise(shape, dtype, seed),
        dims=("time", "band", "y", "x")[-len(shape) :],
        coords={
            "y": TRANSFORM.f - 10 * (np.arange(height) + 0.5),
            "x": TRANSFORM.c + 10 * (np.arange(width) + 0.5),
            "spatial_ref": ((), 0, placement),
            **coords,
        },
        attrs={"grid_mapping": "spatial_ref", "bandmorph": json.dumps(RECORD), **(attrs or {})},
    )


def tiles(image, tile):
    """The arguments of `Sink.write` for each tile."""
    for index in np.ndindex(image.shape[:-3]):
        for row in range(0, image.shape[-2], tile[0]):
            for col in range(0, image.shape[-1], tile[1]):
                part = image[index][:, row : row + tile[0], col : col + tile[1]]
                extras = {n: part[n].values for n in ("valid", "alpha") if n in part.coords}
                yield index, row, col, part.values, extras


def fill(sink, image, tile):
    for arguments in tiles(image, tile):
        sink.write(*arguments)


def write(image, path, tile=(32, 32), **options):
    with Destination(path, **options) as destination:
        sink = destination.begin(image, job="job", tile=tile)
        fill(sink, image, tile)
        sink.assemble()
        destination.commit()
    return path


def pixels_of(path):
    """What a reader other than ours finds there."""
    if str(path).endswith(".zarr"):
        return xr.open_zarr(path, mask_and_scale=False, chunks=None).band_data.values
    with rasterio.open(path) as file:
        return file.read()
