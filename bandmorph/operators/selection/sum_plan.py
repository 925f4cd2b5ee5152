"""Plan the additions that turn pair costs into each sample's sum in each window that holds it.

Seen from a sample, those windows are shifted copies of one shape, and share most partial sums:
a 5×5 window takes 40 costs and 154 additions a pixel, not 300 and 600. Nothing is ever
subtracted, so a large cost outside a window cannot spoil the sum inside it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bandmorph.operators.kernels.selection.shortlist import START, STRIDE, TOTAL
from bandmorph.operators.selection.sections import LANES, LONGEST_STRIP, Geometry

Box = tuple[int, int, int, int]  # top, bottom, left, right; the ends are excluded

_MOST_ENTRIES = 1 << 22
_LONGEST_BATCH = 1024
_NODE_BYTES = 450  # of Python objects, while the additions are planned


@dataclass(frozen=True, eq=False)
class SumPlan:
    """Where the costs and partial sums of one strip of samples lie in a table."""

    segments: np.ndarray  # the costs to fill in; see `kernels.selection.pair_costs`
    nodes: np.ndarray  # address, and 1 for a cost or 0 for a partial sum
    steps: np.ndarray  # the nodes of a sum and of its two terms
    roots: np.ndarray  # for each place in the window, the node of the whole sum
    starts: range  # the first position of each strip
    length: int  # samples in a strip
    batch: int  # samples summed at a time
    costs: int  # entries that the costs take, at the head of the table
    size: int


class _Additions:
    """Sums of costs over boxes of shifts, built outwards from the sample so that they repeat."""

    def __init__(self) -> None:
        self.count = 0
        self.boxes: dict[Box, int] = {}
        self.costs: list[tuple[int, int, int]] = []
        self.steps: list[tuple[int, int, int]] = []

    def add(self, left: int, right: int) -> int:
        self.steps.append((self.count, left, right))
        self.count += 1
        return self.count - 1

    def over(self, whole: Box) -> int:
        pending = [whole]
        while pending:
            box = pending.pop()
            if box in self.boxes:
                continue
            parts = _split(box)
            missing = [part for part in parts if part not in self.boxes]
            if missing:
                pending += [box, *missing]
            elif parts:
                self.boxes[box] = self.add(self.boxes[parts[0]], self.boxes[parts[1]])
            else:
                self.boxes[box] = self.count
                top, _, left, _ = box
                self.costs.append((self.count, top, left))
                self.count += 1
        return self.boxes[whole]


def _split(box: Box) -> list[Box]:
    top, bottom, left, right = box
    if bottom - top > 1:
        cut = _cut(top, bottom)
        return [(top, cut, left, right), (cut, bottom, left, right)]
    if right - left > 1:
        cut = _cut(left, right)
        return [(top, bottom, left, cut), (top, bottom, cut, right)]
    return []


def _cut(start: int, stop: int) -> int:
    """Cut at the sample if it is inside; otherwise peel off the outermost shift."""
    if start < 0 < stop:
        return 0
    return stop - 1 if start >= 0 else start + 1


def _boxes(window: np.ndarray) -> list[Box]:
    """Cover the window with its runs, stacking those that repeat from row to row."""
    open_ends: dict[tuple[int, int, int], int] = {}
    for row, line in enumerate(window):
        runs = np.flatnonzero(np.diff(line, prepend=False, append=False)).reshape(-1, 2)
        for left, right in runs.tolist():
            open_ends[row + 1, left, right] = open_ends.pop((row, left, right), row)
    return [(top, *rest) for rest, top in open_ends.items()]


@lru_cache(maxsize=8)
def _additions(cells: bytes, width: int) -> tuple[np.ndarray, ...]:
    window = np.frombuffer(cells, bool).reshape(-1, width)
    boxes, additions, roots = _boxes(window), _Additions(), []
    for row, column in np.argwhere(window).tolist():
        parts = [
            additions.over((top - row, bottom - row, left - column, right - column))
            for top, bottom, left, right in boxes
        ]
        total = parts[0]
        for part in parts[1:]:
            total = additions.add(total, part)
        roots.append(total)
    steps = np.array(additions.steps, np.int64).reshape(-1, 3)
    return np.array(additions.costs), steps, np.array(roots), _slots(additions.steps, roots)


def _slots(steps: list[tuple[int, int, int]], roots: list[int]) -> np.ndarray:
    """A slot for each step's sum. Reusing the one freed last keeps the sums in cache."""
    last_use = {node: number for number, step in enumerate(steps) for node in step[1:]}
    last_use |= dict.fromkeys(roots, len(steps))
    slot_of: dict[int, int] = {}
    free = list(range(len(steps)))[::-1]
    for number, (total, *terms) in enumerate(steps):
        slot_of[total] = free.pop()
        free += [slot_of[term] for term in terms if term in slot_of and last_use[term] == number]
    return np.array(list(slot_of.values()), np.int64)


def plan_sums(geometry: Geometry) -> SumPlan:
    """Plan strips as long as a fixed amount of memory allows."""
    costs, steps, roots, slots = _additions(geometry.window.tobytes(), geometry.window.shape[1])
    longest = min(max(_MOST_ENTRIES // len(costs), LANES), LONGEST_STRIP)
    strips = -(-geometry.area // longest)
    length = _whole_lanes(-(-geometry.area // strips))
    sums = int(slots.max(initial=0)) + 1
    batch = min(max(_MOST_ENTRIES // sums // 16, 1) * 16, _LONGEST_BATCH)

    # The cost at shift -d is that at +d, d positions earlier: one segment serves both.
    numbers, down, across = costs.T
    shifts = down * geometry.pitch + across
    shared = np.abs(shifts) < length
    distinct, segment_of = np.unique(np.where(shared, np.abs(shifts), shifts), return_inverse=True)
    lead = np.where(np.abs(distinct) < length, distinct, 0)
    spans = -(-(length + lead) // 16) * 16  # whole cache lines
    ends = np.cumsum(spans)
    starts = ends - spans
    segments = np.stack([starts, -lead, distinct - lead, spans], axis=1)

    nodes = np.zeros((len(costs) + len(steps), 2), np.int64)
    nodes[numbers, START] = starts[segment_of] + np.where(shifts > 0, lead[segment_of], 0)
    nodes[numbers, STRIDE] = 1
    first_sum = _whole_lanes(int(ends[-1]))
    nodes[steps[:, TOTAL], START] = first_sum + batch * slots
    size = first_sum + batch * sums
    firsts = range(geometry.margin, geometry.margin + geometry.area, length)
    return SumPlan(segments, nodes, steps, roots, firsts, length, batch, int(ends[-1]), size)


def most_bytes(geometry: Geometry, tables: int) -> int:
    """What `plan_sums` and so many float64 tables take, told without making the plan."""
    samples, boxes = int(geometry.window.sum()), len(_boxes(geometry.window))
    costs = max(min(4 * geometry.window.size, samples**2), 1)
    nodes, sums = 3 * costs + 4 * boxes * samples, samples + boxes * samples // 4 + 64
    length = min(max(_MOST_ENTRIES // costs, LANES), LONGEST_STRIP, geometry.area) + LANES
    entries = costs * length + min(max(_MOST_ENTRIES, 16 * sums), _LONGEST_BATCH * sums)
    return _NODE_BYTES * nodes + 8 * tables * entries


def _whole_lanes(count: int) -> int:
    return -(-count // LANES) * LANES
