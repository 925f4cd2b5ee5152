"""The commonest networks, the 3×3 and 5×5 medians of a few planes, unrolled into registers.

Each column is sorted once, for all the windows that hold it.
"""

from collections.abc import Sequence

from llvmlite import ir

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    Registers,
    at,
    emit_sort,
    emitter,
    lanes,
)
from bandmorph.operators.kernels.windows.network_design import (
    UNUSED,
    Network,
    design_median,
    design_sort,
)

MOST_PLANES = 4


def _emit(
    builder: ir.IRBuilder,
    network: Network,
    inputs: Sequence[tuple[Cursor, int]],
    outputs: Sequence[Cursor],
) -> None:
    """Emit a network, or nothing for too many planes. `inputs` are rows, each with a column."""
    like = outputs[0]
    if not 0 < like.kind.unrolled <= MOST_PLANES:
        return
    planes = [like.count.type(plane) for plane in range(like.kind.unrolled)]
    held = {
        place: Registers(like, (row.load(plane, column) for plane in planes))
        for place, (row, column) in enumerate(inputs)
    }
    for low, high, a, _, b, _ in network.steps.tolist():
        targets = [None if place == UNUSED else Registers(like) for place in (low, high)]
        emit_sort(builder, targets[0], targets[1], held[a], held[b])
        held.update((place, new) for place, new in zip((low, high), targets, strict=True) if new)
    for output, (place, _) in zip(outputs, network.results.tolist(), strict=True):
        for plane in planes:
            output.store(plane, held[place].load(plane))


@emitter()
def _sort_columns(builder: ir.IRBuilder, *rows: Cursor) -> None:
    """Sort the columns of the second half of `rows` into the first."""
    side = len(rows) // 2
    _emit(builder, design_sort(side), [(r, 0) for r in rows[side:]], rows[:side])


@emitter()
def _median(builder: ir.IRBuilder, out: Cursor, *rows: Cursor) -> None:
    """The median of as many sorted columns as there are rows."""
    side = len(rows)
    _emit(
        builder,
        design_median(side),
        [(row, column) for column in range(side) for row in rows],
        [out],
    )


@helper
def _three(work: Planes, places: Ints, first: int, x: int) -> tuple[Planes, ...]:
    here = at(work, 0, x)
    return (
        at(here, 0, places[first]),
        at(here, 0, places[first + 1]),
        at(here, 0, places[first + 2]),
    )


@helper
def _five(work: Planes, places: Ints, first: int, x: int) -> tuple[Planes, ...]:
    a, b, c = _three(work, places, first, x)
    return a, b, c, at(work, 0, places[first + 3] + x), at(work, 0, places[first + 4] + x)


@kernel
def median_run(out: Planes, work: Planes, places: Ints, side: int, start: int, length: int) -> None:
    """A run of medians. `places` locates in `work` each input row, then as many free wires."""
    for x in range(0, length + side - 1, lanes(work)):
        if side == 3:
            _sort_columns(*(_three(work, places, 3, x) + _three(work, places, 0, start + x)))
        else:
            _sort_columns(*(_five(work, places, 5, x) + _five(work, places, 0, start + x)))
    for x in range(0, length, lanes(work)):
        if side == 3:
            _median(at(out, 0, x), *_three(work, places, 3, x))
        else:
            _median(at(out, 0, x), *_five(work, places, 5, x))
