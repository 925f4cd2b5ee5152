"""What a task does with one tile, or one node of the seam tree, wherever the data comes from."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected import flooded, seams
from bandmorph.operators.connected.propagation import Place
from bandmorph.operators.evaluation import evaluate
from bandmorph.operators.expression import Connected, Node
from bandmorph.operators.kernels.codes.pointwise import scatter
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window
from bandmorph.pipeline.tiles.stages import Stage

Fetch = Callable[[Node, Window], Block]


class Piece(NamedTuple):
    """A stored tile: pixels, or the codes of a connected filter and the patch that ends them."""

    window: Window
    data: np.ndarray
    valid: np.ndarray | None = None
    patch: seams.Patch | None = None


def assemble(node: Node, window: Window, pieces: Sequence[Piece]) -> Block:
    """A window of `node`, from the tiles that it touches."""
    codec = flooded.codec_of(node) if isinstance(node, Connected) else None
    first = pieces[0]
    if len(pieces) == 1 and (first.patch is None or not len(first.patch.pixels)):
        return Block(first.data, first.valid, codec).crop(*window.within(first.window))
    data = np.empty((len(first.data), *window.shape), first.data.dtype)
    layers = max(0 if piece.valid is None else len(piece.valid) for piece in pieces)
    valid = np.ones((layers, *window.shape), bool) if layers else None
    for piece in pieces:
        part = window.overlap(piece.window)
        here, (rows, columns) = part.within(window), part.within(piece.window)
        data[:, *here] = piece.data[:, rows, columns]
        if valid is not None and piece.valid is not None:
            valid[:, *here] = piece.valid[:, rows, columns]
        if piece.patch is not None:
            scatter(data[:, *here], *piece.patch, rows.start, columns.start)
    return Block(data, valid, codec)


def evaluate_tile(stage: Stage, grid: TileGrid, tile: Tile, fetch: Fetch) -> Iterator[Block]:
    """Each of the stage's needs on one tile, without its halo."""
    window = stage.window(grid, tile)
    inner = grid.window(tile, shared=stage.drafts).within(window)
    blocks = evaluate(
        stage.needs, stage.leaves, lambda leaf: fetch(leaf, window), stage.has_connected
    )
    return (block.crop(*inner) for block in blocks)


def sources_of_targets(
    stage: Stage, grid: TileGrid, tile: Tile, fetch: Fetch
) -> Iterator[tuple[Connected, Block, Block]]:
    """Each connected filter of a stage, with its source and its seed on one tile."""
    blocks = evaluate_tile(stage, grid, tile, fetch)
    for node in stage.targets:
        assert isinstance(node, Connected)
        sources = [next(blocks) for _ in node.sources]
        yield node, sources[0], sources[-1]


def draft_tile(
    node: Connected, source: Block, seed: Block, grid: TileGrid, tile: Tile
) -> tuple[Piece, seams.Seam, seams.Basins]:
    own = grid.window(tile)
    height, width = grid.whole.shape
    place = Place(
        own.top * width + own.left, width, height * width, own.shape, own.top > 0, own.left > 0
    )
    block, seam, basins = flooded.draft(node, source, seed, place)
    assert seam is not None and basins is not None
    return Piece(own, block.codes(flooded.codec_of(node)), block.valid), seam, basins


def join_seams(node: Connected, level: TileGrid, tile: Tile, parts: list[seams.Seam]) -> seams.Seam:
    """On the way up the tree: the children's seams, reduced to their common outer border."""
    return flooded.graph_of(node, parts).reduce(lambda pixels: level.is_shared(tile, pixels))


def solve_seams(
    node: Connected,
    level: TileGrid,
    tile: Tile,
    parts: list[seams.Seam],
    outer: seams.Values | None,
) -> seams.Values:
    """On the way down: the final values on the children's borders, from those on the outer one."""
    if outer is not None:
        mine = np.flatnonzero(level.is_shared(tile, outer.vertices))
        parts = [*parts, seams.from_source(outer.vertices[mine], outer.codes.take(mine, axis=1))]
    return flooded.graph_of(node, parts).solve()
