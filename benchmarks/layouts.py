"""The ways in which a raster can lie in storage, each as a function that writes one."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
import zarr

_DEFLATE = {"compress": "deflate", "zlevel": 1}
_TILED = {"tiled": True, "blockxsize": 256, "blockysize": 256, **_DEFLATE}


class Layout(NamedTuple):
    suffix: str
    write: Callable[[Path, np.ndarray], None]
    reading: tuple[tuple[str, Any], ...] = ()  # keywords for `bm.read`


def _gdal(path: Path, pixels: np.ndarray, masked: bool = False, **options: Any) -> None:
    count, height, width = pixels.shape
    shape = {"count": count, "height": height, "width": width, "dtype": pixels.dtype}
    grid = {"crs": "EPSG:32630", "transform": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6)}
    with rasterio.open(path, "w", **{"driver": "GTiff"} | options, **shape, **grid) as file:
        file.write(pixels)
        if masked:
            file.write_mask(pixels[0] % 16 > 0)


def _one_strip(path: Path, pixels: np.ndarray, **options: Any) -> None:
    _gdal(path, pixels, blockysize=pixels.shape[1], **_DEFLATE, **options)


def _wide_strips(path: Path, pixels: np.ndarray) -> None:
    rows = pixels.shape[1] // 8
    _gdal(path, np.concatenate(np.split(pixels[:, : 8 * rows], 8, axis=1), axis=2), **_DEFLATE)


def _vrt(path: Path, pixels: np.ndarray) -> None:
    _wide_strips(path.with_suffix(".tif"), pixels)
    rasterio.shutil.copy(path.with_suffix(".tif"), path, driver="VRT")


def _jpeg_2000(path: Path, pixels: np.ndarray, side: int = 0) -> None:
    side = side or pixels.shape[1]
    _gdal(path, pixels[:1], driver="JP2OpenJPEG", blockxsize=side, blockysize=side)


def _zarr(
    path: Path, pixels: np.ndarray, version: int, bands: int = 0, shard: bool = False
) -> None:
    half = -(-pixels.shape[1] // 256) * 128
    large = bands or len(pixels), half, half
    cuts = {"chunks": (len(pixels), 128, 128), "shards": large} if shard else {"chunks": large}
    with warnings.catch_warnings(action="ignore"):
        zarr.create_array(path, data=pixels, zarr_format=version, overwrite=True, **cuts)


def _netcdf(path: Path, pixels: np.ndarray, compressed: bool) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        names = [
            file.createDimension(*each)
            for each in zip(("band", "y", "x"), pixels.shape, strict=True)
        ]
        options = {"zlib": True, "complevel": 1, "chunksizes": pixels.shape} if compressed else {}
        file.createVariable("pixels", pixels.dtype, names, **options)[:] = pixels


LAYOUTS = {
    "tiles": Layout(".tif", partial(_gdal, **_TILED)),
    "tiles, band by band": Layout(".tif", partial(_gdal, interleave="band", **_TILED)),
    "tiles with a mask": Layout(".tif", partial(_gdal, masked=True, **_TILED)),
    "tiles, resampled": Layout(".tif", partial(_gdal, **_TILED), (("resolution", 25),)),
    "strips": Layout(".tif", _gdal),
    "wide strips": Layout(".tif", _wide_strips),
    "one strip": Layout(".tif", _one_strip),
    "one strip for each band": Layout(".tif", partial(_one_strip, interleave="band")),
    "one strip of bytes": Layout(".tif", lambda path, p: _one_strip(path, p.astype(np.uint8))),
    "VRT of wide strips": Layout(".vrt", _vrt),
    "JPEG 2000 in tiles": Layout(".jp2", partial(_jpeg_2000, side=1024)),
    "JPEG 2000 in one tile": Layout(".jp2", _jpeg_2000),
    "Zarr 2 in four chunks": Layout(".zarr", partial(_zarr, version=2)),
    "Zarr 3 in four chunks": Layout(".zarr", partial(_zarr, version=3)),
    "Zarr 3 in four chunks for each band": Layout(".zarr", partial(_zarr, version=3, bands=1)),
    "Zarr 3 in four shards": Layout(".zarr", partial(_zarr, version=3, shard=True)),
    "NetCDF in one chunk": Layout(".nc", partial(_netcdf, compressed=True)),
    "NetCDF without chunks": Layout(".nc", partial(_netcdf, compressed=False)),
}
