"""Which bands to show, and how their values become colours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bandmorph.api import checks
from bandmorph.errors import InputError
from bandmorph.io.metadata.bands import Band
from bandmorph.io.raster import Selection, choose_bands
from bandmorph.plot.views import Thumbnail

Colour = Sequence[int]  # red, green and blue, up to 255
Palette = Mapping[int, Colour]

_PERCENTILES = (2, 98)
_LIFT, _GAMMA = 0.04, 0.72
# Red, green and blue by name: plain, Sentinel-2, and Landsat 8 and 9.
_TRUE_COLOURS = ("red green blue", "r g b", "b04 b03 b02", "b4 b3 b2", "sr_b4 sr_b3 sr_b2")


class Entry(NamedTuple):
    """A line of a legend."""

    text: str
    colour: Colour | None  # None for invalid pixels
    mark: tuple[int, int, bool] | None = None  # a cell to write it at, and whether it fits there


class Scale(NamedTuple):
    """A colour bar."""

    title: str
    ramp: str  # by Matplotlib's name
    low: float
    high: float
    beyond: tuple[bool, bool]  # whether values lie below it, and above


class Painting(NamedTuple):
    """A colour for each cell of a view, and the key to those colours."""

    pixels: np.ndarray  # (y, x, 4) bytes, clear where the image is invalid
    legend: Sequence[Entry] = ()
    heading: str = ""
    scale: Scale | None = None
    has_key: bool = True  # false if another panel shows the same


def invalid_entry(samples: Sequence[Thumbnail]) -> list[Entry]:
    return [] if all(sample.valid.all() for sample in samples) else [Entry("invalid", None)]


def with_alpha(colours: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return np.dstack([colours, 255 * valid]).astype(np.uint8)


def listed(wanted: Selection) -> list[int | str] | None:
    """The one or three bands that were asked for."""
    if wanted is None:
        return None
    is_three = isinstance(wanted, str) and wanted.count(",") == 2
    keys = checks.several("bands", str(wanted).split(",") if is_three else wanted)
    if len(keys) not in (1, 3):
        raise InputError(f"A picture shows one band or three; got {len(keys)} in bands.")
    return keys


def choose(bands: Sequence[Band], wanted: Selection) -> list[int]:
    """The positions of the one or three bands to show."""
    if wanted is not None:
        return choose_bands("The image", bands, listed(wanted))
    # Common names come first, since B4 is red on Landsat 8 and near infrared on Landsat 5.
    for field in ("common_name", "name", "color"):
        labels = [getattr(band, field).lower() for band in bands]
        for names in map(str.split, _TRUE_COLOURS):
            if set(names) <= set(labels):
                return [labels.index(name) for name in names]
    return [0, 1, 2] if len(bands) >= 3 else [0]


def label(bands: Sequence[Band], position: int) -> str:
    """The band's name, or else its number in the file."""
    band = bands[position]
    return band.name or f"band {band.label if isinstance(band.label, int) else position + 1}"


def describe(bands: Sequence[Band], chosen: Sequence[int]) -> str:
    names = ", ".join(label(bands, position) for position in chosen)
    return f"{names} as RGB" if len(chosen) == 3 else names


def limits(values: np.ndarray) -> tuple[float, float]:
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
    """Values to colours: from black at a band's low limit to full at its high."""

    limits: Sequence[tuple[float, float]]

    @classmethod
    def fitted(cls, *samples: Thumbnail) -> "Stretch":
        values = np.concatenate([sample.pixels[:, sample.valid] for sample in samples], axis=1)
        return cls([limits(band) for band in values])

    def paint(self, sample: Thumbnail) -> np.ndarray:
        """(y, x, 4) bytes, clear where the sample is invalid."""
        low, high = np.array(self.limits).T / 2
        with np.errstate(all="ignore"):
            halves = sample.pixels.transpose(1, 2, 0).astype(np.float64) / 2
            levels = np.nan_to_num((halves - low) / (high - low))
        if len(self.limits) == 3:  # land is dark, and would lose its hues near black
            levels = (_LIFT + (1 - _LIFT) * levels).clip(0) ** _GAMMA
        colours = np.broadcast_to(levels.clip(0, 1) * 255.99, (*sample.valid.shape, 3))
        return with_alpha(colours, sample.valid)


def faded(painted: np.ndarray) -> np.ndarray:
    """A pale grey copy, to lie under a map of something else."""
    pale = painted.copy()
    pale[..., :3] = 195 + painted[..., :3].mean(axis=2, keepdims=True) * 0.23
    return pale
