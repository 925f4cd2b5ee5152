"""Where the last stage of a run leaves its tiles: in an array, in a file, or in scratch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bandmorph.io.output.sink import Sink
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
    array: np.ndarray

    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        (block,) = blocks
        block.write_pixels(self.array[tile[:-2]][:, *window.slices])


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
    """Pixels in scratch, with a file for each tile of `grid`. It reads as a source does."""

    scratch: Scratch
    name: str
    grid: TileGrid
    bands: int
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.grid.extra, self.bands, *self.grid.whole.shape)

    def write(self, tile: Tile, pixels: np.ndarray) -> int:
        return self.scratch.write_tile(self.name, tile, pixels, pixels.shape[1:])

    def read(self, index: tuple[int, ...], rows: slice, cols: slice) -> np.ndarray:
        window = Window(rows.start, rows.stop, cols.start, cols.stop)
        out = np.empty((self.bands, *window.shape), self.dtype)
        for tile in self.grid.covering(index, window):
            own = self.grid.window(tile)
            part = window.overlap(own)
            stored = self.scratch.read_tile(self.name, tile, (self.bands, *own.shape), self.dtype)
            out[:, *part.within(window)] = stored[:, *part.within(own)]
        return out

    def chunk(self, index: tuple[int, ...], window: Window) -> np.ndarray:
        """A window, as a chunk of a Dask array."""
        return self.read(index, *window.slices)[(None,) * len(index)]


@dataclass(frozen=True)
class ScratchOutput(Output):
    """An image for each target, and for each tile a record of their checksums."""

    images: tuple[ScratchImage, ...]
    records: str

    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        pairs = zip(self.images, blocks, strict=True)
        checksums = np.array([image.write(tile, block.pixels) for image, block in pairs])
        self.images[0].scratch.save(self.records, tile, [checksums])

    def holds(self, tile: Tile, window: Window) -> bool:
        scratch = self.images[0].scratch
        found = scratch.find(self.records, tile)
        return found is not None and found[0].tolist() == [
            scratch.tile_checksum(image.name, tile) for image in self.images
        ]
