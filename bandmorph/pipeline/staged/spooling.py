"""Stages an input that only Dask can compute, so that tiles can read their halos from scratch."""

import functools
from collections.abc import Iterable

import dask.array as da
import numpy as np

from bandmorph._malloc import return_freed_memory
from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.expression import Node, digest
from bandmorph.pipeline import graphs
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Runner
from bandmorph.pipeline.staged.outputs import ScratchImage
from bandmorph.pipeline.tiles.grid import Area, Tile, TileGrid
from bandmorph.pipeline.tiles.recipe import Pixels, computed_planes

_CHUNKS_PER_THREAD = 4  # a task's operands and result, and what waits for the next


def _edges(tiles: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[int, ...]:
    """Where an axis is cut for Dask: at the edges of tiles, unless large chunks straddle them.

    Dask would hold the rest of such chunks until the next row, across the whole scene.
    """
    is_large = 2 * max(np.diff(chunks)) >= tiles[1]
    return tuple(dict.fromkeys(chunks)) if is_large and not set(tiles) <= set(chunks) else tiles


def _write(
    image: ScratchImage, chunks: TileGrid, tiles: TileGrid, at: tuple[int, ...], block: np.ndarray
) -> list[tuple[Tile, int | None]]:
    """Write a chunk in pieces. Gives their tiles, with the checksum of each that is whole."""
    chunk = (*at[:-3], *at[-2:])
    window, pixels, written = chunks.window(chunk), computed_planes(block, image.dtype), []
    for piece in image.grid.covering(chunk[:-2], window):
        own = image.grid.window(piece)
        (tile,), part = tiles.covering(chunk[:-2], own), pixels[:, *own.within(window)]
        checksum = image.write(piece, part)
        if part.shape[1:] != image.scratch.tile:
            checksum = image.scratch.checksum_of(part)
        written.append((tile, checksum if own == tiles.window(tile) else None))
    return written


def _checksum(shared: tuple[ScratchImage, TileGrid], tile: Tile) -> int:
    image, tiles = shared
    return image.scratch.checksum_of(image.read(tile[:-2], *tiles.window(tile).slices))


class Spool:
    """The chunks of an array that cover some `areas`, or all, on their way to scratch."""

    def __init__(
        self, node: Node, given: Pixels, grid: TileGrid, areas: Iterable[Area] | None
    ) -> None:
        self._node = node
        self._tiles = tiles = grid.with_extra(given.shape[:-3])
        chunks = (*given.shape[:-2], *tiles.chunks)
        array = given if isinstance(given, da.Array) else da.from_array(given, chunks, name=False)
        own = TileGrid.of_chunks(tiles.extra, array.chunks)
        self._chunks = TileGrid(
            tiles.extra, _edges(tiles.rows, own.rows), _edges(tiles.columns, own.columns)
        )
        whole = (*(1 for _ in tiles.extra), *array.shape[-3:-2])
        self.array = graphs.settled(array.rechunk((*whole, *self._chunks.chunks)))
        self._pieces = tiles.cut_by(self._chunks)
        wanted = tiles.touching(areas)  # whole tiles, so that each has a checksum
        self._wanted = set(wanted)
        covering = self._chunks.touching(None if areas is None else map(tiles.area, wanted))
        self.blocks = [(*at[:-2], *(0,) * (array.ndim > 2), *at[-2:]) for at in covering]

    @property
    def tiles(self) -> int:
        return len(self._wanted)

    @property
    def thread_bytes(self) -> int:
        """An estimate: Dask's tasks do not say what they need."""
        return _CHUNKS_PER_THREAD * graphs.largest_chunk(self.array)

    def fill(
        self, scratch: Scratch, runner: Runner, progress: Progress, staged: graphs.Graph
    ) -> tuple[ScratchImage, str]:
        """The array in scratch, and a digest of its pixels. `staged` tasks read results."""
        image = ScratchImage(scratch, self._node.token, self._pieces, *self._node.spectrum)
        scratch.create_records(image.name)
        checksums: dict[Tile, int | None] = {}

        def note(written: list[tuple[Tile, int | None]]) -> None:
            for tile, checksum in written:
                if tile in self._wanted:
                    progress.advance(tile not in checksums, resumable=False)
                    checksums[tile] = checksum

        write = functools.partial(_write, image, self._chunks, self._tiles)
        name = progress.task_name("stage")
        if staged:  # Dask's chunks can be larger than the tiles that our passes freed
            return_freed_memory()
        graphs.for_each_block(name, write, [self.array], runner, note, self.blocks, staged)
        pieced = [tile for tile, checksum in checksums.items() if checksum is None]
        checksums.update(runner.run(_checksum, (image, self._tiles), pieced, "check"))
        table = np.zeros((*self._tiles.extra, 1, *self._tiles.counts), np.int64)
        for tile, checksum in checksums.items():
            table[*tile[:-2], 0, *tile[-2:]] = checksum or 0
        return image, digest(table.tolist())
