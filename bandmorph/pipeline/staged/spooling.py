"""Stages an input that only Dask can compute, so that tiles can read their halos from scratch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.expression import Node, digest
from bandmorph.pipeline.tiles import tile_work
from bandmorph.pipeline.tiles.grid import TileGrid, Window
from bandmorph.pipeline.tiles.recipe import as_planes


@dataclass(frozen=True)
class Spooled:
    """Reads windows of a staged input, as a source does of a file."""

    node: Node
    shape: tuple[int, ...]
    scratch: Scratch

    @property
    def _grid(self) -> TileGrid:
        return TileGrid.regular(self.shape[:-3], self.shape[-2:], self.scratch.tile)

    def read(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        grid, window = self._grid, Window(rows.start, rows.stop, columns.start, columns.stop)
        pieces = [
            tile_work.Piece(
                grid.window(tile),
                self.scratch.read_tile(self.node.token, tile, *self.node.spectrum),
            )
            for tile in grid.covering(index, window)
        ]
        return tile_work.assemble(self.node, window, pieces).pixels

    def _write(self, block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        tile = (*block_id[:-3], *block_id[-2:])
        checksum = self.scratch.write_tile(self.node.token, tile, as_planes(block))
        return np.full((1,) * block.ndim, checksum)

    def fill(self, array: Any, scheduler: Any) -> str:
        """Write the array, and return a digest of its pixels."""
        import dask.array as da

        array = da.asarray(array)
        array = array[None] if array.ndim == 2 else array
        array = array.rechunk((*(1 for _ in self.shape[:-3]), -1, *self.scratch.tile))
        self.scratch.create_array(self.node.token, array.shape, self.node.spectrum[1])
        ones = tuple((1,) * count for count in array.numblocks)
        checksums = array.map_blocks(
            self._write, chunks=ones, meta=np.empty((0,) * array.ndim, int)
        )
        return digest(checksums.compute(scheduler=scheduler).tolist())
