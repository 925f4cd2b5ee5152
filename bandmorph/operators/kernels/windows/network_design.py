"""Designs the networks of comparisons that select one rank of a window.

Each column of the window is sorted, and columns are merged in pairs (Batcher 1968). Windows
side by side ask for the same comparisons, only shifted, so each is made once for a whole row.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

UNUSED = -1

# A row of values, and how many columns along it this window looks.
Value = tuple[int, int]


class Network(NamedTuple):
    """Comparisons between places: first the input rows, then `wires` for what is between."""

    steps: np.ndarray  # rows of (low place, high place, place of a, shift, place of b, shift)
    results: np.ndarray  # rows of (place, shift)
    wires: int


class _Designer:
    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.made: dict[tuple[Value, Value], int] = {}  # a comparison makes rows n and n + 1

    def compare(self, a: Value, b: Value) -> list[Value]:
        shift = min(a[1], b[1])
        pair = (a[0], a[1] - shift), (b[0], b[1] - shift)
        low = self.made.setdefault(pair, self.inputs + 2 * len(self.made))
        return [(low, shift), (low + 1, shift)]

    def merge(self, a: list[Value], b: list[Value]) -> list[Value]:
        if not a or not b:
            return a + b
        if len(a) == len(b) == 1:
            return self.compare(a[0], b[0])
        even, odd = self.merge(a[::2], b[::2]), self.merge(a[1::2], b[1::2])
        pairs = [self.compare(*pair) for pair in zip(odd, even[1:], strict=False)]
        rest = odd[len(pairs) :] + even[1 + len(pairs) :]
        return [even[0], *(value for pair in pairs for value in pair), *rest]

    def merge_all(self, lists: Sequence[list[Value]]) -> list[Value]:
        if len(lists) == 1:
            return lists[0]
        half = (len(lists) + 1) // 2
        return self.merge(self.merge_all(lists[:half]), self.merge_all(lists[half:]))

    def sort(self, values: Iterable[Value]) -> list[Value]:
        return self.merge_all([[value] for value in values])


@functools.lru_cache(maxsize=64)
def design(pixels: tuple[Value, ...], ranks: range) -> Network:
    """A network for these `ranks` of a window, given as (input row, column) from 0."""
    designer = _Designer(1 + max(row for row, _ in pixels))
    columns = [
        designer.sort(pixel for pixel in pixels if pixel[1] == column)
        for column in sorted({column for _, column in pixels})
    ]
    return _pruned(designer, designer.merge_all(columns), ranks)


def design_sort(count: int) -> Network:
    """A network that sorts the input rows."""
    designer = _Designer(count)
    return _pruned(designer, designer.sort([(row, 0) for row in range(count)]), range(count))


def design_median(side: int) -> Network:
    """For 3 or 5 sorted columns, whose values are the input rows in turn.

    Once the rows are sorted too, the median lies on the middle diagonal or, of 5, just beside it.
    """
    designer = _Designer(side * side)
    rows = [designer.sort([(side * x + y, 0) for x in range(side)]) for y in range(side)]

    def diagonal(total: int) -> list[Value]:
        return [rows[y][total - y] for y in range(side) if 0 <= total - y < side]

    def greatest(values: list[Value]) -> Value:
        return functools.reduce(lambda a, b: designer.compare(a, b)[1], values)

    if side == 3:
        last = [greatest([(3 * x, 0) for x in range(3)]), *diagonal(2)[1:]]
    else:
        last = [greatest(diagonal(3)), designer.sort(diagonal(4))[2], designer.sort(diagonal(5))[0]]
    return _pruned(designer, designer.sort(last), range(1, 2))


def _pruned(designer: _Designer, ordered: list[Value], ranks: range) -> Network:
    """Backwards, keep only what the results need, and give a row a wire while it lives."""
    inputs = designer.inputs
    place = {row: row for row in range(inputs)}
    free: list[int] = []
    steps, wires = [], 0

    def claim(value: Value) -> Value:
        nonlocal wires
        if value[0] not in place:
            wires += not free
            place[value[0]] = free.pop() if free else inputs + wires - 1
        return place[value[0]], value[1]

    results = np.array([claim(ordered[rank]) for rank in ranks])
    for (a, b), low in reversed(designer.made.items()):
        targets = [place.get(row, UNUSED) for row in (low, low + 1)]
        if targets != [UNUSED, UNUSED]:
            free += [target for target in targets if target != UNUSED]
            steps.append((*targets, *claim(a), *claim(b)))
    return Network(np.array(steps[::-1], np.int64), results, wires)
