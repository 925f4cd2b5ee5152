"""An operator on a crop of a scene, and how far its result can be trusted."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from bandmorph.api import OPERATORS
from bandmorph.api.arguments import fits_order, fits_scale, without_fitting
from bandmorph.api.declaration import Validity
from bandmorph.errors import held_warnings
from bandmorph.io.metadata.bands import SCALE_COORDS
from bandmorph.io.metadata.georeferencing import evened, grid_of
from bandmorph.operators.connected.area import AreaOpening
from bandmorph.operators.connected.distance import Distance
from bandmorph.operators.connected.filling import Filled
from bandmorph.operators.connected.labelling import Label
from bandmorph.operators.expression import Node
from bandmorph.operators.orders import as_order
from bandmorph.pipeline.arrays.images import Image
from bandmorph.pipeline.tiles.grid import Window
from bandmorph.pipeline.tiles.stages import split
from bandmorph.plot.views import Frame, View

_CONNECTED_MARGIN = 32  # more context makes a connected filter right more often
_LARGEST_MARGIN = 512
_NEVER_FIT = ("despike", "h_maxima", "h_minima")  # they ask only whether an order is marginal


class Filtered(NamedTuple):
    """Both images state their own nodata and masks."""

    before: xr.DataArray
    after: xr.DataArray
    doubts: list[str]  # why it may differ from the same crop of the whole scene's result
    padded: Window
    token: str  # of the pixels within that, and of the arguments


class Cropper:
    """Holds one crop of a scene's first slice at a time, with the margin that an operator needs."""

    def __init__(self, image: ArrayLike, options: Validity, size: int) -> None:
        self._image, self._options, self.size = image, options, size
        self._held: dict[str, tuple[xr.DataArray, np.ndarray | None]] = {}
        self._look()

    def _look(self) -> None:
        """Take the image as it is now, since the user may change it in place."""
        options = self._options
        view = View(self._image, Frame(None, None, self.size, options))
        self.whole, self.slices = view.window, math.prod(view.array.shape[:-3])
        self._rule = options.get("invalid", "any")
        self._given = None if options.get("valid") is None else Image(options["valid"]).pixels
        self._masked, self._nodata = view.scene.image.masked, view.scene.nodata
        array = _settled(_first(view.array, 3))
        self._array = Image(array).with_nodata(array, self._nodata)

    def _token(self, at: Window) -> str:
        """It reads no pixel of a lazy image."""
        planes = (each for each in (self._array, self._given, self._masked) if each is not None)
        return tokenize(at, *(_first(each, 3)[..., *at.slices] for each in planes))

    def _state(self, at: Window, arguments: Mapping[str, Any]) -> str:
        order = as_order(arguments["order"]).token if "order" in arguments else None  # or its file
        return tokenize(self._token(at), order, {**arguments, "order": None})

    def is_stale(self, crop: Filtered, arguments: Mapping[str, Any]) -> bool:
        """Whether the image, a mask or an argument has changed since `crop` was filtered."""
        with held_warnings():
            self._look()
        return self._state(crop.padded, arguments) != crop.token

    def _read(self, at: Window) -> tuple[xr.DataArray, np.ndarray | None]:
        if (token := self._token(at)) not in self._held:
            self._held = {token: self._window(at)}
        return self._held[token]

    def _window(self, at: Window) -> tuple[xr.DataArray, np.ndarray | None]:
        """The pixels with all their masks, and what the caller's own mask says of them."""
        array = self._array[:, *at.slices].compute()
        if self._given is None:
            return array, None
        given = np.asarray(_first(self._given, 2)[at.slices])
        stored = Image(array).mask_coordinates().get("valid", True)
        return array.assign_coords(valid=(array.dims[1:], np.logical_and(given, stored))), given

    def _node(self, name: str, arguments: Mapping[str, Any]) -> Node:
        """What the operator would do. Nothing is read or fitted."""
        corner, settled = self._array[:, :2, :2].chunk(), without_fitting(name, arguments)
        return Image(OPERATORS[name].function(corner, **settled, invalid=self._rule)).node

    def _apply(
        self, name: str, arguments: Mapping[str, Any], at: Window
    ) -> tuple[xr.DataArray, xr.DataArray]:
        run = functools.partial(OPERATORS[name].function, **arguments, invalid=self._rule)
        before, given = self._read(at)
        after = run(before)
        if self._masked is None:
            return before, after
        # Each band of a masked array has a mask of its own, which no DataArray can hold. So the
        # result above gives only its description.
        masks = np.asarray(_first(self._masked, 3)[:, *at.slices])
        result = run(np.ma.masked_array(before.values, masks), nodata=self._nodata, valid=given)
        join = np.all if self._rule == "all" else np.any
        images = (
            (before, masks),
            (after.copy(data=np.ma.getdata(result)), np.ma.getmaskarray(result)),
        )
        before, after = (
            image.assign_coords(valid=(image.dims[1:], ~join(mask, axis=0)))
            for image, mask in images
        )
        return before, after

    def filter(self, top: int, left: int, name: str, arguments: Mapping[str, Any]) -> Filtered:
        with held_warnings():  # they were given at the first look
            self._look()
        node = self._node(name, arguments)
        (stage,), reach = split([node], one_tile=True), _reach(node)
        halo = max(stage.halo)
        is_cut = stage.is_global and reach > _LARGEST_MARGIN
        around = _CONNECTED_MARGIN if is_cut else math.ceil(reach) if stage.is_global else 0
        margin = min(halo + around, _LARGEST_MARGIN)
        crop = self.whole.overlap(Window(top, top + self.size, left, left + self.size))
        padded = self.whole.overlap(
            Window(top - margin, crop.bottom + margin, left - margin, crop.right + margin)
        )
        inside = (slice(None), *crop.within(padded))
        before, after = (image[inside] for image in self._apply(name, arguments, padded))
        is_part = padded != self.whole
        sees_less = is_part or self.slices > 1  # a fit samples every slice
        is_fitted = fits_order(arguments)
        doubts = {
            _cut_short(node): is_part and is_cut and not _stays_within(node, after, margin),
            "the footprint reaches far beyond the crop": is_part and halo > margin,
            "the order is fitted to the crop": sees_less and is_fitted and name not in _NEVER_FIT,
            "the scale is fitted to the crop": sees_less and fits_scale(name, arguments),
        }
        held = [doubt for doubt, holds in doubts.items() if holds]
        return Filtered(before, after, held, padded, self._state(padded, arguments))


