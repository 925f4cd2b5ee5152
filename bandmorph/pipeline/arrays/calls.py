"""One call of an operator: its image and options on the way in, its result on the way out."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from bandmorph.errors import InputError, warn_of
from bandmorph.operators.areas import AreaLike, parse_area
from bandmorph.operators.composition import BOOLEAN, Lattice
from bandmorph.operators.connected.protocol import GlobalOperator, Rounds
from bandmorph.operators.expression import Mapped, Marked, Marking, Node, walk
from bandmorph.operators.footprints import Footprint, FootprintLike, as_footprint
from bandmorph.operators.local import pixelwise
from bandmorph.operators.orders import Order, as_order
from bandmorph.operators.validity import can_be_invalid, representable
from bandmorph.pipeline.arrays.images import Derived, Image
from bandmorph.pipeline.tiles.recipe import InputArray, Pixels, Recipe

ImageT = TypeVar("ImageT")  # a NumPy or Dask array, a DataArray or a Dataset
NodataByBand = Sequence[float | None]
FROM_METADATA: Any = ...

# The operator that is being called and its parameters, for the record.
calling: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar(
    "calling", default=None
)
_deferring = contextvars.ContextVar("deferring", default=False)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Leave convergence by rounds to `write`, which bounds its memory."""
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


