"""Labels and the image beside them on the way in, and their table on the way out."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bandmorph.errors import InputError, warn_of
from bandmorph.io.storage import limits
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.expression import Mapped, Node
from bandmorph.operators.regions import surveys, table
from bandmorph.operators.regions.ground import Ellipsoid, Ground
from bandmorph.operators.regions.surveys import RegionFilter, Survey
from bandmorph.operators.regions.tallies import Tally, merged
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Image
from bandmorph.pipeline.staged import in_memory
from bandmorph.pipeline.staged.outputs import Output
from bandmorph.pipeline.tiles.grid import Tile, Window

if TYPE_CHECKING:
    from rasterio.crs import CRS

_NO_GRID = (
    "The raster has no regular grid on the map, so its regions are placed and measured in pixels. "
    "For places on the map, warp it first, as with gdalwarp."
)


def label_numbers(call: OperatorCall) -> Node:
    """An image as labels: its numbers, and 0 where it is invalid."""
    if call.bands != 1 or call.dtype.kind == "f":
        raise InputError(
            f"Labels are one band of whole numbers; got {call.bands} of {call.dtype}. Number the "
            "regions with `label` first, or select one band."
        )
    return Mapped(surveys.numbers, (call.node,), changes=(1, call.dtype))


def slices_of(image: Image) -> list[pd.Index]:
    """The coordinates of each dimension besides band, y and x."""
    if image.array is None:
        return [pd.RangeIndex(size, name=f"dim_{axis}") for axis, size in enumerate(image.extra)]
    return [image.array.get_index(dim).to_flat_index().rename(dim) for dim in image.dims[0]]


def _ground_of(images: Sequence[Image]) -> tuple[Ground, CRS | None]:
    """Where the first of these that has a place lies. They are on one grid."""
    shape, arrays = images[0].shape, [each.array for each in images if each.array is not None]
    if max(shape) > limits.SIDE:
        raise InputError(f"Regions are measured on sides of up to {limits.SIDE:,} pixels. Crop it.")
    if not arrays:
        return Ground(shape), None
    import pyproj

    from bandmorph.io.metadata.georeferencing import grid_of
    from bandmorph.io.metadata.grid import is_rotated
    from bandmorph.io.metadata.losses import is_placed_by_arrays, place_doubts

    array, grid = max(
        ((array, grid_of(array)) for array in arrays),
        key=lambda pair: (pair[1].transform is not None, bool(pair[1].crs)),
    )
    warn_of(place_doubts(array))
    if grid.transform is None:
        is_placed = grid.crs or grid.gcps or grid.rpcs or is_placed_by_arrays(array)
        warn_of([_NO_GRID] if is_placed else [])
        return Ground(shape), None
    affine = tuple(map(float, grid.transform[:6]))
    if not grid.crs:
        return Ground(shape, affine), None
    unit = grid.crs.units_factor[1]
    if not grid.crs.is_geographic:
        return Ground(shape, affine, metres=unit), grid.crs
    if is_rotated(grid.transform):
        raise InputError(
            "Regions are not measured on a rotated grid in degrees. Warp it, as with gdalwarp."
        )
    geod = pyproj.CRS.from_wkt(grid.crs.to_wkt()).get_geod()
    assert geod is not None
    return Ground(shape, affine, ellipsoid=Ellipsoid(geod.a, geod.f, unit)), grid.crs


def _measured_bands(call: OperatorCall) -> tuple[table.MeasuredBand, ...]:
    """A band goes by its number if it has no name, or one that another has in any case."""
    scales: Sequence[float] = [1.0] * call.bands
    offsets: Sequence[float] = [0.0] * call.bands
    if call.image.array is not None:
        from bandmorph.io import metadata

        scales, offsets = (
            metadata.scales_of(call.image.array),
            metadata.offsets_of(call.image.array),
        )
    names, numbered = list(call.band_names), [f"band{n + 1}" for n in range(call.bands)]
    while True:
        uses = Counter(name.casefold() for name in names)
        if not uses[""] and len(uses) == len(names):
            return tuple(map(table.MeasuredBand, names, map(float, scales), map(float, offsets)))
        names = [
            name if name and uses[name.casefold()] == 1 else number
            for name, number in zip(names, numbered, strict=True)
        ]


@dataclass(frozen=True)
class _Tallies(Output):
    """Keeps the tally of each tile in memory."""

    survey: Survey
    of_tiles: dict[Tile, Tally] = field(default_factory=dict)

    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        place = Place(window.top, window.left, window.shape, self.survey.ground.shape)
        self.of_tiles[tile] = self.survey.tally(list(blocks), place)


class Regions:
    """The regions of a label raster. The options describe the image, or without one the labels."""

    def __init__(self, labels: object, image: object, options: Mapping[str, Any]) -> None:
        self.call: OperatorCall[Any]  # the one that has the slices, and knows all inputs
        self._image = None
        if image is None:
            self.call = self.labelled = OperatorCall(labels, options, plain_zero=True)
        else:
            self.call = self._image = OperatorCall(image, {**options, "order": _order(options)})
            has_bands = getattr(labels, "ndim", 0) > 2 and not hasattr(labels, "dims")
            axis = options.get("channel_axis") if has_bands else None
            self.labelled = OperatorCall(labels, {"channel_axis": axis}, plain_zero=True)
        self._numbers = label_numbers(self.labelled)
        if self._image is not None and self._image.image.extra and not self.labelled.image.extra:
            self.call.join(self.labelled, "label raster")  # which serves every date
        elif self._image is not None:
            self.call = self.labelled
            self.call.join(self._image, "image")
        self.images = [call.image for call in (self.labelled, self._image) if call is not None]
        self._ground, self.crs = _ground_of(self.images)
        self._bands = () if self._image is None else _measured_bands(self._image)
        self.slices = slices_of(self.call.image)
        self.column_names = table.column_names(self._bands)
        self.label_type = np.dtype(np.uint64 if self.labelled.dtype == np.uint64 else np.int64)

    def _fields(self, outlined: bool, with_image: bool = True) -> tuple[Any, ...]:
        image = self._image.node if self._image and with_image else None
        alike, bands = surveys.likeness(self._numbers, outlined), self._bands if image else ()
        return self._numbers, alike, image, self._ground, bands, outlined

    def survey(self, outlined: bool) -> Survey:
        return Survey(*self._fields(outlined))

    def _aliases(self) -> dict[str, tuple[str, ...]]:
        """A band's columns go by its common names too, as the band does in `calc`."""
        common = self._image.common_names if self._image else ()
        return {
            f"{band.name}_{statistic}": tuple(f"{name}_{statistic}" for name in names)
            for band, names in zip(self._bands, common, strict=False)
            for statistic in table.STATISTICS
        }

    def filtered(self, text: str) -> RegionFilter:
        from bandmorph.operators.formulas.conditions import condition_on

        condition = condition_on([surveys.LABEL, *self.column_names], text, self._aliases())
        with_image = not {surveys.LABEL, *table.SHAPE_COLUMNS}.issuperset(condition.columns)
        return RegionFilter(*self._fields(False, with_image), condition)  # type: ignore[call-arg]

    def tallies(self, survey: Survey) -> list[Tally]:
        """One for each slice."""
        recipe = self.call.recipe(survey)
        if recipe.is_lazy:
            from bandmorph.pipeline.lazy import root_seams

            return [
                Tally(*seam) for seam in root_seams(recipe, self.call.chunks_of(recipe)).compute()
            ]
        in_memory.fill(kept := _Tallies(survey), self.call.recipe(*survey.sources))
        parts = [kept.of_tiles[tile] for tile in sorted(kept.of_tiles)]
        count = len(parts) // math.prod(recipe.extra)
        return [merged(parts[first : first + count]) for first in range(0, len(parts), count)]

    def frame(self, survey: Survey, tallies: Sequence[Tally]) -> pd.DataFrame:
        labels = np.concatenate([tally.labels for tally in tallies]).astype(self.label_type)
        index: pd.Index = pd.Index(labels, name=surveys.LABEL)
        if self.slices:
            numbers = np.arange(len(tallies)).repeat([len(tally.labels) for tally in tallies])
            positions = np.unravel_index(numbers, self.call.image.extra)
            levels = (values.take(at) for values, at in zip(self.slices, positions, strict=True))
            index = pd.MultiIndex.from_arrays([*levels, index])
        parts = [survey.columns(tally) for tally in tallies]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.DataFrame(columns, index, copy=False)


def _order(options: Mapping[str, Any]) -> str:
    """Where one missing band does not make a pixel invalid, it is left out of that band alone."""
    return "marginal" if options.get("invalid") == "all" else "bitmix"
