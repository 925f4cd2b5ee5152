"""Where the last stage of a run leaves its tiles: in an array, in a file, or in scratch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bandmorph.io.output.sink import Sink
from bandmorph.io.storage import seals
from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.blocks import Block
from bandmorph.pipeline.staged.finishing import Finish
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window


class Output(ABC):
    @abstractmethod
    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        """Store a tile, which has a block for each target."""

    def holds(self, tile: Tile, window: Window) -> bool:
        """Whether an earlier run finished this tile."""
        return False


@dataclass(frozen=True)
class ArrayOutput(Output):
    arrays: list[np.ndarray]  # one for each target

    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        for array, block in zip(self.arrays, blocks, strict=True):
            block.write_pixels(array[tile[:-2]][:, *window.slices])


@dataclass(frozen=True)
class FileOutput(Output):
    """`masks` name the targets after the first."""

    sink: Sink
    masks: tuple[str, ...]
    finish: Finish

    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        result, *masks = blocks
        named = {name: mask.pixels[0] for name, mask in zip(self.masks, masks, strict=True)}
        self.sink.write(tile[:-2], window.top, window.left, *self.finish(result.pixels, named))

    def holds(self, tile: Tile, window: Window) -> bool:
        return self.sink.holds(tile[:-2], window.top, window.left)


@dataclass(frozen=True)
class ScratchImage:
    """Pixels in scratch, with a file and a seal for each tile. It reads as a source does."""

    scratch: Scratch
    name: str
    grid: TileGrid
    bands: int
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.grid.extra, self.bands, *self.grid.whole.shape)

    def write(self, tile: Tile, pixels: np.ndarray) -> int:
        """Returns the checksum of the tile's file."""
        seal = self.scratch.write_tile(self.name, tile, pixels, pixels.shape[1:])
        self.scratch.save(self.name, tile, [seal])
        return seals.of_whole(seal)

    def holds(self, tile: Tile) -> bool:
        record = self.scratch.find(self.name, tile)
        return record is not None and self.scratch.is_intact(self.name, tile, *record)

    def read(self, index: tuple[int, ...], rows: slice, cols: slice) -> np.ndarray:
        window = Window(rows.start, rows.stop, cols.start, cols.stop)
        out = np.empty((self.bands, *window.shape), self.dtype)
        for tile in self.grid.covering(index, window):
            own = self.grid.window(tile)
            part = window.overlap(own)
            (seal,) = self.scratch.load(self.name, tile)
            layout = (self.bands, *own.shape), self.dtype
            stored = self.scratch.read_tile(self.name, tile, layout, seal, part.within(own))
            out[:, *part.within(window)] = stored[:, *part.within(own)]
        return out

    def chunk(self, index: tuple[int, ...], window: Window) -> np.ndarray:
        """A window, as a chunk of a Dask array."""
        return self.read(index, *window.slices)[(None,) * len(index)]


@dataclass(frozen=True)
class ScratchOutput(Output):
    images: tuple[ScratchImage, ...]  # one for each target

    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        for image, block in zip(self.images, blocks, strict=True):
            image.write(tile, block.pixels)

    def holds(self, tile: Tile, window: Window) -> bool:
        return all(image.holds(tile) for image in self.images)