class OperatorCall(Generic[ImageT]):
    """`node` is the image with its validity; `result` turns an expression of it into an image.

    With `plain_zero`, 0 is background even if it is the nodata, as in a label raster.
    """

    def __init__(self, image: ImageT, options: Mapping[str, Any], plain_zero: bool = False) -> None:
        self._options = options
        self.image = Image(image, options.get("channel_axis"))
        self.bands, self.dtype = self.image.node.spectrum
        self._inputs: dict[Node, InputArray] = {}
        self._chunks = getattr(self.image.pixels, "chunks", None)
        self._footprint: Footprint | None = None
        order = as_order(options.get("order", "bitmix"))
        self._order = order.bind(self.band_names, self.dtype, self.common_names)
        self._rule = options.get("invalid", "any")
        if self._rule not in ("any", "all"):
            raise InputError(f"invalid is 'any' or 'all'; got {self._rule!r}.")
        if self._rule == "all" and self._order.is_marginal:
            self._rule = "each"
        self.nodata = self._nodata(options.get("nodata", FROM_METADATA))
        if plain_zero:
            self.nodata = [value or None for value in self.nodata]
        self.node = self._marked(self.image, [self.nodata], options.get("valid"))
        self._warn(self.image, is_settled=plain_zero and not any(self.nodata))

    def _warn(self, image: Image, is_settled: bool = False) -> None:
        is_settled |= self._options.get("nodata", FROM_METADATA) is not FROM_METADATA
        warn_of([*image.doubts, *(() if is_settled else image.nodata_doubts)])

    @functools.cached_property
    def common_names(self) -> Sequence[Sequence[str]]:
        """For each band, the words that select it besides its name. A bare array has no list."""
        if self.image.array is None:
            return ()
        from bandmorph.io.metadata import common_names, common_names_of

        return common_names.spellings(common_names_of(self.image.array), self.band_names)

    @functools.cached_property
    def band_names(self) -> tuple[str, ...]:
        """A name for each band; "" where it has none."""
        if self.image.array is None:
            return ("",) * self.bands
        from bandmorph.io import metadata

        return tuple(metadata.band_names(self.image.array) or ("",) * self.bands)

    def _stored_nodata(self, image: Image) -> NodataByBand:
        if image.array is None:
            return (None,) * self.bands
        from bandmorph.io import metadata

        return metadata.nodata_of(image.array)

    def _nodata(self, given: Any) -> NodataByBand:
        if given is FROM_METADATA:
            return self._stored_nodata(self.image)
        values = list(given) if np.ndim(given) == 1 else [given] * self.bands
        if len(values) != self.bands:
            raise InputError(
                f"nodata has {len(values)} values for {self.bands} bands. Give one, or one a band."
            )
        for value in values:
            is_number = isinstance(value, numbers.Real | np.bool_)
            is_nan = is_number and value != value and self.dtype.kind == "f"
            if not (value is None or is_nan or (is_number and representable(value, self.dtype))):
                raise InputError(
                    f"nodata {value!r} is no {self.dtype} value. Give one that is, or None."
                )
        return values

    def _input(self, array: Pixels) -> Node:
        node, self._inputs[node] = InputArray.of(array, copy=self._chunks is not None)
        return node

    def _valid_mask(self, valid: Any) -> Node:
        mask = Image(valid)
        fitting = [(1, *self.image.shape), (*self.image.extra, 1, *self.image.shape)]
        per_slice = mask.array is None and mask.pixels.shape == (
            *self.image.extra,
            *self.image.shape,
        )
        if mask.pixels.dtype != bool or not (per_slice or mask.pixels.shape in fitting):
            raise InputError(
                f"valid must be a boolean array of shape {self.image.shape}; got "
                f"{mask.pixels.dtype} of shape {np.shape(valid)}."
            )
        self.image.check_alignment(mask, "valid mask")
        if mask.pixels.shape not in fitting:
            return self._input(mask.pixels[..., None, :, :])
        # A bare (y, x) mask is taken as it is, so that the same mask has the same name each time.
        return self._input(
            valid if getattr(valid, "ndim", 0) == 2 and mask.array is None else mask.pixels
        )

    def _marked(self, image: Image, nodatas: Sequence[NodataByBand], valid: object = None) -> Node:
        masks = [*image.mask_nodes(copy=self._chunks is not None).values()]
        self._inputs.update(image.inputs)
        masks += [] if image.masked is None else [self._input(~image.masked)]
        masks += [] if valid is None else [self._valid_mask(valid)]
        by_band = list(zip(*nodatas, strict=True))
        stored = {
            values: tuple(sorted({n for value in values for n in representable(value, self.dtype)}))
            for values in set(by_band)
        }
        marking = Marking(tuple(map(stored.__getitem__, by_band)), self._rule, tuple(masks))
        return image.node if image.node.marking == marking else Marked(image.node, marking)

    def other(self, image: object, role: str) -> Node:
        """A second image on the same grid, such as a seed. The scene's nodata counts in it too."""
        labelled = hasattr(image, "dims")
        other = Image(image, None if labelled else self._options.get("channel_axis"))
        mine = self.image.pixels
        if (other.pixels.shape, other.node.spectrum[1]) != (mine.shape, self.dtype):
            raise InputError(
                f"The {role} is {other.pixels.dtype} of shape {other.pixels.shape}, and must "
                f"match the image: {mine.dtype} of shape {mine.shape}. Convert it, or crop it."
            )
        self.image.check_alignment(other, role)
        self._warn(other)
        self._chunks = self._chunks or getattr(other.pixels, "chunks", None)
        return self._marked(other, [self.nodata, self._stored_nodata(other)])

    def beside(
        self, image: Any, role: str, plain_zero: bool = False, **options: Any
    ) -> OperatorCall[Any]:
        """A second raster on the same grid, with bands, type and nodata of its own."""
        if getattr(image, "ndim", 0) > 2 and not hasattr(image, "dims"):
            options.setdefault("channel_axis", self._options.get("channel_axis"))
        other = OperatorCall(image, options, plain_zero)
        self.join(other, role)
        return other

    def join(self, other: OperatorCall[Any], role: str) -> None:
        """Let this call's expressions use the nodes of another."""
        self.image.check_grid(other.image, role)
        self._inputs.update(other._inputs)
        self._chunks = self._chunks or other._chunks

    def area(self, spec: AreaLike, name: str = "area") -> int:
        """An area in pixels."""

        def pixel_area() -> float:
            self.pixel_size()  # refuses a raster that has none
            from bandmorph.io import metadata

            return metadata.pixel_area_metres(self.image.array)

        return parse_area(spec, name).pixels(pixel_area)

    def pixel_size(self) -> tuple[float, float]:
        """A pixel's height and width in metres."""
        if self.image.array is None:
            raise InputError(
                "A bare array has no pixel size in metres. Work in pixels, or give a DataArray "
                "with a CRS."
            )
        from bandmorph.io import metadata

        return metadata.pixel_size_metres(self.image.array)

    def footprint(self, spec: FootprintLike) -> Footprint:
        footprint = (
            as_footprint(spec) if self.image.array is None else as_footprint(spec, self.pixel_size)
        )
        self._footprint = self._footprint or footprint
        return footprint

    def valid_array(self) -> Pixels | None:
        """(*extra, y, x) booleans of the image's own kind, NumPy or Dask; None if all are valid."""
        if not can_be_invalid(self.node.marking, self.dtype):
            return None
        node = Mapped(pixelwise.valid_of, (self.node,), changes=(1, BOOLEAN))
        return self.compute(node)[..., 0, :, :]

    @functools.cached_property
    def order(self) -> Order:
        """The order, fitted to the image if it has to be. Ask for footprints first."""
        if not self._order.needs_fit:
            return self._order
        from bandmorph.pipeline.arrays.fitting import fit

        window = self._footprint.array if self._footprint else None
        return fit(self._order, self.image.pixels, self.valid_array(), footprint=window)

    @property
    def connectivity(self) -> int:
        if (connectivity := self._options.get("connectivity", 8)) not in (4, 8):
            raise InputError(f"connectivity is 4 or 8 neighbours; got {connectivity!r}.")
        return int(connectivity)

    @property
    def lattice(self) -> Lattice:
        connectivity, limit = self.connectivity, self._options.get("max_rounds")
        convergence = self._options.get("convergence", "seams")
        if convergence not in ("seams", "rounds"):
            raise InputError(f"convergence is 'seams' or 'rounds'; got {convergence!r}.")
        if limit is not None and not (
            convergence == "rounds" and isinstance(limit, int) and limit >= 1
        ):
            raise InputError(
                "max_rounds is a whole number above 0, and needs convergence='rounds'."
            )
        return Lattice(self.order, connectivity, Rounds(limit) if convergence == "rounds" else None)

    def recipe(self, *targets: Node) -> Recipe:
        return Recipe.of(targets, self._inputs, self.image.extra, self.image.shape)

    def chunks_of(self, recipe: Recipe) -> Sequence[Sequence[int]]:
        """The rows and columns of the chunks of a lazy recipe."""
        given = (getattr(each.array, "chunks", None) for each in recipe.inputs.values())
        return (self._chunks or next(filter(None, given)))[-2:]

    def _compute_all(self, *nodes: Node) -> Sequence[Pixels]:
        recipe = self.recipe(*nodes)
        if not recipe.is_lazy:
            from bandmorph.pipeline.staged import in_memory

            return in_memory.compute(recipe)
        from bandmorph.pipeline import lazy

        chunks, is_deferred = self.chunks_of(recipe), _deferring.get()
        return [
            lazy.as_dask(self.recipe(node), chunks, node.has_rounds and not is_deferred)
            for node in nodes
        ]

    def compute(self, node: Node) -> Pixels:
        """(*extra, band, y, x) pixels: lazy if any input is, else computed."""
        return self._compute_all(node)[0]

    def _staged_mask(self, node: Node) -> Node | None:
        """The validity that a global operator keeps with its tiles, if that is just a mask which
        an earlier operator made. Else the last pass would make that mask again, from the start."""
        marking = node.marking
        if marking is None or marking != self.node.marking or any(marking.nodata):
            return None
        if self.dtype.kind == "f" or len(marking.masks) != 1 or not marking.masks[0].sources:
            return None
        if not any(isinstance(n, GlobalOperator) for n in walk([node], self.node.__eq__)):
            return None
        return Mapped(pixelwise.valid_of, (node,), changes=(1, BOOLEAN))

    def result(
        self, node: Node, derived: Derived | None = None, valid: Node | None = None
    ) -> ImageT:
        """The image that `node` gives, of the same kind as the input.

        `valid` is one boolean band, which takes the place of all the input's masks.
        """
        if valid is None and derived is None:
            valid = self._staged_mask(node)
        arrays, step = self._compute_all(node, *filter(None, [valid])), calling.get()
        if step is not None and self.image.array is not None:
            step = {**step, "order": self.order.to_dict()}
        if self._chunks is None:  # only a mask can have been lazy
            arrays = list(map(np.asarray, arrays))
        pixels, *flags = arrays
        result = self.image.wrap(pixels, step, derived)
        if flags or (derived and not derived.keep_masks):
            result = self.image.with_valid(result, flags[0] if flags else None)
        if derived is None and self._options.get("nodata", FROM_METADATA) is not FROM_METADATA:
            result = self.image.with_nodata(result, self.nodata)
        if not isinstance(pixels, np.ndarray) and not (flags and self.image.array is None):
            from bandmorph.pipeline import lazy

            lazy.remember(pixels, self.image.alias(result))
        return result

    @property
    def label_type(self) -> np.dtype:
        return np.dtype(np.uint32 if math.prod(self.image.shape) < 2**32 else np.uint64)

    def labels(self, node: Node) -> ImageT:
        """A label raster. Its 0 stands for invalid pixels too, so it has no mask."""
        return self.result(node, Derived(0, ["label"], keep_masks=False, keep_variables=False))
