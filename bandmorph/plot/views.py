"""As much of an image as a panel can show, and where it lies on the map."""

import contextlib
import functools
import numbers
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from rasterio.transform import Affine

from bandmorph.api.declaration import Validity
from bandmorph.api.writing import write
from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.metadata.bands import bands_of
from bandmorph.io.metadata.grid import Grid
from bandmorph.io.raster import Selection
from bandmorph.io.reading import read
from bandmorph.measures.layers import Layer, layers_of, scene_of
from bandmorph.operators.connected.protocol import GlobalOperator
from bandmorph.operators.expression import walk
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.arrays.calls import FROM_METADATA
from bandmorph.pipeline.arrays.images import Image
from bandmorph.pipeline.runtime.runners import Threads, current_runner, scheduler_in_a_task
from bandmorph.pipeline.tiles.grid import Window

# A lazy reconstruction holds all its tiles at once, so a larger one goes through a file.
LARGEST_HELD = 256 << 20
_LEAST_SIDE = 240


class Thumbnail(NamedTuple):
    pixels: np.ndarray  # (band, y, x)
    valid: np.ndarray  # (y, x)


def whole_number(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number above 0; got {value!r}.")
    return int(value)


class Frame:
    """What the panels of one picture share: the bands, area and detail, and what is invalid."""

    def __init__(
        self, bands: Selection, bounds: Sequence[float] | None, pixels: int, options: Validity
    ) -> None:
        self.bands, self.bounds = bands, None if bounds is None else _checked_bounds(bounds)
        self.pixels, self.options = whole_number("pixels", pixels), options

    @property
    def side(self) -> int:
        """The longer side of a panel, in pixels of the screen."""
        return max(self.pixels, _LEAST_SIDE)

    @property
    def labelled_options(self) -> Validity:
        """The options for a `View.array`, whose axes have names."""
        return {**self.options, "channel_axis": None}


def _checked_bounds(bounds: Sequence[float]) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        edges = np.array(bounds, float)
        if edges.shape == (4,) and np.isfinite(edges).all():
            return edges
    raise InputError(f"bounds are four numbers: left, bottom, right and top; got {bounds!r}.")


class View:
    """An image in a frame. One cell of the picture stands for `step` × `step` of its pixels.

    `like` is the view of the image that this one was made from.
    """

    def __init__(self, image: ArrayLike, frame: Frame, like: "View | None" = None) -> None:
        self._image, self.frame = image, frame
        labelled, options = hasattr(image, "dims"), frame.options.copy()
        if labelled or (like is not None and (getattr(image, "ndim", 0) or np.ndim(image)) == 2):
            options["channel_axis"] = None
        self.array = Image(image, options.get("channel_axis")).template()
        # A difference has other values, so the nodata that was given is not its own.
        self.is_derived = like is not None and self.array.dtype != like.array.dtype
        self._options = options | {"nodata": FROM_METADATA} if self.is_derived else options
        self.scene = scene_of(image, self._options)
        self.bands, self.is_lazy = bands_of(self.array), self.array.chunks is not None
        self.transform, self.crs = metadata.transform_of(self.array), metadata.crs_of(self.array)
        if like is not None and self.array.shape[-2:] != like.array.shape[-2:]:
            raise InputError(
                f"The images have {like.array.shape[-2:]} and {self.array.shape[-2:]} rows and "
                "columns. Give the same area of both."
            )
        if like is not None and not self._lies_on(like):
            raise InputError("The images lie on different grids. Resample one onto the other.")
        self.window: Window = self._window() if like is None else like.window
        self.step = -(-max(self.window.shape) // frame.pixels)
        self.cells = tuple(-(-side // self.step) for side in self.window.shape)

    def _lies_on(self, other: "View") -> bool:
        grids = [Grid(view.scene.image.shape, view.transform) for view in (self, other)]
        return any(grid.transform is None for grid in grids) or grids[0].matches(grids[1])

    @functools.cached_property
    def steps(self) -> list[dict[str, Any]]:
        """The operators that made the image, as far as it records them."""
        recorded = provenance.record_of(self.array.attrs)["steps"]
        return [step for step in recorded if isinstance(step, dict)]

    @property
    def to_map(self) -> Affine:
        """From column and row to the coordinates of the axes."""
        return self.transform or Affine.identity()

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The left, bottom, right and top of the window, in the coordinates of the axes."""
        top, bottom, left, right = self.window
        xs, ys = np.transpose([self.to_map @ (x, y) for x in (left, right) for y in (top, bottom)])
        return xs.min(), ys.min(), xs.max(), ys.max()

    def _window(self) -> Window:
        height, width = self.array.shape[-2:]
        whole = Window(0, height, 0, width)
        if self.frame.bounds is None:
            return whole
        xs, ys = self.frame.bounds.reshape(2, 2).T
        corners = np.array([~self.to_map @ (x, y) for x in xs for y in ys])
        left, top = np.floor(corners.min(axis=0) + 1e-6).clip(0, 1e15).astype(int).tolist()
        right, bottom = np.ceil(corners.max(axis=0) - 1e-6).clip(0, 1e15).astype(int).tolist()
        window = whole.overlap(Window(top, bottom, left, right))
        if min(window.shape) < 1:
            edges = (f"{edge:.10g}" for edge in Grid((height, width), self.to_map).bounds or ())
            raise InputError(
                f"The bounds miss the image, which covers ({', '.join(edges)}). "
                "Give left, bottom, right and top in those coordinates."
            )
        return window

    @contextlib.contextmanager
    def opened(self) -> Iterator["View"]:
        """This view, whose image can be read again and again in bounded memory while it is open."""
        is_global = any(isinstance(node, GlobalOperator) for node in walk([self.scene.node]))
        is_local = not self.is_lazy or isinstance(current_runner(), Threads)
        if not (is_global and is_local and self.array.nbytes > LARGEST_HELD):
            yield self  # a cluster spills by itself, and may not see the temporary folder
            return
        with tempfile.TemporaryDirectory(prefix="bandmorph-plot-") as folder:
            write(self.array, f"{folder}/staged.zarr")
            self.scene = scene_of(read(f"{folder}/staged.zarr"), self._options)
            yield self

    def compute(self, *arrays: da.Array) -> tuple[np.ndarray, ...]:
        """Compute arrays, keeping pixels that are in this process off the user's cluster."""
        return dask.compute(*arrays, scheduler=scheduler_in_a_task() if self.is_lazy else "threads")

    def sample(self, bands: Sequence[int]) -> Thumbnail:
        """The first pixel of each cell."""
        (layer,) = layers_of(self.scene)[0]
        rows, columns = (slice(s.start, s.stop, self.step) for s in self.window.slices)
        pixels = da.stack([layer.pixels[band, rows, columns] for band in bands])
        return Thumbnail(*self.compute(pixels, layer.valid[0, rows, columns]))

    def regions(self, band: int) -> Thumbnail:
        """As `sample`, of labels or a mask, but a region that it would miss takes an empty cell."""
        (layer,) = layers_of(self.scene)[0]
        pixels = layer.pixels[band : band + 1]
        rows, columns = (slice(s.start, s.stop, self.step) for s in self.window.slices)
        numbers = pixels * layer.valid
        known = layer.valid | (pixels == 0) if metadata.is_labels(self.array) else layer.valid
        first, valid, (highest,) = self.compute(
            numbers[0, rows, columns],
            known[0, rows, columns],
            self._by_cell(numbers, np.maximum, numbers.dtype),
        )
        around = np.lib.stride_tricks.sliding_window_view(np.pad(first, 1), (3, 3))
        missed = (first == 0) & (highest != 0) & (around != highest[..., None, None]).all((2, 3))
        return Thumbnail(np.where(missed, highest, first)[None], valid | missed)

    def paired(self, after: "View") -> tuple[Layer, ...]:
        """Both images whole, with one type and one grid of blocks."""
        self.is_lazy |= after.is_lazy
        return layers_of(self.scene, after.scene)[0]

    def sums(self, planes: da.Array) -> np.ndarray:
        """The sum over each cell of lazy (plane, y, x) values that cover the whole image."""
        return self.compute(self._by_cell(planes, np.add, np.float64))[0]

    def _by_cell(self, planes: da.Array, join: np.ufunc, dtype: DTypeLike) -> da.Array:
        side = self.step * max(1, 1024 // self.step)
        planes = planes[:, *self.window.slices].rechunk((-1, side, side), method="tasks")
        cells = [tuple(-(-size // self.step) for size in sizes) for sizes in planes.chunks[1:]]
        return planes.map_blocks(
            functools.partial(_join_cells, join, self.step, dtype),
            chunks=(planes.chunks[0], *cells),
            meta=np.empty((0, 0, 0), dtype),
        )


def _join_cells(join: np.ufunc, step: int, dtype: DTypeLike, block: np.ndarray) -> np.ndarray:
    for axis in (2, 1):
        block = join.reduceat(block, np.arange(0, block.shape[axis], step), axis, dtype)
    return block
