"""Real rasters, mirrored up to size, in memory and as files."""

import functools
import hashlib
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numcodecs
import numpy as np
import rasterio
import zarr
from rasterio.fill import fillnodata
from rasterio.windows import Window

Layout = Literal["tiled", "striped", "zarr"]
BLOCK = 512
_CLOUD_CLASSES = (8, 9)


class Raster(NamedTuple):
    file: str
    needs: str
    read: Callable[[rasterio.DatasetReader], np.ndarray]


def _bands(count: int, dtype: str) -> Callable[[rasterio.DatasetReader], np.ndarray]:
    return lambda file: file.read(range(1, count + 1)).astype(dtype)


def _without_voids(file: rasterio.DatasetReader) -> np.ndarray:
    return fillnodata(file.read(1).astype("float32"), file.read_masks(1))[None]


# Peers know no nodata, so everyone takes those pixels as ordinary values.
RASTERS = {
    "rgb": Raster("landsat_rgb.tif", "3 bands of uint8", _bands(3, "uint8")),
    "four": Raster("sentinel2_wales_10band.tif", "4 bands of uint16", _bands(4, "uint16")),
    "ten": Raster("sentinel2_wales_10band.tif", "10 bands of uint16", _bands(10, "uint16")),
    "thirteen": Raster("sentinel2_spain_13band.tif", "13 bands of uint16", _bands(13, "uint16")),
    "cube": Raster("indian_pines_200band.tif", "200 bands of uint16", _bands(200, "uint16")),
    "pan": Raster("urban_pan_50cm.tif", "1 band of uint16", _bands(1, "uint16")),
    "dem": Raster("dem_aster_patagonia.tif", "elevations", _without_voids),
    "classes": Raster("sentinel2_cloudy/SCL.jp2", "1 band of uint8 classes", _bands(1, "uint8")),
    "clouds": Raster(
        "sentinel2_cloudy/SCL.jp2",
        "a Sentinel-2 scene classification",
        lambda file: np.isin(file.read([1]), _CLOUD_CLASSES),
    ),
}


@functools.cache
def load(name: str, path: Path) -> np.ndarray:
    if not path.exists():
        raise FileNotFoundError(f"no {path.name}; name a raster of {RASTERS[name].needs}: --{name}")
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        return RASTERS[name].read(file)


def mirrored(pixels: np.ndarray, rows: range, columns: range) -> np.ndarray:
    """A window of the plane that reflections of `pixels` cover."""
    for axis, wanted in ((-2, rows), (-1, columns)):
        period = 2 * pixels.shape[axis]
        places = np.asarray(wanted) % period
        pixels = pixels.take(np.minimum(places, period - 1 - places), axis)
    return pixels


def mirror(pixels: np.ndarray, side: int) -> np.ndarray:
    """`side` rows and columns: the middle of a raster that is larger, else its reflections."""
    top, left = (max(0, (length - side) // 2) for length in pixels.shape[-2:])
    return mirrored(pixels, range(top, top + side), range(left, left + side))


def _strips(pixels: np.ndarray, side: int) -> Iterator[tuple[int, np.ndarray]]:
    wide = mirrored(pixels, range(pixels.shape[1]), range(side))
    for top in range(0, side, BLOCK):
        places = mirrored(np.arange(len(wide[0]))[:, None], range(top, side)[:BLOCK], range(1))
        yield top, wide[:, places[:, 0]]


def empty_zarr(path: Path, bands: int, side: int, dtype: np.dtype) -> zarr.Array:
    """An array with the name, chunks and codec that bandmorph itself writes."""
    return zarr.open_group(path, mode="w", zarr_format=2).create_array(
        "band_data",
        shape=(bands, side, side),
        dtype=dtype,
        chunks=(bands, BLOCK, BLOCK),
        compressors=numcodecs.Blosc("lz4"),
        attributes={"_ARRAY_DIMENSIONS": ["band", "y", "x"]},
    )


def _write_zarr(path: Path, pixels: np.ndarray, side: int) -> None:
    array = empty_zarr(path, len(pixels), side, pixels.dtype)
    for top, strip in _strips(pixels, side):
        array[:, top : top + BLOCK] = strip


def _write_geotiff(path: Path, pixels: np.ndarray, side: int, tiled: bool) -> None:
    blocks = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK} if tiled else {}
    grid = {"crs": "EPSG:32630", "transform": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6)}
    codec = {"compress": "deflate", "zlevel": 1, "num_threads": "all_cpus", "bigtiff": "if_safer"}
    shape = {"width": side, "height": side, "count": len(pixels), "dtype": pixels.dtype}
    with rasterio.open(path, "w", driver="GTiff", **shape, **grid, **codec, **blocks) as file:
        for top, strip in _strips(pixels, side):
            file.write(strip, window=Window(0, top, side, strip.shape[1]))


def stored(pixels: np.ndarray, side: int, layout: Layout, folder: Path) -> Path:
    """A file of `pixels` mirrored from their top left corner. It is made once."""
    digest = hashlib.sha256(pixels.tobytes()).hexdigest()[:8]
    path = folder / f"{side}-{layout}-{digest}.{'zarr' if layout == 'zarr' else 'tif'}"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_stem("partial")
        if layout == "zarr":
            shutil.rmtree(partial, ignore_errors=True)
            _write_zarr(partial, pixels, side)
        else:
            _write_geotiff(partial, pixels, side, tiled=layout == "tiled")
        partial.rename(path)
    return path