def _settled(array: xr.DataArray) -> xr.DataArray:
    """With a scale and a pixel size that no crop of it would be understood to change."""
    # Stated anew, or a crop of only 0 and 255 would be taken for a threshold, and lose its scale.
    stated = {name: array[name] for name in SCALE_COORDS if name in array.coords}
    coords: dict[Any, Any] = {name: (each.dims, each.values) for name, each in stated.items()}
    for dim in array.dims[1:] if grid_of(array).transform else ():
        if (axis := array[dim].variable).dtype == np.float32:  # whose steps are uneven
            coords[dim] = (dim, evened(axis), axis.attrs)
    return array.assign_coords(coords)


def _first(array: Any, dimensions: int) -> Any:
    """The first slice, which has only the last few dimensions."""
    return array[(0,) * (array.ndim - dimensions)]


def _reach(node: Node) -> float:
    """How many pixels away a global operator can look. A region spans no more than its area."""
    if isinstance(node, AreaOpening):
        return node.area
    if isinstance(node, Filled):
        stretch, limit = node.within
        return math.sqrt(limit / min(stretch, 1)) if node.gaps is None else node.area + 1
    return math.inf


def _stays_within(node: Node, result: xr.DataArray, margin: int) -> bool:
    """Whether the result is of distances that all end within the margin.

    Those over oblong pixels are rounded in a way that depends on the size of the scene.
    """
    if not isinstance(node, Distance) or len(set(node.pixel_size)) > 1:
        return False
    return not (result.values > margin * node.pixel_size[0]).any()


def _cut_short(node: Node) -> str:
    if isinstance(node, Distance | Filled):
        return "what lies beyond the crop is not seen"
    if isinstance(node, Label):
        return "regions are cut short and numbered within the crop"
    return "regions that leave the crop are cut short"
