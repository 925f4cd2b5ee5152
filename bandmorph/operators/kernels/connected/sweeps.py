"""Reconstruction by dilation, a vector of pixels at a time.

These are Vincent's (1993) raster sweeps, applied to vectors in place of pixels. The first few
visit everything and never branch. After that, a vector is looked at only when a neighbour rose.
"""

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.rows import load_row
from bandmorph.operators.kernels.support.vectors import (
    at,
    complement,
    copy,
    greatest,
    lanes,
    lanes_less,
    least,
    prefetch,
    spread,
    temporary,
)

# Where a vector has news from.
_ABOVE, _BELOW, _SIDES = 1, 2, 4
ALL_SIDES = _ABOVE | _BELOW | _SIDES
_LOW, _HIGH = range(2)  # the columns of `spans`


@kernel
def paste(canvas: Planes, image: Planes, valid: Planes, invert: bool) -> None:
    """Copy an image one row and one vector into a canvas, and set all else to the least code.

    `invert` reverses the order, which turns reconstruction by erosion into its dual.
    """
    for y in range(canvas.height):
        row = at(canvas, y, 0)
        load_row(row, image, valid, y - 1, -lanes(canvas), canvas.width, invert)
        if invert:
            for x in range(0, canvas.width, lanes(canvas)):
                complement(at(row, 0, x))


@helper
def _offer_row(best: Planes, row: Planes, diagonal: bool, other: Planes) -> None:
    """Raise `best` to the neighbours in the row above or below."""
    greatest(best, best, row)
    if diagonal:
        greatest(other, at(row, 0, -1), at(row, 0, 1))
        greatest(best, best, other)


@helper
def _offer_sideways(best: Planes, now: Planes, ceiling: Planes, other: Planes) -> None:
    """Set `best` to what each pixel of `now` gets from its neighbours within the vector."""
    spread(best, other, now)
    greatest(best, best, other)
    least(best, best, ceiling)


@kernel
def sweep_all(image: Planes, mask: Planes, diagonal: bool, sweeps: int) -> None:
    """Clip a canvas to the mask, and sweep it down and up so many times."""
    now, best, other = temporary(image), temporary(image), temporary(image)
    for count in range(sweeps):
        ahead = -1 if count & 1 else 1
        for step in range(1, image.height - 1):
            y = step if ahead > 0 else image.height - 1 - step
            for x in range(lanes(image), image.width - lanes(image), lanes(image)):
                here, ceiling = at(image, y, x), at(mask, y, x)
                prefetch(at(here, ahead, 0))
                prefetch(at(ceiling, ahead, 0))
                copy(now, here)
                _offer_row(now, at(here, -ahead, 0), diagonal, other)
                least(now, now, ceiling)
                for _ in range(2):
                    _offer_sideways(best, now, ceiling, other)
                    greatest(now, now, best)
                copy(here, now)


@helper
def _relax(
    here: Planes, ceiling: Planes, row: Planes, diagonal: bool, temporaries: tuple[Planes, ...]
) -> int:
    """Raise a vector as far as its own row and `row` allow. Returns a bit for each risen lane."""
    now, best, other = temporaries
    greatest(best, at(here, 0, -1), at(here, 0, 1))
    _offer_row(best, row, diagonal, other)
    least(best, best, ceiling)
    risen = rising = lanes_less(here, best)
    if rising:
        copy(now, here)
        while rising:
            greatest(now, now, best)
            _offer_sideways(best, now, ceiling, other)
            rising = lanes_less(now, best)
            risen |= rising
        copy(here, now)
    return risen


@helper
def _tell(
    news: Ints, spans: Ints, y: int, v: int, side: int, first: int, middle: int, last: int
) -> None:
    news[y, v - 1] |= side * first
    news[y, v] |= side * middle
    news[y, v + 1] |= side * last
    spans[y, _LOW] = min(spans[y, _LOW], v - first)
    spans[y, _HIGH] = max(spans[y, _HIGH], v + last)


@kernel
def sweep_news(
    image: Planes, mask: Planes, news: Ints, spans: Ints, diagonal: bool, budget: int
) -> bool:
    """Sweep down and up until nothing rises; False if it takes over `budget` visits to vectors.

    `news` has flags for each vector, and `spans` each row's first and last vector with any.
    """
    temporaries = temporary(image), temporary(image), temporary(image)
    width = lanes(image)
    rows, columns = news.shape
    ahead, visited = -1, 1
    while visited and budget > 0:
        ahead, visited = -ahead, 0
        wanted = _SIDES | (_ABOVE if ahead > 0 else _BELOW)
        for step in range(1, rows - 1):
            y = step if ahead > 0 else rows - 1 - step
            v = max(spans[y, _LOW], 1) if ahead > 0 else min(spans[y, _HIGH], columns - 2)
            while max(spans[y, _LOW], 1) <= v <= min(spans[y, _HIGH], columns - 2):
                if news[y, v] & wanted:
                    news[y, v] &= ~wanted
                    visited += 1
                    here, ceiling = at(image, y, v * width), at(mask, y, v * width)
                    prefetch(at(here, 2 * ahead, 0))
                    prefetch(at(ceiling, 2 * ahead, 0))
                    risen = _relax(here, ceiling, at(here, -ahead, 0), diagonal, temporaries)
                    if risen:
                        first, last = risen & 1, (risen >> (width - 1)) & 1
                        _tell(news, spans, y - 1, v, _BELOW, first, 1, last)
                        _tell(news, spans, y, v, _SIDES, first, 0, last)
                        _tell(news, spans, y + 1, v, _ABOVE, first, 1, last)
                v += ahead
            first, last = max(spans[y, _LOW], 1), min(spans[y, _HIGH], columns - 2)
            budget -= max(last - first, 0) >> 4
            while first <= last and not news[y, first]:
                first += 1
            while first <= last and not news[y, last]:
                last -= 1
            spans[y, _LOW], spans[y, _HIGH] = (first, last) if first <= last else (columns, 0)
        budget -= visited + (rows >> 4)  # looking at rows and flags takes time too
    return not visited
