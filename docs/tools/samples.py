"""Writes synthetic inputs for the manual's recipes: python docs/tools/samples.py FOLDER."""

import sys
from pathlib import Path

import geopandas
import numpy as np
import shapely
import xarray as xr

import bandmorph as bm

SIDE = 384
GROUND = bm.demo_scene(SIDE, noise=0)
CRS = GROUND["spatial_ref"].attrs["crs_wkt"]
DATES = ("20230608", "20230628", "20230718", "20230818", "20230907")
SENTINEL2 = {"B02": "blue", "B03": "green", "B04": "red", "B08": "nir"}
SHADOW, VEGETATION, BARE, WATER, CLOUD = 3, 4, 5, 6, 9  # of the scene classification
ROWS, COLUMNS = np.indices((SIDE, SIDE))
OUTSIDE_SWATH = COLUMNS + ROWS / 4 > 1.08 * SIDE


def billows(width: float, seed: int) -> np.ndarray:
    """Smooth noise with a deviation of 1, whose lumps are about `width` pixels across."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))
    noise = np.fft.fft2(np.random.default_rng(seed).normal(size=(SIDE, SIDE)))
    field = np.fft.ifft2(noise * np.exp(-((frequency * width) ** 2))).real
    return field / field.std()


def one_band(pixels: np.ndarray, nodata: float) -> xr.DataArray:
    return GROUND.isel(band=0, drop=True).copy(data=pixels).assign_attrs(nodata=nodata)


def with_pixel_size(image: xr.DataArray, metres: float) -> xr.DataArray:
    centres = metres * (np.arange(SIDE) + 0.5)
    return image.assign_coords(x=500_000 + centres, y=5_200_000 - centres)


def covers() -> np.ndarray:
    blue, green, red, nir = GROUND.values.astype(int)
    rules = {
        "water": nir < 800,
        "built": (blue > 1620) | (red > 1.7 * green),
        "crop": nir > 3 * red,
    }
    return np.select(list(rules.values()), list(rules), "bare")


def write_product(folder: Path, seed: int) -> None:
    """A file for each band, as Sentinel-2 comes. The classification misses the clouds' rims."""
    vapour = billows(90, seed) + 0.15 * billows(20, seed)
    opacity = ((vapour - 1.45) / 0.25).clip(0, 1)
    shade = np.roll(opacity, (14, 10), (0, 1))
    ground = GROUND.values * np.random.default_rng(seed).uniform(0.97, 1.03) * (1 - 0.7 * shade)
    pixels = ground + opacity * (4000 + 900 * vapour - ground)
    cover = covers()
    classes = np.select(
        [opacity > 0.5, shade > 0.5, cover == "water", cover == "crop"],
        [CLOUD, SHADOW, WATER, VEGETATION],
        BARE,
    )
    bands = dict(zip(SENTINEL2, pixels.astype("uint16"), strict=True))
    for name, band in {**bands, "SCL": classes.astype("uint8")}.items():
        raster = one_band(np.where(OUTSIDE_SWATH, 0, band), nodata=0)
        bm.write(raster, folder / f"{name}.tif", progress=False)


def damaged() -> xr.DataArray:
    """With hot pixels, dropped lines and a collar."""
    scene = bm.demo_scene(SIDE, noise=0.02)
    lost = ((ROWS + COLUMNS // 9) % 48 < 3) & (COLUMNS > 20) & (COLUMNS < 290)
    return scene.copy(data=np.where(lost | OUTSIDE_SWATH, 0, scene.values)).assign_attrs(nodata=0)


def town() -> xr.DataArray:
    """An 8-bit aerial photograph of the village, in which the houses have their true size."""
    rows, columns = np.arange(SIDE) // 2 + 10, np.arange(SIDE) // 2 + 60
    village = GROUND.sel(band=["red", "green", "blue", "nir"]).isel(y=rows, x=columns)
    return with_pixel_size(village.copy(data=(village.values // 20).astype("uint8")), 0.8)


def elevation() -> xr.DataArray:
    heights = 600 - ROWS / 2 + 25 * billows(90, 1) + 4 * billows(25, 2)
    heights[billows(14, 3) > 2.4] = -9999
    return with_pixel_size(one_band(heights.astype("float32"), nodata=-9999), 30)


def training_points() -> geopandas.GeoDataFrame:
    """Forty points of each cover, picked by rule."""
    cover, random = covers().ravel(), np.random.default_rng(0)
    picks = np.ravel(
        [random.choice(np.flatnonzero(cover == name), 40) for name in np.unique(cover)]
    )
    points = shapely.points(GROUND.x.values[picks % SIDE], GROUND.y.values[picks // SIDE])
    return geopandas.GeoDataFrame({"cover": cover[picks]}, geometry=points, crs=CRS)


def basin() -> geopandas.GeoSeries:
    corners = np.array([(30, 40), (220, 10), (370, 130), (340, 350), (120, 375), (10, 260)])
    outline = shapely.Polygon((500_000, 5_200_000) + corners * (10, -10))
    return geopandas.GeoSeries([outline], crs=CRS).to_crs("EPSG:4326")


def write_samples(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise SystemExit(f"{folder} is not empty. Name a new folder.")
    for seed, date in enumerate(DATES):
        write_product(folder / "scenes" / f"S2_{date}", seed)
    rasters = {
        "scene": bm.demo_scene(SIDE),
        "damaged": damaged(),
        "town": town(),
        "dem": elevation(),
    }
    for name, raster in rasters.items():
        bm.write(raster, folder / f"{name}.tif", progress=False)
    training_points().to_file(folder / "training.gpkg")
    basin().to_file(folder / "basin.geojson")


if __name__ == "__main__":
    write_samples(Path(sys.argv[1] if len(sys.argv) > 1 else "samples"))
