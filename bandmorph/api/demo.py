"""A synthetic scene, so that the demo and the manual need no data."""

import numpy as np
import xarray as xr

from bandmorph.errors import InputError, quoted

_BANDS = ("blue", "green", "red", "nir")
# Reflectance × 10,000 of typical covers.
_FIELDS = np.array(
    [
        (320, 760, 420, 4300),
        (520, 1150, 780, 3500),
        (1050, 1450, 1900, 2500),
        (1250, 1850, 2300, 3100),
        (240, 480, 300, 2600),
        (800, 1000, 1250, 1700),
    ]
)
_WATER, _ROAD, _ROOF = (780, 720, 430, 260), (1750, 1750, 1800, 1950), (1500, 1450, 2900, 2700)
_FIELD_SIDE = 56
_LARGEST_SIDE = 2**16  # which takes hundreds of gigabytes to make


def _fields(y: np.ndarray, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each pixel takes the cover of the nearest of a jittered grid of sites."""
    count = y.max() // _FIELD_SIDE + 3
    sites = (np.indices((count, count)) - 1 + random.random((2, count, count))) * _FIELD_SIDE
    covers = _FIELDS[random.integers(len(_FIELDS), size=(count, count))]
    covers = covers * random.uniform(0.88, 1.12, (count, count, 1))
    nearest, pixels = np.full(y.shape, np.inf), np.empty((*y.shape, len(_BANDS)), np.float32)
    for down, across in np.ndindex(3, 3):
        cell = y // _FIELD_SIDE + down, x // _FIELD_SIDE + across
        distance = np.abs(sites[0][cell] - y) + np.abs(sites[1][cell] - x)
        pixels[distance < nearest] = covers[cell][distance < nearest]
        nearest = np.minimum(nearest, distance)
    return pixels


def demo_scene(size: int = 512, *, noise: float = 0.05, seed: int = 0) -> xr.DataArray:
    """Make a synthetic scene of fields, a river, roads and houses, in memory.

    It has four uint16 bands (blue, green, red, nir) and 10 m pixels in UTM.

    Parameters
    ----------
    size
        Its rows and columns.
    noise
        The share of pixels replaced by random spectra. The rest do not depend on it.
    seed
        The same seed gives the same scene.

    Examples
    --------
    >>> bm.demo_scene(64).shape
    (4, 64, 64)
    """
    from rasterio.crs import CRS

    if not (isinstance(size, int) and 0 < size <= _LARGEST_SIDE and 0 <= noise <= 1):
        raise InputError(
            f"size must be from 1 to {_LARGEST_SIDE:,} and noise from 0 to 1; got {quoted(size)} "
            f"and {noise!r}."
        )
    random, (y, x) = np.random.default_rng(seed), np.indices((size, size))
    pixels = _fields(y, x, random)
    pixels[np.abs(y - size * (0.68 + 0.1 * np.sin(7 * x / size))) < 3 + size / 64] = _WATER
    pixels[(np.abs(y - 0.18 * size - x / 6) < 3) | (np.abs(x - 0.35 * size - y / 9) < 3)] = _ROAD
    houses = random.normal((0.27 * size, 0.4 * size), 0.09 * size, (size // 10, 2)).astype(int)
    for (top, left), (height, width) in zip(
        houses.clip(0), random.integers(4, 12, houses.shape), strict=True
    ):
        pixels[top : top + height, left : left + width] = _ROOF
    pixels += random.normal(0, 22, pixels.shape)
    spoilt = random.random(y.shape) < noise
    pixels[spoilt] = random.uniform(100, 4800, (spoilt.sum(), len(_BANDS)))

    wkt, centres = CRS.from_epsg(32633).to_wkt(), 10 * np.arange(size) + 5.0
    grid = {"crs_wkt": wkt, "spatial_ref": wkt, "GeoTransform": "500000 10 0 5200000 0 -10"}
    return xr.DataArray(
        np.ascontiguousarray(pixels.transpose(2, 0, 1).clip(1), np.uint16),
        dims=("band", "y", "x"),
        coords={
            "band": np.array(_BANDS, object),
            "y": 5_200_000 - centres,
            "x": 500_000 + centres,
            "spatial_ref": ((), 0, grid),
        },
        attrs={"title": "Synthetic demo scene", "grid_mapping": "spatial_ref"},
    )
