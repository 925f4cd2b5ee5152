"""Real multi-band scenes, as they are, for measuring errors."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import bandmorph as bm
from bandmorph.io.metadata import nodata_of


class Scene(NamedTuple):
    name: str
    pixels: np.ndarray
    valid: np.ndarray


# Methods and constants were chosen on these, so no published error comes from them.
TUNING = {
    "Landsat 7, Olinda": "landsat7_olinda_6band.tif",
    "NAIP, Long Beach": "naip_long_beach_4band.tif",
    "Sentinel-2, Spain": "sentinel2_spain_13band.tif",
    "MODIS, Australia": "modis_int16_nodata.tif",
}
HELD_OUT = {
    "Sentinel-2, Wales": "sentinel2_wales_10band.tif",
    "Sentinel-2, clouds": "sentinel2_cloudy/B0?.jp2",
    "Landsat 5, Brazil": "landsat5_bands/*.TIF",
    "Landsat 7, Chiapas": "landsat7_sr_int16.tif",
    "Landsat 7, Bahamas": "landsat_rgb.tif",
    "Landsat 8, clouds": "landsat8_cloudy_7band.tif",
    "NAIP, Santa Monica": "naip_santa_monica_4band.tif",
}


def load(folder: Path, files: dict[str, str] = HELD_OUT) -> list[Scene]:
    scenes = []
    for name, pattern in files.items():
        parts = [bm.read(path) for path in sorted(folder.glob(pattern))]
        if not parts:
            raise FileNotFoundError(f"no {pattern} in {folder}")
        pixels = np.concatenate([part.values for part in parts])
        nodata = nodata_of(parts[0])[0]
        scenes.append(Scene(name, pixels, (pixels != nodata).all(axis=0)))
    return scenes


def fitted_scale(pixels: np.ndarray, valid: np.ndarray | None = None, size: int = 100) -> float:
    """The scale that `segment` records for a size."""
    result = bm.segment(xr.DataArray(pixels, dims=("band", "y", "x")), size, valid=valid)
    return json.loads(result.attrs["bandmorph"])["steps"][-1]["scale"]
