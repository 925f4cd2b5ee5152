"""Which bands to show, and how their values become colours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bandmorph.api import checks
from bandmorph.errors import InputError
from bandmorph.io.metadata.bands import Band
from bandmorph.io.raster import Selection, choose_bands
from bandmorph.plot.views import Thumbnail

Palette = Mapping[int, Sequence[int]]

_PERCENTILES = (2, 98)
_LIFT, _GAMMA = 0.04, 0.72
# Red, green and blue by name: plain, Sentinel-2, and Landsat 8 and 9.
_TRUE_COLOURS = ("red green blue", "r g b", "b04 b03 b02", "b4 b3 b2", "sr_b4 sr_b3 sr_b2")


def choose(bands: Sequence[Band], wanted: Selection) -> list[int]:
    """The positions of the one or three bands to show."""
    if wanted is not None:
        listed = wanted.split(",") if isinstance(wanted, str) and wanted.count(",") == 2 else wanted
        chosen = choose_bands("The image", bands, checks.several("bands", listed))
        if len(chosen) not in (1, 3):
            raise InputError(f"A picture shows one band or three; got {len(chosen)} in bands.")
        return chosen
    for labels in ([band.name.lower() for band in bands], [band.color for band in bands]):
        for names in map(str.split, _TRUE_COLOURS):
            if set(names) <= set(labels):
                return [labels.index(name) for name in names]
    return [0, 1, 2] if len(bands) >= 3 else [0]


def label(bands: Sequence[Band], position: int) -> str:
    return bands[position].name or f"band {position + 1}"


def describe(bands: Sequence[Band], chosen: Sequence[int]) -> str:
    names = ", ".join(label(bands, position) for position in chosen)
    return f"{names} as RGB" if len(chosen) == 3 else names


def _limits(values: np.ndarray) -> tuple[float, float]:
    values = values.astype(np.float64)
    values = values[np.isfinite(values)]
    # Masks and top-hats are mostly one value, which leaves no room between the percentiles.
    for percentiles in (_PERCENTILES, (0, 100)) if values.size else ():
        low, high = np.percentile(values / 2, percentiles)  # halves cannot overflow
        if low < high:
            return 2 * low, 2 * high
    only = float(values[0]) if values.size else 0.0
    return min(only, 0.0), max(only, 0.0) if only else 1.0


@dataclass(frozen=True)
class Stretch:
    """Values to colours: from black at a band's low limit to full at its high, or by a palette."""

    limits: Sequence[tuple[float, float]]
    palette: Palette | None = None

    @classmethod
    def fitted(cls, *samples: Thumbnail, palette: Palette | None = None) -> "Stretch":
        values = np.concatenate([sample.pixels[:, sample.valid] for sample in samples], axis=1)
        return cls([_limits(band) for band in values], palette if len(values) == 1 else None)

    def paint(self, sample: Thumbnail) -> np.ndarray:
        """(y, x, 4) bytes, clear where the sample is invalid."""
        painted = np.empty((*sample.valid.shape, 4), np.uint8)
        if self.palette:
            values, places = np.unique(sample.pixels[0], return_inverse=True)
            table = np.array([self.palette.get(value, (0, 0, 0))[:3] for value in values.tolist()])
            painted[..., :3] = table[places.reshape(sample.valid.shape)]
        else:
            low, high = np.array(self.limits).T / 2
            with np.errstate(all="ignore"):
                halves = sample.pixels.transpose(1, 2, 0).astype(np.float64) / 2
                levels = np.nan_to_num((halves - low) / (high - low))
            if len(self.limits) == 3:  # land is dark, and would lose its hues near black
                levels = (_LIFT + (1 - _LIFT) * levels).clip(0) ** _GAMMA
            painted[..., :3] = levels.clip(0, 1) * 255.99
        painted[..., 3] = 255 * sample.valid
        return painted


def faded(painted: np.ndarray) -> np.ndarray:
    """A pale grey copy, to lie under a map of something else."""
    pale = painted.copy()
    pale[..., :3] = 195 + painted[..., :3].mean(axis=2, keepdims=True) * 0.23
    return pale
