"""What a task does with one tile, wherever the data comes from."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import (
    Draft,
    GlobalOperator,
    Record,
    State,
    wants_rounds,
)
from bandmorph.operators.evaluation import evaluate
from bandmorph.operators.expression import Input, Node
from bandmorph.operators.kernels.support.tuning import Work
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window
from bandmorph.pipeline.tiles.stages import Stage

Fetch = Callable[[Node, Window], Block]


class StoredTile(NamedTuple):
    """Pixels, or the draft of a global operator and the patch that finishes it."""

    window: Window
    planes: np.ndarray
    valid: np.ndarray | None = None
    patch: Record = ()

    @property
    def is_final(self) -> bool:
        return not any(part.size for part in self.patch)


def assemble(node: Node, window: Window, tiles: Iterable[StoredTile]) -> Block:
    """A window of `node`, from the tiles that it touches. It holds one of them at a time."""
    if not (isinstance(node, GlobalOperator) and node.hands_on_patches):
        return _assemble(node, window, tiles)
    patches = {}

    def without_patch(tile: StoredTile) -> StoredTile:
        patches[tile.window.top, tile.window.left] = tile.patch
        return tile._replace(patch=())

    block = _assemble(node, window, map(without_patch, tiles))
    block.patches = patches
    return block


def _finished_in_place(node: Node, tile: StoredTile, rows: slice, columns: slice) -> bool:
    if not (isinstance(node, GlobalOperator) and node.finishes_in_place):
        return False
    if tile.planes.flags.writeable:
        node.finish(tile.planes[:, rows, columns], tile.patch, rows.start, columns.start)
    return tile.planes.flags.writeable


def _assemble(node: Node, window: Window, tiles: Iterable[StoredTile]) -> Block:
    codec = node.codec if isinstance(node, GlobalOperator) else None
    planes, valid = None, None
    for tile in tiles:
        part = window.overlap(tile.window)
        here, (rows, columns) = part.within(window), part.within(tile.window)
        if part == window and (tile.is_final or _finished_in_place(node, tile, rows, columns)):
            return Block(tile.planes, tile.valid, codec).crop(rows, columns)
        if planes is None:
            planes = np.empty((len(tile.planes), *window.shape), tile.planes.dtype)
        planes[:, *here] = tile.planes[:, rows, columns]
        if tile.valid is not None:
            if valid is None:
                valid = np.ones((len(tile.valid), *window.shape), bool)
            elif len(valid) < len(tile.valid):
                valid = valid.repeat(len(tile.valid), axis=0)
            valid[:, *here] = tile.valid[:, rows, columns]
        if isinstance(node, GlobalOperator) and not tile.is_final:
            node.finish(planes[:, *here], tile.patch, rows.start, columns.start)
        del tile
    assert planes is not None
    return Block(planes, valid, codec)


def work_on(grid: TileGrid, tile: Tile, stores_codes: bool = True) -> Work:
    """A step on one tile, and the size of its job, by which kernels are chosen."""
    job_pixels = math.prod((*grid.extra, *grid.whole.shape))
    return Work(math.prod(grid.window(tile).shape), job_pixels, stores_codes)


def evaluate_tile(stage: Stage, grid: TileGrid, tile: Tile, fetch: Fetch) -> Iterator[Block]:
    """Each of the stage's needs on one tile, without its halo."""
    window = stage.window(grid, tile)
    inner = grid.window(tile, overlap=stage.overlap).within(window)
    blocks = evaluate(stage.needs, stage.leaves, lambda leaf: fetch(leaf, window), stage.is_global)
    is_alone = not stage.operators and all(isinstance(leaf, Input) for leaf in stage.leaves)
    work = work_on(grid, tile, stores_codes=not is_alone)
    # An operator's sources are all made first, so that a crop has the codes that the next one took.
    counts = [len(node.sources) for node in stage.operators] or [1] * len(stage.needs)
    made = (block for count in counts for block in [next(blocks) for _ in range(count)])
    return work.making(block.crop(*inner) for block in made)


def draft_tile(
    stage: Stage, grid: TileGrid, tile: Tile, fetch: Fetch, by_rounds: bool = True
) -> Iterator[tuple[GlobalOperator, Draft | State]]:
    """Each global operator of a stage, run on one tile. One that goes by rounds gives its state."""
    return work_on(grid, tile).making(_drafts(stage, grid, tile, fetch, by_rounds))


def _drafts(
    stage: Stage, grid: TileGrid, tile: Tile, fetch: Fetch, by_rounds: bool
) -> Iterator[tuple[GlobalOperator, Draft | State]]:
    blocks = evaluate_tile(stage, grid, tile, fetch)
    for node in stage.operators:
        seen = grid.window(tile, overlap=node.overlap)
        sources = [next(blocks).crop(*seen.within(seen)) for _ in node.sources]
        if by_rounds and wants_rounds(node):
            yield node, node.start(sources)
        else:
            yield node, node.draft(sources, grid.place(tile))
