"""The commonest networks, the 3×3 and 5×5 medians of a few planes, unrolled into registers."""

from typing import Any

import numpy as np

from bandmorph.operators.kernels.compiler import kernel
from bandmorph.operators.kernels.network_design import UNUSED, design
from bandmorph.operators.kernels.vectors import Cursor, Registers, at, emit_sort, emitter, lanes

MOST_PLANES = 4


@emitter()
def _median(builder: Any, out: Cursor, *rows: Cursor) -> None:
    """The median of as many columns as there are rows. Emits nothing for too many planes."""
    if not 0 < out.kind.unrolled <= MOST_PLANES:
        return
    count, index = len(rows) ** 2, out.count.type
    planes = [index(plane) for plane in range(out.kind.unrolled)]
    held = {}
    for y, x in np.ndindex(len(rows), len(rows)):
        held[y * len(rows) + x] = Registers(out, (rows[y].load(plane, x) for plane in planes))
    network = design(tuple((i, 0) for i in range(count)), range(count // 2, count // 2 + 1))
    for low, high, a, _, b, _ in network.steps.tolist():
        targets = [None if place == UNUSED else Registers(out) for place in (low, high)]
        emit_sort(builder, targets[0], targets[1], held[a], held[b])
        held.update((place, new) for place, new in zip((low, high), targets, strict=True) if new)
    for plane in planes:
        out.store(plane, held[network.results[0, 0]].load(plane))


@kernel
def median_run(out: Any, work: Any, places: Any, side: int, start: int, length: int) -> None:
    """`places` holds the offset of each input row in `work`."""
    a, b, c = places[0] + start, places[1] + start, places[2] + start
    for x in range(0, length, lanes(work)):
        here = at(work, 0, x)
        if side == 3:
            _median(at(out, 0, x), at(here, 0, a), at(here, 0, b), at(here, 0, c))
        else:
            d, e = at(here, 0, places[3] + start), at(here, 0, places[4] + start)
            _median(at(out, 0, x), at(here, 0, a), at(here, 0, b), at(here, 0, c), d, e)
