"""Convergence by rounds: tiles exchange borders, and run again while theirs rises."""

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bandmorph.errors import ConvergenceError
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected import flooded
from bandmorph.operators.expression import Connected, Reconstruction
from bandmorph.operators.kernels.codes.pointwise import less
from bandmorph.pipeline.tiles.grid import Tile, TileGrid
from bandmorph.pipeline.tiles.tile_work import Piece

log = logging.getLogger("bandmorph.rounds")

# For each neighbour, codes on the pixels that two tiles share.
Borders = dict[Tile, np.ndarray]


class State(NamedTuple):
    """A tile between rounds, with the row and column that it shares."""

    codes: np.ndarray
    mask: np.ndarray
    valid: np.ndarray | None


def _shared(grid: TileGrid, tile: Tile, other: Tile) -> tuple[slice, slice]:
    window = grid.window(tile, shared=1)
    return window.overlap(grid.window(other, shared=1)).within(window)


def _beats(node: Connected, offered: np.ndarray, held: np.ndarray) -> np.ndarray:
    codec = flooded.codec_of(node)
    low, high = (offered, held) if node.dual else (held, offered)
    return low < high if codec.separate else less(low, high, codec.mixed)


def start(node: Connected, mask: Block, seed: Block) -> State:
    codec = flooded.codec_of(node)
    block = flooded.draft(node, mask, seed, None).block
    return State(block.codes(codec), mask.codes(codec), mask.valid)


def advance(node: Connected, grid: TileGrid, tile: Tile, state: State, offers: Borders) -> State:
    codec, seed = flooded.codec_of(node), state.codes.copy()
    for other, offered in offers.items():
        held = seed[:, *_shared(grid, tile, other)]
        np.copyto(held, offered, where=_beats(node, offered, held))
    return start(node, Block(state.mask, state.valid, codec), Block(seed, None, codec))


def borders(grid: TileGrid, tile: Tile, state: State) -> Borders:
    return {
        other: state.codes[:, *_shared(grid, tile, other)].copy() for other in grid.neighbours(tile)
    }


def finish(grid: TileGrid, tile: Tile, state: State) -> Piece:
    own = grid.window(tile)
    part = slice(None), *own.within(own)
    return Piece(own, state.codes[part], None if state.valid is None else state.valid[part])


def converge(
    node: Reconstruction,
    first: dict[Tile, Borders],
    run: Callable[[dict[Tile, Borders]], Iterable[tuple[Tile, Borders]]],
) -> list[list[Tile]]:
    """Call `run` with what each rising tile is offered, until none rises.

    `first` holds the borders after round 1. Returns the tiles that ran in each round.
    """
    latest, history = dict(first), [list(first)]
    limit = node.rounds.limit if node.rounds else None
    while True:
        log.info("round %d: %d of %d tiles changed", len(history), len(history[-1]), len(first))
        offers: dict[Tile, Borders] = {}
        for tile in history[-1]:
            for other, offered in latest[tile].items():
                if _beats(node, offered, latest[other][tile]).any():
                    offers.setdefault(other, {})[tile] = offered
        if not offers:
            return history
        if limit is not None and len(history) >= limit:
            raise ConvergenceError(
                f"Reconstruction had not converged after {limit} rounds: {len(offers)} tiles were "
                "still changing. Raise max_rounds, or use convergence='seams'."
            )
        latest.update(run(offers))
        history.append(sorted(offers))
