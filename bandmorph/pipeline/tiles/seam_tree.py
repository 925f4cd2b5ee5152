"""The tasks by which tiles agree through their seams. The lazy graph and the driver both run them.

Tasks hand each other records, in slots that are named here. Where those lie is the runner's affair.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal, NamedTuple

from bandmorph.operators.connected.protocol import GlobalOperator, Place, Record
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, parent


class Slot(NamedTuple):
    """A record of one operator. Seams and values have the depth in the tree before their tile.

    "drafts" and "patches" start with the runner's own reference to the draft's planes.
    """

    kind: Literal["drafts", "seams", "values", "patches"]
    place: tuple[int, ...]


class SeamStep(NamedTuple):
    """Fills a slot with `function` of the records in others."""

    writes: Slot
    function: Callable[..., Record]
    reads: list[Slot]


class Branch(NamedTuple):
    """A visit to one node of the tree, on the way up or down."""

    action: Literal["reduce", "solve"]
    depth: int
    tile: Tile


def visits(
    grid: TileGrid, slices: Iterable[tuple[int, ...]], solve: bool = True
) -> list[list[Branch]]:
    """The visits to the trees of some slices, in waves that each wait for the one before.

    Without `solve` they end with the seam of the root.
    """
    depths, indices = range(1, len(grid.tree)), list(slices)
    up = [("reduce", depth) for depth in (depths[:-1] if solve else depths)]
    down = [("solve", depth) for depth in reversed(depths) if solve]
    return [
        [Branch(action, depth, tile) for tile in grid.tree[depth].of_slices(indices)]  # type: ignore[arg-type]
        for action, depth in up + down
    ]


def visit_count(grid: TileGrid) -> int:
    """How many `visits` all slices take: two for each node above the tiles, but one for a root."""
    return 2 * sum(map(len, grid.tree[1:])) - len(grid.tree[-1])


def steps(node: GlobalOperator, grid: TileGrid, branch: Branch) -> list[SeamStep]:
    """What a visit does: its own step, and just above the tiles a patch for each of them."""
    action, depth, tile = branch
    level = grid.tree[depth]
    place, children = (
        level.place(tile),
        grid.tree[depth - 1].covering(tile[:-2], level.window(tile)),
    )
    seams = [Slot("seams", (depth - 1, *child)) for child in children]
    if action == "reduce":
        return [SeamStep(Slot("seams", (depth, *tile)), partial(_reduce, node, place), seams)]
    outer = [] if level is grid.tree[-1] else [Slot("values", (depth + 1, *parent(tile)))]
    values, patch = Slot("values", (depth, *tile)), partial(_patch, node)
    return [SeamStep(values, partial(_solve, node, place, len(seams)), seams + outer)] + [
        SeamStep(Slot("patches", child), patch, [Slot("drafts", child), values])
        for child in (children if depth == 1 else ())
    ]


def _reduce(node: GlobalOperator, place: Place, *seams: Record) -> Record:
    return node.reduce(seams, place)


def _solve(node: GlobalOperator, place: Place, parts: int, *records: Record) -> Record:
    return node.solve(records[:parts], records[parts] if records[parts:] else None, place)


def _patch(node: GlobalOperator, drafted: Record, solution: Record) -> Record:
    reference, *notes = drafted
    return [reference, *node.patch(notes, solution)]
