"""Cuts an expression into stages, each one pass over the tiles.

All the window steps between two global operators fuse into one stage, whose halo is the sum
of their reaches.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from bandmorph.operators.connected.protocol import GlobalOperator, wants_rounds
from bandmorph.operators.expression import Input, Node, walk
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Tiles, Window


@dataclass(frozen=True)
class Stage:
    """Computes `needs` on each tile from `leaves`, which are inputs or earlier stages' operators.

    Every stage but the last drafts global `operators`, and needs their sources.
    """

    operators: tuple[GlobalOperator, ...]
    needs: tuple[Node, ...]
    leaves: tuple[Node, ...]
    halo: tuple[int, int]
    is_global: bool  # it drafts, or runs a global operator on a scene of one tile

    @property
    def targets(self) -> tuple[Node, ...]:
        return self.operators or self.needs

    @property
    def labels(self) -> list[str]:
        return sorted({node.label for node in self.operators})

    @property
    def overlap(self) -> int:
        return max((node.overlap for node in self.operators), default=0)

    def window(self, grid: TileGrid, tile: Tile) -> Window:
        """What a tile reads."""
        return grid.window(tile, self.halo, self.overlap)


def _stage(
    operators: Sequence[GlobalOperator], targets: Sequence[Node], leaf_types: tuple[type, ...]
) -> Stage:
    needs = (*targets, *(source for node in operators for source in node.sources))
    nodes = walk(needs, lambda node: isinstance(node, leaf_types))
    halos: dict[Node, tuple[int, int]] = {}
    for node in nodes:
        behind = [(0, 0)] if isinstance(node, leaf_types) else map(halos.__getitem__, node.sources)
        rows, columns = map(max, zip(*behind, strict=True))
        halos[node] = rows + node.reach[0], columns + node.reach[1]
    rows, columns = map(max, zip(*halos.values(), strict=True))
    leaves = tuple(node for node in nodes if isinstance(node, leaf_types))
    is_global = any(isinstance(n, GlobalOperator) for n in {*operators, *nodes} - set(leaves))
    return Stage(tuple(operators), needs, leaves, (rows, columns), is_global)


def split(targets: Sequence[Node], one_tile: bool, to_root: bool = False) -> list[Stage]:
    """Global operators that do not wait on each other share a stage, and so a read.

    With `to_root`, the targets are wanted for their seams, so even one tile drafts them.
    """
    if one_tile and to_root:
        operators = [node for node in targets if isinstance(node, GlobalOperator)]
        return [_stage(operators, (), (Input,)), _stage((), targets, (GlobalOperator,))]
    if one_tile:
        return [_stage((), targets, (Input,))]
    depths: dict[Node, int] = {}
    waves: dict[int, list[GlobalOperator]] = {}
    for node in walk(targets):
        depths[node] = max((depths[source] for source in node.sources), default=0)
        if isinstance(node, GlobalOperator):
            depths[node] += 1
            waves.setdefault(depths[node], []).append(node)
    leaf_types = Input, GlobalOperator
    drafting = [_stage(waves[depth], (), leaf_types) for depth in sorted(waves)]
    return [*drafting, _stage((), targets, leaf_types)]


def staged_bytes(node: Node) -> int:
    """The scratch space of a global operator, for each pixel."""
    return (node.held_bytes + 1) * (3 if wants_rounds(node) else 1)


def tiles_to_run(stages: Sequence[Stage], grid: TileGrid, wanted: Tiles) -> list[Tiles]:
    """For each stage, the tiles that the `wanted` ones of the last need: all of their slices."""
    slices = () if len(wanted) == len(grid) else sorted({tile[:-2] for tile in wanted})
    return [grid.of_slices(slices) if slices else grid] * (len(stages) - 1) + [wanted]
