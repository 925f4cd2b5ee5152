"""Reconstruction by dilation, a vector of pixels at a time.

These are Vincent's (1993) raster sweeps, applied to vectors in place of pixels:
a vector is looked at again only after one of its neighbours rose.
"""

from typing import Any

from bandmorph.operators.kernels.compiler import helper, kernel
from bandmorph.operators.kernels.rows import load_row
from bandmorph.operators.kernels.vectors import (
    at,
    complement,
    copy,
    greatest,
    lanes,
    lanes_less,
    least,
    prefetch,
    spare,
    spread,
)


@helper
def _relax(here: Any, ceiling: Any, diagonal: bool, now: Any, best: Any, other: Any) -> int:
    """Raise one vector as far as its neighbours allow. Returns a bit for each lane that rose."""
    greatest(best, at(here, -1, 0), at(here, 1, 0))
    greatest(other, at(here, 0, -1), at(here, 0, 1))
    if diagonal:
        greatest(best, best, at(here, -1, -1))
        greatest(other, other, at(here, -1, 1))
        greatest(best, best, at(here, 1, -1))
        greatest(other, other, at(here, 1, 1))
    greatest(best, best, other)
    least(best, best, ceiling)
    risen = rising = lanes_less(here, best)
    if rising:
        copy(now, here)
        while rising:
            greatest(now, now, best)
            spread(best, other, now)
            greatest(best, best, other)
            least(best, best, ceiling)
            rising = lanes_less(now, best)
            risen |= rising
        copy(here, now)
    return risen


@kernel
def paste(canvas: Any, image: Any, valid: Any, invert: bool) -> None:
    """Copy an image one row and one vector into a canvas, and set all else to the least code.

    `invert` reverses the order, which turns reconstruction by erosion into its dual.
    """
    for y in range(canvas.height):
        row = at(canvas, y, 0)
        load_row(row, image, valid, y - 1, -lanes(canvas), canvas.width, invert)
        if invert:
            for x in range(0, canvas.width, lanes(canvas)):
                complement(at(row, 0, x))


@kernel
def sweep(image: Any, mask: Any, stale: Any, diagonal: bool, sweeps: int, budget: int) -> bool:
    """Sweep down and up over two canvases until nothing rises; False if a limit comes first.

    `stale` flags each vector that may still rise, and in its last column each row with one.
    `budget` limits the vectors visited.
    """
    now, best, other = spare(image), spare(image), spare(image)
    width = lanes(image)
    rows, columns = stale.shape[0], stale.shape[1] - 1
    for count in range(sweeps):
        backwards = count & 1
        visited = 0
        for step in range(1, rows - 1):
            y = rows - 1 - step if backwards else step
            if count == 0:
                # Clip the seed to the mask just ahead of the sweep, while both are in cache.
                for near in range(y + (y > 1), y + 2):
                    for x in range(0, image.width, width):
                        least(at(image, near, x), at(image, near, x), at(mask, near, x))
            if not stale[y, columns]:
                continue
            stale[y, columns] = 0
            for place in range(1, columns - 1):
                v = columns - 1 - place if backwards else place
                if not stale[y, v]:
                    continue
                stale[y, v] = 0
                visited += 1
                x = v * width
                prefetch(at(image, y - 2 if backwards else y + 2, x))
                prefetch(at(mask, y - 1 if backwards else y + 1, x))
                risen = _relax(at(image, y, x), at(mask, y, x), diagonal, now, best, other)
                if risen:
                    stale[y - 1, v] = stale[y + 1, v] = 1
                    first, last = risen & 1, (risen >> (width - 1)) & 1
                    for near in range(y - 1, y + 2):
                        stale[near, v - 1] |= first
                        stale[near, v + 1] |= last
                        stale[near, columns] = 1
        budget -= visited
        if visited == 0 or budget < 0:
            return visited == 0
    return False
