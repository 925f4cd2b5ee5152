"""A time series as one node for each date, however its dates are held."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped, Marked, Node
from bandmorph.operators.local import composite, pixelwise
from bandmorph.pipeline.arrays.calls import FROM_METADATA, OperatorCall
from bandmorph.pipeline.arrays.images import MASK_COORDINATES, Image, module_of, without_tree
from bandmorph.pipeline.tiles.recipe import Pixels

_CHUNK_BYTES = 64 << 20  # of all dates together
_BAND_AXIS = -3


class _Item(NamedTuple):
    """An input: the canonical axis of its dates (None if it is one date), and its first date."""

    image: Image
    axis: int | None
    first: Any

    @property
    def count(self) -> int:  # type: ignore[override]
        return 1 if self.axis is None else self.image.pixels.shape[self.axis]


def _labelled_item(given: Any, dim: Hashable, listed: bool) -> _Item:
    image = Image(given)
    given = image.array if image.dataset is None else image.dataset  # with its metadata reviewed
    extra, band, *_ = image.dims
    if dim is None and (len(extra) == 1 or "time" in extra):
        dim = "time" if "time" in extra else extra[0]
    if dim in extra:
        return _Item(image, extra.index(dim), given.isel({dim: 0}, drop=True))
    if dim is not None and dim == band and image.dataset is None:
        return _Item(image, _BAND_AXIS, given.isel({dim: slice(1)}))
    if dim is None and listed:
        return _Item(image, None, given)
    raise InputError(
        f"Cannot find the dates among the dimensions {tuple(given.dims)}. Name theirs with dim "
        "(--dim band if each band of one raster is a date), or give a scene for each date."
    )


def _bare_item(given: Any, channel_axis: int | None, listed: bool) -> _Item:
    image = Image(given, channel_axis)
    given = given if hasattr(given, "ndim") else np.asarray(given)
    if listed:
        return _Item(image, None, given)
    if given.ndim < 3:
        raise InputError(
            f"A series is (date, y, x) or (date, band, y, x); got the shape {given.shape}."
        )
    band = (_BAND_AXIS if channel_axis is None else channel_axis) % given.ndim
    axis, position = (_BAND_AXIS, band) if given.ndim == 3 else (0, int(band == 0))
    return _Item(image, axis, given[(slice(None),) * position + (0,)])


def _template(items: Sequence[_Item]) -> Any:
    """The first date, without what is true of it alone."""
    first = items[0].first
    if items[0].image.array is None:
        return first
    from bandmorph.io.metadata.datasets import shared_attrs

    times = [name for name, at in first.coords.items() if not at.ndim and at.dtype.kind == "M"]
    first = first.drop_vars([*MASK_COORDINATES, *times], errors="ignore")
    first.attrs = shared_attrs([item.first.attrs for item in items if item.image.array is not None])
    return first


def _joined(parts: Sequence[Pixels]) -> Pixels:
    if len(parts) == 1:
        return parts[0]
    return module_of(*parts).concatenate(parts)


class Series(OperatorCall[Any]):
    """A scene shaped like one date. `dates` are the nodes of all, each with its own validity."""

    def __init__(self, series: Any, dim: Hashable, options: Mapping[str, Any]) -> None:
        listed, channel_axis = isinstance(series, list | tuple), options.get("channel_axis")
        series = list(map(without_tree, series)) if listed else without_tree(series)
        if listed and not series:
            raise InputError("The list of dates is empty. Give at least one scene.")
        if dim is not None and not hasattr(series[0] if listed else series, "coords"):
            raise InputError("dim is for DataArrays and Datasets. An array's dates come first.")
        items = [
            _labelled_item(given, dim, listed)
            if hasattr(given, "coords")
            else _bare_item(given, channel_axis, listed)
            for given in (series if listed else [series])
        ]
        self.from_bands = items[0].axis == _BAND_AXIS
        if channel_axis is not None and not listed and items[0].image.array is None:
            shifted = max(channel_axis % items[0].image.pixels.ndim - 1, 0)
            channel_axis = None if self.from_bands else shifted
        super().__init__(_template(items), {**options, "valid": None, "channel_axis": channel_axis})
        for item in items:
            self._check(item)
        sources = [date for item in items for date in self._dates_of(item)]
        given = self._given_masks(options.get("valid"), len(sources), dim)
        marking = self.node.marking
        assert marking is not None
        self.dates = tuple(
            Marked(pixels, marking._replace(masks=(*masks, *mask)))
            for (pixels, *masks), mask in zip(sources, given, strict=True)
        )
        self._shrink_chunks()
        self._fit(items)

    def _check(self, item: _Item) -> None:
        self._warn(item.image)
        self.other(item.first, "scene of a later date")
        if item.image.array is None or self.image.array is None:
            return
        from bandmorph.io import metadata

        facts = {"scales": metadata.scales_of, "offsets": metadata.offsets_of}
        if self._options.get("nodata", FROM_METADATA) is FROM_METADATA:
            facts["nodata values"] = metadata.nodata_of  # type: ignore[assignment]
        for name, of in facts.items():
            theirs = of(item.image.array)
            if repr(theirs) != repr(of(self.image.array) * (len(theirs) // self.bands)):
                fix = "Give one with nodata" if "nodata" in name else "Harmonize them first"
                raise InputError(f"The dates have different {name}, so they do not compare. {fix}.")

    def _runs(self, node: Node, bands: int) -> list[Node]:
        count, dtype = node.spectrum
        if count == bands:
            return [node]
        return [
            Mapped(composite.bands_between, (node,), (at, at + bands), changes=(bands, dtype))
            for at in range(0, count, bands)
        ]

    def _split(self, array: Pixels, axis: int | None, count: int) -> list[Node]:
        """A node for each date. An array that lacks their axis serves them all."""
        if axis is None or array.ndim < 3 or (axis == _BAND_AXIS and array.shape[axis] == 1):
            return [self._input(array)] * count
        if axis == _BAND_AXIS:
            return self._runs(self._input(array), 1)
        if isinstance(array, np.ndarray):
            return [self._input(date) for date in np.moveaxis(array, axis, 0)]
        from bandmorph.io.folding import folded

        bands = array.shape[_BAND_AXIS]
        return [date for run in folded(array, axis) for date in self._runs(self._input(run), bands)]

    def _dates_of(self, item: _Item) -> list[tuple[Node, ...]]:
        """For each date of an input, its pixels and then its masks."""
        image = item.image
        masks = [*image.mask_coordinates().values()]
        masks += [] if image.masked is None else [~image.masked]
        self._inputs.update(image.inputs)
        if item.axis is None:
            pixels = [image.node]
        elif item.axis == _BAND_AXIS:
            pixels = self._runs(image.node, 1)
        else:
            pixels = self._split(image.pixels, item.axis, item.count)
        columns = [self._split(mask, item.axis, item.count) for mask in masks]
        return list(zip(pixels, *columns, strict=True))

    def _given_masks(self, valid: object, count: int, dim: Hashable) -> list[tuple[Node, ...]]:
        if valid is None:
            return [()] * count
        if (
            isinstance(valid, list | tuple)
            and valid
            and (getattr(valid[0], "ndim", 0) or np.ndim(valid[0])) > 1
        ):
            masks = [self._valid_mask(each) for each in valid]
        elif (mask := Image(valid)).pixels.shape[:-2] == (1,):
            masks = [self._valid_mask(valid)] * count
        else:
            labels = () if mask.array is None else mask.dims[0]
            named = "time" if dim is None else dim
            axis = (labels.index(named) if named in labels else 0) if mask.extra else _BAND_AXIS
            shape = list(mask.pixels.shape)
            dates = shape.pop(axis)
            fitting = [list(self.image.shape), [*self.image.extra, 1, *self.image.shape]]
            fits = mask.pixels.dtype == bool and shape in fitting
            masks = self._split(mask.pixels, axis, dates) if fits else []
        if len(masks) != count:
            raise InputError(
                f"valid must be a boolean array of shape {self.image.shape}, or one such for "
                f"each of the {count} dates."
            )
        return [(each,) for each in masks]

    def _shrink_chunks(self) -> None:
        """A chunk of the result holds every date at once."""
        if self._chunks is None:
            return
        from dask.array.core import normalize_chunks

        sides = [max(sizes) for sizes in self._chunks[-2:]]
        depth = len(self.dates) * self.bands * self.dtype.itemsize
        if math.prod(sides) * depth <= _CHUNK_BYTES:
            return
        while math.prod(sides) * depth > _CHUNK_BYTES and max(sides) > 16:
            longer = sides.index(max(sides))
            sides[longer] = -(-sides[longer] // 2)
        self._chunks = normalize_chunks(tuple(sides), self.image.shape)

    def _fit(self, items: Sequence[_Item]) -> None:
        """An order learns from every date, since the first may be all cloud."""
        if not self._order.needs_fit:
            return
        from bandmorph.pipeline.arrays.fitting import fit

        def dates_first(item: _Item) -> Pixels:
            pixels, axis = item.image.pixels, item.axis
            if axis is None:
                return pixels[None]
            if axis == _BAND_AXIS:
                pixels, axis = pixels[..., None, :, :], pixels.ndim - 3
            return pixels.transpose((axis, *(each for each in range(pixels.ndim) if each != axis)))

        parts = [dates_first(item) for item in items]
        flags = (Mapped(pixelwise.valid_of, (date,), changes=(1, BOOLEAN)) for date in self.dates)
        valid = _joined([self.compute(node)[None, ..., 0, :, :] for node in flags])
        self.order = fit(self._order, _joined(parts), valid)
