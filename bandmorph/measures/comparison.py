"""Two images side by side, and each figure that comes of comparing them."""

from collections.abc import Iterator, Mapping
from typing import Any

import dask
import numpy as np

from bandmorph.api import checks
from bandmorph.errors import InputError
from bandmorph.measures import sums
from bandmorph.measures.blocks import Layer
from bandmorph.measures.false_pixels import false_positions
from bandmorph.measures.layers import layers_of, scene_of
from bandmorph.operators.connected.flat_zones import FlatZones, Zones
from bandmorph.pipeline.lazy import root_seams
from bandmorph.pipeline.tiles.recipe import InputArray, Recipe

_WHITES = {"uint8": 255, "uint16": 65535, "float16": 1, "float32": 1, "float64": 1}


def _lazy_zones(layer: Layer, connectivity: int) -> Any:
    """A lazy array whose `.item()`, once computed, is the layer's `Zones`."""
    (pixels, _), (valid, _) = inputs = list(map(InputArray.of, layer))
    node = FlatZones(pixels, valid, connectivity)
    recipe = Recipe((node,), dict(inputs), (), layer.pixels.shape[1:])
    return root_seams(recipe, layer.pixels.chunks[1:])


def _total(boxes: list[np.ndarray]) -> int:
    return sum(Zones(*box.item()).total.item() for box in boxes)


def count_zones(image: Any, connectivity: int, options: Mapping[str, Any]) -> int:
    layers = layers_of(scene_of(image, options))
    (zones,) = dask.compute([_lazy_zones(layer, connectivity) for (layer,) in layers])
    return _total(zones)


class Comparison:
    """Figures cover the pixels that are valid in both images."""

    def __init__(self, before: Any, after: Any, options: Mapping[str, Any]) -> None:
        self._before = scene_of(before, options)
        self.bands = self._before.bands
        self._pairs = layers_of(self._before, scene_of(after, options))

    @property
    def looks_like_srgb(self) -> bool:
        return self.bands == 3 and self._before.dtype == np.uint8

    def white(self, given: float | None) -> float:
        """The value of full brightness, for the colour difference."""
        if self.bands != 3:
            raise InputError(
                f"The colour difference needs three bands (red, green, blue), not {self.bands}. "
                "Select them first."
            )
        if given is None and self._before.dtype.name not in _WHITES:
            raise InputError(
                f"Pixels of type {self._before.dtype} have no usual full brightness. "
                "Give it as white."
            )
        white = _WHITES[self._before.dtype.name] if given is None else given
        return float(checks.number("white", white, 1e-300, 1e300))

    def totals(
        self, white: float | None = None, connectivity: int | None = None
    ) -> tuple[sums.Sums, list[int]]:
        """In one pass, the sums and, given a connectivity, each image's count of flat zones."""
        zones: list[list[Any]] = [[], []]
        if connectivity is not None:
            for pair in self._pairs:
                both = pair[0].valid & pair[1].valid
                for side, layer in zip(zones, pair, strict=True):
                    side.append(_lazy_zones(Layer(layer.pixels, both), connectivity))
        lazy = [sums.lazy_sums(before, after, white) for before, after in self._pairs]
        boxes, zones = dask.compute(lazy, zones)
        total = sums.add(box.item() for box in boxes)
        if total.pixels == 0:
            raise InputError("There is no pixel that is valid in both images. Check their nodata.")
        return total, list(map(_total, zones))

    def _false_positions(self) -> Iterator[tuple[int, np.ndarray]]:
        for number, (before, after) in enumerate(self._pairs):
            for positions in false_positions(before, after):
                yield number, positions

    def false_count(self) -> int:
        return sum(len(positions) for _, positions in self._false_positions())

    def false_map(self) -> np.ndarray:
        image = self._before.image
        found = np.zeros((*image.extra, *image.shape), bool)
        for number, positions in self._false_positions():
            found.reshape(len(self._pairs), -1)[number, positions] = True
        return found

    def report(self, white: float | None, connectivity: int) -> dict[str, Any]:
        in_colour = white is not None or self.looks_like_srgb
        total, zones = self.totals(self.white(white) if in_colour else None, connectivity)
        return {
            "bands": self.bands,
            "pixels": total.pixels,
            "changed": total.changed,
            "false_spectra": self.false_count() if total.changed else 0,
            "snr": total.snr(),
            "mae": total.mae(self.bands),
            "mse": total.mse(self.bands),
            "ncd": total.ncd() if in_colour else None,
            "flat_zones_before": zones[0],
            "flat_zones_after": zones[1],
            "flat_zone_reduction": reduction(*zones),
        }


def reduction(before: int, after: int) -> float:
    return 100 * (before - after) / before
