"""Cuts an expression into stages, each one pass over the tiles.

All the window steps between two connected filters fuse into one stage, whose halo is the sum
of their reaches.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from bandmorph.operators.expression import Connected, Input, Node, walk
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window


@dataclass(frozen=True)
class Stage:
    """Computes `targets` from `leaves`, which are inputs or the targets of earlier stages.

    Every stage but the last `drafts` connected filters, on tiles that overlap by a pixel.
    """

    targets: tuple[Node, ...]
    leaves: tuple[Node, ...]
    halo: tuple[int, int]
    drafts: bool
    has_connected: bool

    @property
    def needs(self) -> list[Node]:
        """The nodes to evaluate on each tile."""
        if not self.drafts:
            return list(self.targets)
        return [source for target in self.targets for source in target.sources]

    def window(self, grid: TileGrid, tile: Tile) -> Window:
        """What a tile reads."""
        return grid.window(tile, self.halo, shared=self.drafts)


def _stage(targets: Sequence[Node], drafts: bool, leaf_types: tuple[type, ...]) -> Stage:
    needs = Stage(tuple(targets), (), (0, 0), drafts, False).needs
    nodes = walk(needs, lambda node: isinstance(node, leaf_types))
    halos: dict[Node, tuple[int, int]] = {}
    for node in nodes:
        behind = [(0, 0)] if isinstance(node, leaf_types) else map(halos.__getitem__, node.sources)
        rows, columns = map(max, zip(*behind, strict=True))
        halos[node] = rows + node.reach[0], columns + node.reach[1]
    rows, columns = map(max, zip(*halos.values(), strict=True))
    leaves = tuple(node for node in nodes if isinstance(node, leaf_types))
    has_connected = drafts or any(isinstance(node, Connected) for node in set(nodes) - set(leaves))
    return Stage(tuple(targets), leaves, (rows, columns), drafts, has_connected)


def split(targets: Sequence[Node], one_tile: bool) -> list[Stage]:
    """Connected filters that do not wait on each other share a stage, and so a read."""
    if one_tile:
        return [_stage(targets, False, (Input,))]
    depths: dict[Node, int] = {}
    waves: dict[int, list[Node]] = {}
    for node in walk(targets):
        depths[node] = max((depths[source] for source in node.sources), default=0)
        if isinstance(node, Connected):
            depths[node] += 1
            waves.setdefault(depths[node], []).append(node)
    groups = [(waves[depth], True) for depth in sorted(waves)] + [(list(targets), False)]
    return [_stage(nodes, drafts, (Input, Connected)) for nodes, drafts in groups]
