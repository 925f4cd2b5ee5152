"""Convergence by rounds: tiles exchange borders, and run again while theirs rises."""

import logging
from collections.abc import Callable, Iterable

import numpy as np

from bandmorph.errors import ConvergenceError
from bandmorph.operators.connected.protocol import Iterative, State
from bandmorph.pipeline.tiles.grid import Tile, TileGrid
from bandmorph.pipeline.tiles.tile_work import StoredTile, work_on

log = logging.getLogger("bandmorph.rounds")

# For each neighbour, the planes of the pixels that two tiles share.
Borders = dict[Tile, np.ndarray]
History = list[list[Tile]]  # the tiles that ran in each round


def _shared(node: Iterative, grid: TileGrid, tile: Tile, other: Tile) -> tuple[slice, slice]:
    window = grid.window(tile, overlap=node.overlap)
    return window.overlap(grid.window(other, overlap=node.overlap)).within(window)


def turn(
    node: Iterative, grid: TileGrid, tile: Tile, offers: Borders, state: State
) -> tuple[State, Borders]:
    """One tile's part in a round: its new state, and what it offers in turn."""
    if offers:
        planes = state.planes.copy()
        for other, offered in offers.items():
            held = planes[:, *_shared(node, grid, tile, other)]
            np.copyto(held, offered, where=node.beats(offered, held))
        with work_on(grid, tile).running():
            state = node.advance(state._replace(planes=planes))
    return state, {
        other: state.planes[:, *_shared(node, grid, tile, other)].copy()
        for other in grid.neighbours(tile)
    }


def finished(grid: TileGrid, tile: Tile, state: State) -> StoredTile:
    own = grid.window(tile)
    part = slice(None), *own.within(own)
    return StoredTile(own, state.planes[part], None if state.valid is None else state.valid[part])


def converge(
    node: Iterative,
    tiles: Iterable[Tile],
    run: Callable[[dict[Tile, Borders]], Iterable[tuple[Tile, Borders]]],
) -> History:
    """Have `run` give each rising tile its `turn`, until none rises."""
    latest: dict[Tile, Borders] = {}
    history: History = []
    offers: dict[Tile, Borders] = {tile: {} for tile in tiles}
    limit = node.rounds.limit if node.rounds else None
    while offers:
        if limit is not None and len(history) >= limit:
            raise ConvergenceError(
                f"Reconstruction had not converged after {limit} rounds: {len(offers)} tiles were "
                "still changing. Raise max_rounds, or use convergence='seams'."
            )
        latest.update(run(offers))
        history.append(sorted(offers))
        log.info("round %d: %d of %d tiles changed", len(history), len(offers), len(latest))
        offers = {}
        for tile in history[-1]:
            for other, offered in latest[tile].items():
                if node.beats(offered, latest[other][tile]).any():
                    offers.setdefault(other, {})[tile] = offered
    return history
