"""A recipe: expressions, and the arrays that their inputs stand for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.expression import Input, Node, digest, origins_of, replaced
from bandmorph.pipeline.tiles.grid import Tile, Window

if TYPE_CHECKING:
    import dask.array as da

    from bandmorph.io.sources.base import Source

Pixels: TypeAlias = "np.ndarray | da.Array"
_ROWS_HASHED_AT_ONCE = 256


class Reader(Protocol):
    """Reads any window of an image: from its files, or from scratch."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, index: tuple[int, ...], rows: slice, cols: slice) -> np.ndarray: ...


class InputArray(NamedTuple):
    """The pixels of an input: (*extra, band, y, x), or one (y, x) or (band, y, x) for all."""

    array: Pixels
    source: Source | None = None  # reads any window of a Dask array straight from its files
    is_copy: bool = False  # of a NumPy array, which nobody can change any more
    plane: Pixels | None = None  # the (y, x) array, if `array` is that with a band axis added

    @classmethod
    def of(cls, array: Pixels, copy: bool = False) -> tuple[Input, InputArray]:
        """A NumPy array is known by its address, or with `copy` by its pixels."""
        bands, dtype = array.shape[-3] if array.ndim > 2 else 1, array.dtype.newbyteorder("=")
        if isinstance(array, np.ndarray):
            name = content_digest(array) if copy else id(array)
            return Input(f"array-{name}", bands, dtype), cls(
                array.copy() if copy else array, None, copy
            )
        from bandmorph.io.sources.base import source_of

        return Input(array.name, bands, dtype), cls(array, source_of(array))

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.array, np.ndarray)

    @property
    def reader(self) -> Reader | np.ndarray | None:
        """What `read` takes; None if only Dask can give the pixels."""
        return self.array if isinstance(self.array, np.ndarray) else self.source


def content_digest(array: np.ndarray) -> str:
    import xxhash

    checksum = xxhash.xxh3_128()
    for index in np.ndindex(array.shape[:-2]):
        for top in range(0, array.shape[-2], _ROWS_HASHED_AT_ONCE):
            rows = array[index][top : top + _ROWS_HASHED_AT_ONCE]
            checksum.update(np.ascontiguousarray(rows).view(np.uint8).data)
    return digest(array.shape, array.dtype.str, checksum.hexdigest())


def as_planes(pixels: np.ndarray) -> np.ndarray:
    """(band, y, x) in the machine's byte order, with unbroken rows."""
    pixels = np.asarray(pixels).reshape(-1, *pixels.shape[-2:]) if pixels.ndim != 3 else pixels
    if pixels.dtype.isnative and pixels.strides[2] == pixels.itemsize and pixels.flags.aligned:
        return np.asarray(pixels)
    return np.array(pixels, pixels.dtype.newbyteorder("="), order="C")


def computed_planes(chunk: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The planes of a chunk that Dask computed, whose type may not be the declared one."""
    if not np.can_cast(chunk.dtype, dtype):
        raise InputError(
            f"A Dask array of {dtype} gave a chunk of {chunk.dtype}, so some step states the "
            f'wrong type. Put .astype("{chunk.dtype}") after it.'
        )
    return as_planes(np.asarray(chunk, dtype))


def read(reader: Reader | np.ndarray, tile: Tile, window: Window) -> np.ndarray:
    index = tile[:-2] if len(reader.shape) > 3 else ()
    if isinstance(reader, np.ndarray):
        return as_planes(reader[index][..., window.slices[0], window.slices[1]])
    return as_planes(reader.read(index, *window.slices))


@dataclass(frozen=True)
class Recipe:
    """Images on one grid. The first target is the result, and any others go with it."""

    targets: tuple[Node, ...]
    inputs: dict[Node, InputArray]
    extra: tuple[int, ...]
    shape: tuple[int, int]

    @classmethod
    def of(
        cls,
        targets: tuple[Node, ...],
        known: Mapping[Node, InputArray],
        extra: tuple[int, ...],
        shape: tuple[int, int],
    ) -> Recipe:
        """With just those of the `known` inputs that the targets need, as they first need them."""
        return cls(targets, {n: known[n] for n in origins_of(targets) if n in known}, extra, shape)

    @classmethod
    def together(cls, recipes: Sequence[Recipe]) -> Recipe:
        """Recipes on one grid as one."""
        targets = tuple(dict.fromkeys(recipe.node for recipe in recipes))
        known = {node: given for recipe in recipes for node, given in recipe.inputs.items()}
        return cls.of(targets, known, recipes[0].extra, recipes[0].shape)

    @property
    def node(self) -> Node:
        return self.targets[0]

    @property
    def is_lazy(self) -> bool:
        return any(given.is_lazy for given in self.inputs.values())

    @property
    def result_shape(self) -> tuple[int, ...]:
        return (*self.extra, self.node.spectrum[0], *self.shape)

    @property
    def square_side(self) -> int:
        """If not 0, its tiles must be squares of this times a power of two."""
        return max(node.largest_square for node in self.targets)

    def allowed(self, tile: tuple[int, int]) -> tuple[int, int]:
        """This tile shape, or else the next smaller that the operators allow, if there is one."""
        cuts = [side for side, whole in zip(tile, self.shape, strict=True) if side < whole]
        if not (cuts and self.square_side):
            return tile
        side = self.square_side << max(min(cuts) // self.square_side, 1).bit_length() - 1
        return side, side

    def for_later(self) -> Recipe:
        """The same on copies of its NumPy inputs, so that its pixels and its name stay."""
        copies = {
            node: InputArray.of(given.array, copy=True)
            for node, given in self.inputs.items()
            if not (given.is_lazy or given.is_copy)
        }
        if not copies:
            return self
        targets = replaced(self.targets, {old: new for old, (new, _) in copies.items()})
        return Recipe.of(
            tuple(targets), self.inputs | dict(copies.values()), self.extra, self.shape
        )
