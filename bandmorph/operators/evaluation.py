"""Evaluates an expression on one block."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import GlobalOperator
from bandmorph.operators.expression import Extremum, Mapped, Marked, Node, Part, Rank, walk
from bandmorph.operators.local import windows
from bandmorph.operators.validity import can_be_invalid, find_valid


def _apply(node: Node, blocks: list[Block], compact: bool, alone: bool) -> Block:
    first, last = blocks[0], blocks[-1]
    match node:
        case Marked(by=marking):
            if not can_be_invalid(marking, first.dtype):
                return first.with_valid(None)
            masks = [mask.pixels for mask in blocks[1:]]
            return first.with_valid(find_valid(first.pixels, marking, masks))
        case Extremum():
            fallback = last if node.fallback is not None else None
            codec = first.codec(node.order, compact)
            return windows.extremum(first, codec, node.footprint, node.high, fallback, alone)
        case Rank():
            codec = first.codec(node.order, compact)
            return windows.rank(first, codec, node.footprint, node.quantile)
        case Mapped():
            pixels = node.function(*blocks, *node.arguments)
            valid = first.valid
            if valid is not None and len(valid) not in (1, len(pixels)):
                valid = np.logical_or.reduce(valid, keepdims=True)
            return Block(pixels, valid)
        case Part():
            return Block(node.of(first.pixels))
        case GlobalOperator():
            return node.whole(blocks)
    raise TypeError(f"cannot evaluate {type(node).__name__}")


def evaluate(
    targets: Sequence[Node], leaves: Sequence[Node], fetch: Callable[[Node], Block], compact: bool
) -> Iterator[Block]:
    """Yield each target in turn, keeping a block only while something still needs it.

    `compact` says that global operators follow, so that windows use their form of the code.
    """
    is_leaf = set(leaves).__contains__
    uses = Counter(targets)
    nodes = walk(targets, is_leaf)
    alone = not compact and sum(isinstance(node, Extremum | Rank) for node in nodes) == 1
    for node in nodes:
        uses.update(() if is_leaf(node) else node.sources)
    held: dict[Node, Block] = {}

    def use(node: Node) -> Block:
        uses[node] -= 1
        return held[node] if uses[node] else held.pop(node)

    for target in targets:
        for node in walk([target], lambda node: is_leaf(node) or node in held):
            if node not in held:
                held[node] = (
                    fetch(node)
                    if is_leaf(node)
                    else _apply(node, list(map(use, node.sources)), compact, alone)
                )
        yield use(target)
