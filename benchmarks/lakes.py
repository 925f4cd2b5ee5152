"""A nightly job that outlines lakes, and the same work in memory with NumPy, SciPy and GDAL."""

import json
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import rasterio.features
import rasterio.warp
import shapely
from scipy import ndimage

JOB = """\
input: scenes/*
aoi: basin.geojson
mask_classes: [cloud, shadow]
mask_buffer: 300m
output: water/{stem}.gpkg
steps:
  - calc: ndwi > 0
  - sieve: 5ha
  - label
  - regions
"""
_EIGHT = np.ones((3, 3))
_CLOUD_AND_SHADOW = (3, 8, 9)


def _sieved(mask: np.ndarray, valid: np.ndarray, least: int) -> np.ndarray:
    """GDAL leaves small patches that are each other's largest neighbours. A second run takes those
    near a large patch. On an island of nothing but small patches, the largest wins."""
    for _ in range(2):
        mask = rasterio.features.sieve(mask.astype("uint8"), least, mask=valid, connectivity=8) == 1
    area = np.zeros(mask.shape, int)
    for side in (valid & mask, valid & ~mask):
        patches, _ = ndimage.label(side, _EIGHT)
        area[side] = np.bincount(patches.ravel())[patches[side]]
    islands, _ = ndimage.label(valid, _EIGHT)
    for pixels in ndimage.value_indices(islands, ignore_value=0).values():
        if area[pixels].max() < least:
            mask[pixels] = mask[pixels][area[pixels].argmax()]
    return mask


def by_peers(product: Path, basin: Path) -> geopandas.GeoSeries:
    """The outline of each lake, in the sequence of their labels."""
    bands = []
    for name in ("B03", "B08", "SCL"):
        with rasterio.open(next(product.glob(f"{name}.???"))) as file:
            if not bands:
                shape, crs, transform = file.shape, file.crs, file.transform
            bands.append(file.read(1, out_shape=shape))
    green, nir, classes = bands
    (feature,) = json.loads(basin.read_text())["features"]
    outline = rasterio.warp.transform_geom("EPSG:4326", crs, feature["geometry"])
    inside = rasterio.features.geometry_mask([outline], shape, transform, invert=True)
    clear = ndimage.distance_transform_edt(~np.isin(classes, _CLOUD_AND_SHADOW), transform.a) > 300
    valid = inside & clear & (green != 0) & (nir != 0)
    water = _sieved(green > nir, valid, least=int(np.ceil(50_000 / transform.a**2)))
    labels, count = ndimage.label(valid & water, _EIGHT)
    parts: list[list[shapely.Geometry]] = [[] for _ in range(count)]
    for part, label in rasterio.features.shapes(labels, labels > 0, transform=transform):
        parts[int(label) - 1].append(shapely.geometry.shape(part))
    return geopandas.GeoSeries(map(shapely.union_all, parts), crs=crs)
