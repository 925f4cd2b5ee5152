"""What the engine asks of a global operator: one whose result at a pixel can depend on any other.

Each tile is drafted alone, and leaves a seam. Seams are reduced on the way up a tree and solved on
the way down. The solution gives each tile a small patch, which finishes it when it is next read.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeGuard

import numpy as np

from bandmorph.operators.expression import Marking, Node

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block
    from bandmorph.operators.codec import Codec

# What one step hands to another. The engine stores it, and only the operator reads it.
Record = Sequence[np.ndarray]


class Place(NamedTuple):
    """A tile, or a rectangle of tiles, in its scene. Pixels are numbered in raster order."""

    top: int
    left: int
    shape: tuple[int, int]
    scene: tuple[int, int]

    @classmethod
    def alone(cls, shape: tuple[int, int]) -> Place:
        return cls(0, 0, shape, shape)

    def numbers(self, rows: np.ndarray, columns: np.ndarray, band: int = 0) -> np.ndarray:
        """The numbers of pixels that are given from this corner. Each band has its own."""
        height, width = self.scene
        return (band * height + self.top + rows) * width + self.left + columns

    def positions(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of numbered pixels, from this corner."""
        height, width = self.scene
        rows = numbers // width
        return rows - rows // height * height - self.top, numbers - rows * width - self.left

    def shares(self, numbers: np.ndarray) -> np.ndarray:
        """Which numbered pixels this rectangle, with an overlap of one, shares with another."""
        (rows, columns), (height, width) = self.positions(numbers), self.shape
        inside = (rows >= 0) & (rows <= height) & (columns >= 0) & (columns <= width)
        on_edge = (rows == (0 if self.top else height)) | (rows == height)
        on_edge |= (columns == (0 if self.left else width)) | (columns == width)
        return inside & on_edge & (numbers >= 0)

    def shared_pixels(self, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Those that it `shares`, numbered in a block of this shape, and in the scene."""
        height, width = shape
        across, down = np.arange(width), np.arange(height) * width
        ring = np.concatenate([across, down, down + width - 1, across + down[-1]])
        numbers = self.numbers(*np.divmod(ring, width))
        is_shared = self.shares(numbers)
        return ring[is_shared], numbers[is_shared]


class Draft(NamedTuple):
    """What a tile gives by itself."""

    block: Block | None  # the result so far, without the overlap
    seam: Record  # all that the rest of the scene needs to know of the tile
    notes: Record = ()  # all that its own patch needs


class GlobalOperator(Node, ABC):
    """A node that needs the whole scene: a frozen dataclass, whose `spectrum` is its result's.

    One that gives a figure and no image ends at the seam of the root, and needs no later step.
    """

    overlap: ClassVar[int] = 0  # rows below and columns to the right that a draft also sees
    best_side: ClassVar[int | None] = None  # of a tile in memory, if few large ones are not best
    square_side: ClassVar[int] = 0  # if set, its tiles are squares of this times a power of two
    # Its drafts are final, and its patches are for the next operator, in `Block.patches`.
    hands_on_patches: ClassVar[bool] = False
    # Finishing twice does no harm, so its drafts need not be copied first.
    finishes_in_place: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """A word for the names of its tasks."""
        return type(self).__name__.lower()

    @property
    def codec(self) -> Codec | None:
        """The form in which drafts are stored and finished; None for pixels."""
        return None

    @functools.cached_property
    def marking(self) -> Marking | None:
        return None

    @property
    @abstractmethod
    def working_bytes(self) -> int:
        """The memory that `draft` needs for each pixel."""

    @property
    def record_bytes(self) -> int:
        """The most that a draft's notes, or its patch, hold for each pixel."""
        return 0

    def joining_memory(self, border: int, pixels: int) -> int:
        """The bytes to reduce or solve the seams of parts with so many pixels, on shared borders
        and in all."""
        return (128 + 6 * self.held_bytes) * border

    @abstractmethod
    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        """Run on one tile. There is a block for each of `sources`."""

    @abstractmethod
    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        """The seam of a rectangle, from those of its parts in raster order."""

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        """The solution for a rectangle's parts, given that for its parent's, if it has one."""
        raise NotImplementedError

    def patch(self, notes: Record, solution: Record) -> Record:
        """What `finish` needs. Empty arrays say that the draft is final."""
        raise NotImplementedError

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        """Make final, in place, the part of a draft that starts at this row and column."""
        raise NotImplementedError

    def whole(self, blocks: Sequence[Block]) -> Block:
        """The result of a scene that is one tile."""
        from bandmorph.operators.blocks import Block

        place = Place.alone(blocks[0].shape)
        block, seam, notes = self.draft(blocks, place)
        assert block is not None
        planes = block.planes(self.codec).copy()
        self.finish(planes, self.patch(notes, self.solve([seam], None, place)), 0, 0)
        return Block(planes, block.valid, self.codec)


class Rounds(NamedTuple):
    """Converge across tiles by exchanging borders, at most `limit` times."""

    limit: int | None


class State(NamedTuple):
    """A tile between rounds, with its overlap."""

    planes: np.ndarray  # the result so far
    context: np.ndarray  # what else `advance` needs
    valid: np.ndarray | None = None


class Iterative(GlobalOperator):
    """A global operator whose values only ever move one way, so that rounds can replace seams."""

    rounds: Rounds | None

    @abstractmethod
    def start(self, blocks: Sequence[Block]) -> State:
        """Run on one tile, as if it were the scene."""

    @abstractmethod
    def advance(self, state: State) -> State:
        """Run again, after some of the planes took their neighbours' values."""

    @abstractmethod
    def beats(self, offered: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Where a neighbour's planes have moved further than a tile's own."""


def wants_rounds(node: Node) -> TypeGuard[Iterative]:
    return isinstance(node, Iterative) and node.rounds is not None
