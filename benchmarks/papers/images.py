"""The 8-bit colour images that the experiments run on, and a way to show them."""

from itertools import product
from pathlib import Path

import numpy as np
import skimage.data
from matplotlib.figure import Figure

import bandmorph as bm
from bandmorph.errors import InputError
from bandmorph.io.metadata import band_names, nodata_of

Images = dict[str, np.ndarray]  # each is (3, y, x) uint8: red, green, blue

PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "immunohistochemistry", "rocket")
_RGB_NAMES = (("red", "green", "blue"), ("b04", "b03", "b02"), ("b4", "b3", "b2"))
_MOST_TRIES = 200


def photographs(side: int) -> Images:
    """The centres of the colour photographs that come with scikit-image."""
    images = {}
    for name in PHOTOGRAPHS:
        pixels = getattr(skimage.data, name)().transpose(2, 0, 1)
        top, left = _corners(pixels.shape[1:], side)[0]
        images[name] = np.ascontiguousarray(pixels[:, top : top + side, left : left + side])
    return images


def raster(path: str, side: int) -> np.ndarray:
    """The square without nodata nearest a raster's centre, stretched unless it is 8-bit."""
    scene = bm.read(path)
    if scene.ndim != 3 or len(scene) < 3:
        raise InputError(f"{path} is not one image of at least three bands, so it has no colours.")
    names = [name.lower() for name in band_names(scene) or ()]
    triple = next((rgb for rgb in _RGB_NAMES if set(rgb) <= set(names)), None)
    scene = scene[[names.index(name) for name in triple] if triple else [0, 1, 2]]
    side = min(side, *scene.shape[1:])
    for top, left in _corners(scene.shape[1:], side)[:_MOST_TRIES]:
        crop = scene[:, top : top + side, left : left + side].compute()
        pixels = crop.to_numpy()
        # Dark water may touch a nodata of 0 in one band; a hole does so in all.
        missing = [band == nodata for band, nodata in zip(pixels, nodata_of(crop), strict=True)]
        holes = np.all(missing, axis=0).any() or not np.isfinite(pixels).all()
        if not holes and np.all(crop.coords.get("valid", True)):
            return pixels if pixels.dtype == np.uint8 else _stretched(pixels)
    raise InputError(f"{path} has no {side}×{side} square free of nodata. Try a smaller --side.")


def _corners(shape: tuple[int, ...], side: int) -> list[tuple[int, int]]:
    """Corners of squares half a side apart, from the centre outwards."""
    step = max(side // 2, 1)
    middle = [max(length - side, 0) // 2 for length in shape]
    starts = [range(centre % step, 2 * centre + 1, step) for centre in middle]
    return sorted(product(*starts), key=lambda c: abs(c[0] - middle[0]) + abs(c[1] - middle[1]))


def _stretched(pixels: np.ndarray) -> np.ndarray:
    low, high = np.percentile(pixels, [1, 99])
    return np.rint(np.clip((pixels - low) / ((high - low) or 1), 0, 1) * 255).astype(np.uint8)


def save_sheet(path: Path, rows: dict[str, Images]) -> None:
    """Draw a row of captioned images for each name."""
    columns = max(map(len, rows.values()))
    figure = Figure(figsize=(2.6 * columns, 2.8 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for line, (name, panels) in zip(grid, rows.items(), strict=True):
        line[0].set_ylabel(name, parse_math=False)
        for axes, (caption, pixels) in zip(line, panels.items(), strict=True):
            axes.imshow(pixels.transpose(1, 2, 0), interpolation="nearest")
            axes.set(title=caption, xticks=[], yticks=[])
    figure.savefig(path, dpi=110)
