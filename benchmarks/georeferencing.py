"""Who finds the transform of a sliced raster: `python -m benchmarks.georeferencing FILE...`."""

import itertools
import sys
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
import odc.geo.xr  # noqa: F401
import rasterio
import rioxarray
import xarray as xr
from rasterio import Affine

import bandmorph as bm
from bandmorph.io.metadata import transform_of

_READERS: dict[str, Callable[[xr.DataArray], Affine | None]] = {
    "bandmorph": transform_of,
    "rioxarray": lambda array: array.rio.transform(recalc=True),
    "odc-geo": lambda array: array.odc.geobox and array.odc.geobox.transform,
}
_SLICES = np.s_[:, :], np.s_[3:, 5:], np.s_[1::2, 2::3], np.s_[::-1, :], np.s_[4:5, :]


def _verdict(found: Affine | None, true: Affine, shape: tuple[int, ...]) -> str:
    if found is None or found == true:
        return "exact" if found else "wrong"
    corners = (0, 0), (shape[-1], shape[-2])
    error = max(np.abs(np.subtract(~true @ found @ at, at)).max() for at in corners)
    return "within 1% of a pixel" if error < 0.01 else "wrong"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    verdicts = {name: Counter[str]() for name in _READERS}
    openers = bm.read, rioxarray.open_rasterio
    for path, opener, (rows, columns) in itertools.product(sys.argv[1:], openers, _SLICES):
        with rasterio.open(path) as file:
            (top, _, down), (left, _, across) = (
                rows.indices(file.height),
                columns.indices(file.width),
            )
            if file.transform.is_identity or min(file.shape) < 8:
                continue
            corner = Affine.translation(left + (1 - across) / 2, top + (1 - down) / 2)
            true = file.transform @ (corner @ Affine.scale(across, down))
        part = opener(path)[:, rows, columns]
        for name, reader in _READERS.items():
            verdicts[name][_verdict(reader(part), true, part.shape)] += 1
    for name, counts in verdicts.items():
        print(name, dict(counts))
