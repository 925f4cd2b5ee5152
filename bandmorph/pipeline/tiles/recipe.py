"""A recipe: an expression, and the arrays that its inputs stand for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.expression import Input, Node
from bandmorph.pipeline.tiles.grid import Tile, Window


class Feed(NamedTuple):
    """The pixels of an input: (*extra, band, y, x), or one (y, x) or (band, y, x) for all."""

    array: Any  # NumPy or Dask
    source: Any = None  # reads any window of the array straight from its files

    @classmethod
    def of(cls, array: Any) -> tuple[Input, "Feed"]:
        bands, dtype = array.shape[-3] if array.ndim > 2 else 1, array.dtype.newbyteorder("=")
        if isinstance(array, np.ndarray):
            return Input(f"array-{id(array)}", bands, dtype), cls(array)
        if hasattr(array, "expr"):
            raise InputError(
                "Dask's array expressions are not supported. Set its option array.query-planning "
                "(DASK_ARRAY__QUERY_PLANNING) to False before Dask is imported."
            )
        from bandmorph.io.sources.base import source_of

        return Input(array.name, bands, dtype), cls(array, source_of(array))

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.array, np.ndarray)

    @property
    def reader(self) -> Any:
        """What `read` takes; None if only Dask can give the pixels."""
        return self.source if self.is_lazy else self.array


def as_planes(pixels: np.ndarray) -> np.ndarray:
    """(band, y, x) in the machine's byte order, with unbroken rows."""
    pixels = np.asarray(pixels).reshape(-1, *pixels.shape[-2:]) if pixels.ndim != 3 else pixels
    if pixels.dtype.isnative and pixels.strides[2] == pixels.itemsize and pixels.flags.aligned:
        return np.asarray(pixels)
    return np.array(pixels, pixels.dtype.newbyteorder("="), order="C")


def read(reader: Any, tile: Tile, window: Window) -> np.ndarray:
    index = tile[:-2] if len(reader.shape) > 3 else ()
    if isinstance(reader, np.ndarray):
        return as_planes(reader[index][..., window.slices[0], window.slices[1]])
    return as_planes(reader.read(index, *window.slices))


@dataclass(frozen=True)
class Recipe:
    node: Node
    feeds: dict[Node, Feed]
    extra: tuple[int, ...]
    shape: tuple[int, int]

    @property
    def is_lazy(self) -> bool:
        return any(feed.is_lazy for feed in self.feeds.values())

    @property
    def result_shape(self) -> tuple[int, ...]:
        return (*self.extra, self.node.spectrum[0], *self.shape)
