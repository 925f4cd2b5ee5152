"""Find the sample of each window whose costs to all the others have the least sum.

Fast, rounded sums rule out only the samples that lose by more than rounding can explain.
Tie-breaks, which see nothing but the window, settle the rest. So no result depends on the section
that it fell in.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bandmorph.operators.kernels.selection.shortlist import close_calls, shortlist_strip, winners
from bandmorph.operators.kernels.support.planes import aligned_empty
from bandmorph.operators.selection.sections import Geometry, Section
from bandmorph.operators.selection.sum_plan import SumPlan, most_bytes, plan_sums

Fill = Callable[[np.ndarray, int, np.ndarray], None]

_MOST_TIE_BREAKS = 1 << 20


@dataclass(frozen=True, eq=False)
class Criterion:
    """How one filter scores the samples of one section."""

    fills: tuple[Fill, ...]  # each writes the costs of one sum; the score is the sums' product
    break_ties: Callable[[np.ndarray, np.ndarray], None]  # updates the leaders from close calls
    labels: np.ndarray  # samples with equal labels are interchangeable
    dtype: type = np.float64
    margin: float = 1e-9  # scores within this fraction of each other are too close to call,
    floor: float = 0.0  # as are scores within this amount,
    ceiling: float = 1e300  # and any two above this


def search_bytes(geometry: Geometry, tables: int) -> int:
    """What `LeastSum` holds. Each position has a bit for each sample of a window."""
    samples = int(geometry.window.sum())
    pairs = 16 * min(max(_MOST_TIE_BREAKS, samples), samples * geometry.height * geometry.width)
    return most_bytes(geometry, tables) + (samples // 8 + 32) * geometry.size + 2 * pairs


class LeastSum:
    """A chooser for `sections.select`, which keeps its plan and tables from section to section."""

    def __init__(self, criterion_of: Callable[[Section], Criterion]) -> None:
        self._criterion_of = criterion_of
        self._plan: SumPlan | None = None
        self._tables = np.empty((0, 0))

    def __call__(self, section: Section) -> np.ndarray:
        geometry = section.geometry
        with np.errstate(over="ignore", under="ignore"):
            criterion = self._criterion_of(section)
            leaders, rivals = self._shortlist(section, criterion)
        doubtful = np.flatnonzero((reduce(np.bitwise_or, rivals) != 0) & section.wanted)
        at_once = max(_MOST_TIE_BREAKS // len(geometry.offsets), 1)
        for first in range(0, len(doubtful), at_once):
            pairs = close_calls(doubtful[first : first + at_once], leaders, rivals)
            criterion.break_ties(pairs, leaders)
        return winners(geometry.windows, geometry.offsets, geometry.origin, section.wanted, leaders)

    def _shortlist(self, section: Section, criterion: Criterion) -> tuple[np.ndarray, np.ndarray]:
        geometry = section.geometry
        plan = self._plan = self._plan or plan_sums(geometry)
        if self._tables.dtype != criterion.dtype or not self._tables.size:
            self._tables = aligned_empty((len(criterion.fills), plan.size), criterion.dtype)
            self._tables.fill(0)
        leaders = np.full(geometry.size, -1, np.int32)
        rivals = np.zeros((-(-len(geometry.offsets) // 32), geometry.size), np.uint32)
        dtype = self._tables.dtype
        state = (np.full(geometry.size, np.inf, dtype), leaders, leaders.copy(), rivals)
        doubt = np.array([1 + criterion.margin, criterion.floor, criterion.ceiling], dtype)
        for start in plan.starts:
            if not section.present[start : start + plan.length].any():
                continue
            for fill, table in zip(criterion.fills, self._tables, strict=True):
                fill(plan.segments, start, table[: plan.costs])
            sums = (plan.nodes, plan.steps, plan.roots, plan.length, plan.batch)
            shortlist_strip(
                self._tables, sums, criterion.labels, geometry.offsets, start, doubt, state
            )
        return leaders, rivals
