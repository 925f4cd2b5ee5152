"""Two images side by side, and each figure that comes of comparing them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from bandmorph.api import checks
from bandmorph.api.declaration import Validity
from bandmorph.errors import InputError
from bandmorph.measures.false_pixels import false_positions
from bandmorph.measures.layers import Layer, layers_of, scene_of
from bandmorph.measures.sums import Sums, lazy_sums
from bandmorph.operators.connected.labelling import Counting, Counts
from bandmorph.operators.expression import Marked, Marking
from bandmorph.pipeline.lazy import root_seams
from bandmorph.pipeline.tiles.recipe import InputArray, Recipe

_WHITES = {"uint8": 255, "uint16": 65535, "float16": 1, "float32": 1, "float64": 1}


def _lazy_zones(layer: Layer, connectivity: int) -> da.Array:
    """A lazy array whose `.item()`, once computed, is the seam that counts the layer's zones."""
    (pixels, _), (valid, _) = inputs = list(map(InputArray.of, layer))
    node = Counting(Marked(pixels, Marking(((),) * pixels.bands, "all", (valid,))), connectivity)
    recipe = Recipe((node,), dict(inputs), (), layer.pixels.shape[1:])
    return root_seams(recipe, layer.pixels.chunks[1:])


def _total(boxes: list[np.ndarray]) -> int:
    return sum(int(Counts.of(box.item()).counts.sum()) for box in boxes)


def count_zones(image: ArrayLike, connectivity: int, options: Validity) -> int:
    layers = layers_of(scene_of(image, options))
    (zones,) = dask.compute([_lazy_zones(layer, connectivity) for (layer,) in layers])
    return _total(zones)


class Totals(NamedTuple):
    sums: Sums
    zones: list[int]  # before and after

    def reduction(self) -> float:
        before, after = self.zones
        return 100 * (before - after) / before


class Comparison:
    """Two images, whose figures cover the pixels that are valid in both."""

    def __init__(self, before: ArrayLike, after: ArrayLike, options: Validity) -> None:
        self._before = scene_of(before, options)
        self.bands = self._before.bands
        self._pairs = layers_of(self._before, scene_of(after, options))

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

    def totals(self, white: float | None = None, connectivity: int | None = None) -> Totals:
        """In one pass, the sums and, given a connectivity, each image's count of flat zones."""
        zones: list[list[da.Array]] = [[], []]
        if connectivity is not None:
            for before, after in self._pairs:
                both = before.valid & after.valid
                for side, layer in zip(zones, (before, after), strict=True):
                    side.append(_lazy_zones(Layer(layer.pixels, both), connectivity))
        lazy = [lazy_sums(before, after, white) for before, after in self._pairs]
        boxes, seams = dask.compute(lazy, zones)
        total = sum((box.item() for box in boxes), Sums())
        if total.pixels == 0:
            raise InputError("There is no pixel that is valid in both images. Check their nodata.")
        return Totals(total, list(map(_total, seams)))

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
        looks_like_srgb = self.bands == 3 and self._before.dtype == np.uint8
        in_colour = white is not None or looks_like_srgb
        totals = self.totals(self.white(white) if in_colour else None, connectivity)
        total, (zones_before, zones_after) = totals
        return {
            "bands": self.bands,
            "pixels": total.pixels,
            "changed": total.changed,
            "false_spectra": self.false_count() if total.changed else 0,
            "snr": total.snr(),
            "mae": total.mae(self.bands),
            "mse": total.mse(self.bands),
            "ncd": total.ncd() if in_colour else None,
            "flat_zones_before": zones_before,
            "flat_zones_after": zones_after,
            "flat_zone_reduction": totals.reduction(),
        }
