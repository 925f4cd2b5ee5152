"""The memory of the tasks of a pass, added up from what operators, orders and sources state."""

import dataclasses
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from bandmorph.io.output.sink import LARGEST_COG_BLOCK
from bandmorph.operators.connected.protocol import GlobalOperator
from bandmorph.operators.expression import Marked, Node, code_bytes, walk
from bandmorph.operators.needs import Shape
from bandmorph.operators.orders import Order
from bandmorph.pipeline.tiles.grid import TileGrid
from bandmorph.pipeline.tiles.recipe import Recipe
from bandmorph.pipeline.tiles.stages import Stage


class _Blocks:
    """Counts the bytes of the blocks that are alive. Each keeps every form that was asked of it."""

    def __init__(self, shape: Shape, uses: Counter[Node]) -> None:
        self._shape, self._pixels, self._uses = shape, math.prod(shape), uses
        self._forms: dict[Node, dict[Order | None, int]] = defaultdict(dict)
        self.held = self.peak = 0

    def work(self, size: int) -> None:
        self.peak = max(self.peak, self.held + size)

    def make(self, node: Node, form: Order | None, size: int) -> None:
        forms = self._forms[_owner(node)]
        forms[form] = forms.get(form, 0) + size * self._pixels
        self.held += size * self._pixels

    def convert(self, node: Node, form: Order | None) -> None:
        forms = self._forms[_owner(node)]
        for step in dict.fromkeys([None, form] if form not in forms else []):  # through pixels
            if step not in forms:
                order = step or next(filter(None, forms))
                self.make(node, step, code_bytes(step, node.spectrum) if step else node.pixel_bytes)
                self.work(order.codec(*node.spectrum).working_memory(self._shape))

    def release(self, node: Node) -> None:
        self._uses[owner := _owner(node)] -= 1
        if self._uses[owner] <= 0:
            self.held -= sum(self._forms.pop(owner, {}).values())


def _owner(node: Node) -> Node:
    """Marking an image copies none of its pixels."""
    while isinstance(node, Marked):
        node = node.source
    return node


def _validity_bytes(node: Node) -> int:
    return node.spectrum[0] if node.marking and node.marking.rule == "each" else 1


def _fetching(recipe: Recipe, leaf: Node, tile: Shape, window: Shape) -> int:
    """What reading a leaf takes besides its block: storage blocks, or a staged tile and patch."""
    if isinstance(leaf, GlobalOperator):
        return (leaf.held_bytes + _validity_bytes(leaf) + 2 * leaf.record_bytes) * math.prod(tile)
    source = recipe.inputs[leaf].source
    return source.reading_bytes(window) if source else 2 * leaf.pixel_bytes * math.prod(tile)


def tile_bytes(recipe: Recipe, stage: Stage, tile: Shape) -> int:
    """The most that a thread holds while it takes one tile through a stage."""
    sides = zip(recipe.shape, tile, stage.halo, strict=True)
    rows, columns = (min(whole, side + 2 * halo + stage.overlap) for whole, side, halo in sides)
    window, drafted = (rows, columns), (min(rows, tile[0] + 1), min(columns, tile[1] + 1))
    leaves, operators = set(stage.leaves), set(stage.operators)
    nodes = walk(stage.targets, leaves.__contains__)
    read = (source for node in nodes if node not in leaves for source in node.sources)
    blocks = _Blocks(window, Counter(map(_owner, itertools.chain(read, stage.targets))))
    earlier = 0  # a draft and its sources last until the next is made
    for node in nodes:
        sources = () if node in leaves else node.sources
        for source in sources:
            blocks.convert(source, node.coded_by)
        own = 0 if isinstance(node, Marked) else node.held_bytes
        blocks.make(node, node.coded_by, own + _validity_bytes(node))
        if node in leaves:
            blocks.work(earlier + _fetching(recipe, node, tile, window))
        else:
            blocks.work(earlier + node.working_memory(drafted if node in operators else window))
        for source in sources:
            blocks.release(source)
        if isinstance(node, GlobalOperator) and node in operators:
            blocks.release(node)
            earlier = (4 * node.held_bytes + node.record_bytes) * math.prod(window)
    if not operators:
        for node in stage.targets:
            blocks.convert(node, None)
        result = stage.targets[0]  # is filled, tallied and compressed on its way out
        row_of_blocks = 2 * result.pixel_bytes * min(tile[0], LARGEST_COG_BLOCK) * tile[1]
        copies = (2 * result.pixel_bytes + result.spectrum[0] + 16) * math.prod(tile)
        blocks.work(copies + row_of_blocks)
    return blocks.peak


def assembly_bytes(recipe: Recipe, tile: Shape) -> int:
    """The last task of a COG holds a block for each overview that tiles share, and encodes one."""
    block = math.prod(min(side, LARGEST_COG_BLOCK) for side in tile)
    shared = (max(recipe.shape) // min(tile)).bit_length()
    return (shared + 4) * block * recipe.node.pixel_bytes


def visit_bytes(stage: Stage, grid: TileGrid) -> Iterator[tuple[int, int]]:
    """For each level of the seam tree, its visits and the most that one holds."""
    for parts, level in itertools.pairwise(grid.tree if stage.operators else ()):
        height, width = level.rows[1], level.columns[1]
        down, across = -(-height // parts.rows[1]), -(-width // parts.columns[1])
        # Each part has two sides along an axis, and those on the scene's edge are not shared.
        border = 2 * width * (down - (level.counts[0] == 1))
        border += 2 * height * (across - (level.counts[1] == 1))
        yield len(level), max(n.joining_memory(border, height * width) for n in stage.operators)


def fitting_bytes(recipe: Recipe) -> int:
    """The most that fitting one of the recipe's orders took."""
    values = (
        getattr(node, field.name)
        for node in walk(recipe.targets)
        for field in dataclasses.fields(node)
    )
    parts = (part for value in values for part in (value if type(value) is tuple else (value,)))
    return max((part._fit_bytes for part in parts if isinstance(part, Order)), default=0)
