"""What one tile's window tells of the tiles that will read the same storage blocks after it.

Tiles on the grid of the blocks share only their halos. After a crop they lie off that grid, and
four share each block. Tiles mostly come row by row; a wrong guess only decodes a block again.
"""

from typing import NamedTuple

from bandmorph.io.sources.base import length, overlap

Window = tuple[slice, slice]


def _ends(span: slice, depth: int) -> list[slice]:
    if 2 * depth >= length(span):
        return [span]
    return [slice(span.start, span.start + depth), slice(span.stop - depth, span.stop)]


class Cut(NamedTuple):
    """A window along one axis."""

    span: slice
    block: int
    parts: list[int]  # how far it reaches into each block that it does not hold whole

    @classmethod
    def of(cls, span: slice, block: int, blocks: list[slice]) -> "Cut":
        ends = [(overlap(each, span), each) for each in (blocks[0], blocks[-1])]
        return cls(span, block, [length(part) for part, whole in ends if part != whole])

    @property
    def is_off_grid(self) -> bool:
        return 4 * max(self.parts, default=0) > self.block

    def halos(self, block: slice) -> list[slice]:
        return _ends(block, max(self.parts)) if self.parts and not self.is_off_grid else []

    def rest(self, block: slice) -> list[slice]:
        """What a tile off the grid leaves of a block to the next, if that is the lesser part."""
        depth = -self.span.start % self.block
        is_thin = self.is_off_grid and 0 < 2 * depth <= self.block
        return [overlap(block, slice(block.stop - depth, block.stop))] if is_thin else []

    def is_last_in(self, block: slice) -> bool:
        return self.span.stop >= block.stop and (self.span.start > block.start or not self.parts)


class Visit(NamedTuple):
    down: Cut
    across: Cut

    @property
    def parts(self) -> list[int]:
        return self.down.parts + self.across.parts

    @property
    def _is_off_grid(self) -> bool:
        """A tile that is smaller than a block cuts it deeply wherever it lies."""
        is_small = all(length(cut.span) < cut.block for cut in self)
        return not is_small and any(cut.is_off_grid for cut in self)

    def is_last_in(self, rows: slice, cols: slice) -> bool:
        return self._is_off_grid and self.down.is_last_in(rows) and self.across.is_last_in(cols)

    def edges(self, rows: slice, cols: slice) -> list[Window]:
        """The parts of a block that are worth keeping for longer than the whole."""
        if self._is_off_grid:  # The next tile of this row comes soon enough to find the whole.
            down, across = self.down.halos(rows) + self.down.rest(rows), self.across.halos(cols)
        elif 4 * (depth := min(self.parts)) > max(length(rows), length(cols)):
            return []
        elif 4 * depth > min(length(rows), length(cols)):
            return [(rows, cols)]
        else:
            down, across = _ends(rows, depth), _ends(cols, depth)
        return [(each, cols) for each in down] + [(rows, each) for each in across]
