"""An operator on a crop of a scene, and how far its result can be trusted."""

import functools
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bandmorph.api.declaration import Validity
from bandmorph.operators.orders import OrderLike, as_order
from bandmorph.pipeline.arrays.images import Image
from bandmorph.pipeline.tiles.grid import Window
from bandmorph.pipeline.tiles.stages import Stage, split
from bandmorph.plot import filters
from bandmorph.plot.views import Frame, View

_CONNECTED_MARGIN = 32  # more context makes a connected filter right more often
_LARGEST_MARGIN = 512


class Filtered(NamedTuple):
    before: xr.DataArray
    after: xr.DataArray
    doubts: list[str]  # why it may differ from the same crop of the whole scene's result


class Cropper:
    """Holds one crop of a scene at a time, with the margin that an operator needs."""

    def __init__(self, image: ArrayLike, options: Validity, size: int) -> None:
        frame = Frame(None, None, size, options)
        view = View(image, frame)
        self.options: Validity = {**frame.labelled_options, "valid": None}
        self.size = frame.pixels
        self.array = _with_validity(view)[(0,) * (view.array.ndim - 3)]
        self.whole = view.window
        self._read = functools.lru_cache(1)(lambda at: self.array[:, *at.slices].compute())

    def _stage(self, name: str, footprint: int | str) -> Stage:
        """What the operator would do on one tile. Nothing is computed."""
        corner = self.array[:, :2, :2].chunk()
        result = filters.bound(name, footprint, self.options)(corner)
        return split([Image(result).node], one_tile=True)[0]

    def filter(
        self, top: int, left: int, name: str, footprint: int | str, order: OrderLike | None
    ) -> Filtered:
        stage = self._stage(name, footprint)
        needed = max(stage.halo) + _CONNECTED_MARGIN * stage.is_global
        margin = min(needed, _LARGEST_MARGIN)
        crop = self.whole.overlap(Window(top, top + self.size, left, left + self.size))
        padded = self.whole.overlap(
            Window(top - margin, crop.bottom + margin, left - margin, crop.right + margin)
        )
        before = self._read(padded)
        after = filters.bound(name, footprint, self.options)(before, order)
        doubts = {
            "regions that leave the crop are cut short": stage.is_global,
            "the footprint reaches far beyond the crop": max(stage.halo) > margin,
            "the order is fitted to the crop": order is not None and as_order(order).needs_fit,
        }
        found = [doubt for doubt, holds in doubts.items() if holds and padded != self.whole]
        inside = (slice(None), *crop.within(padded))
        return Filtered(before[inside], after[inside], found)


def _with_validity(view: View) -> xr.DataArray:
    """The view's array, carrying the mask that was given so that crops of it do too."""
    valid = view.frame.options.get("valid")
    if valid is None:
        return view.array
    mask = valid.data if hasattr(valid, "dims") else valid
    mask = np.asarray(mask) if isinstance(mask, list) else mask
    mask = mask[(0,) * (mask.ndim - 2)]
    array = view.array[(slice(1),) * (view.array.ndim - 3)]
    if "valid" in array.coords:
        mask = mask & array["valid"].data.reshape(mask.shape)
    return array.assign_coords(valid=(array.dims[-2:], mask))
