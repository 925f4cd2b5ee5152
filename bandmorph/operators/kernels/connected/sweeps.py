"""Reconstruction by dilation, a vector of pixels at a time.

These are Vincent's (1993) raster sweeps, applied to vectors in place of pixels. The first few
visit everything and never branch. After that, a vector is looked at only when a neighbour rose.
"""

from llvmlite import ir

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.rows import load_row
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    complement,
    copy,
    emitter,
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
AFTER_UPWARD_SWEEP = _ABOVE | _SIDES
_LOW, _HIGH = range(2)  # the columns of `spans`


@kernel
def paste(
    canvas: Planes, image: Planes, valid: Planes, invert: bool, planes: tuple[int, int, int]
) -> None:
    """Copy an image one row and one vector into a canvas, and set all else to the least code.

    `invert` reverses the order, which turns reconstruction by erosion into its dual. Both come as
    their first plane, and `planes` has the count and both strides: fresh memory is filled fastest
    from one end to the other.
    """
    count, canvas_stride, image_stride = planes
    for line in range(count * canvas.height):  # as two loops, it takes twice as long to compile
        plane, y = line // canvas.height, line % canvas.height
        row, source = at(canvas, y, plane * canvas_stride), at(image, 0, plane * image_stride)
        load_row(row, source, valid, y - 1, -lanes(canvas), canvas.width, invert)
        if invert:
            for x in range(0, canvas.width, lanes(canvas)):
                complement(at(row, 0, x))


@helper
def _offer_row(best: Planes, row: Planes, diagonal: bool) -> None:
    """Set `best` to the greatest neighbour in the row above or below."""
    if diagonal:
        greatest(best, at(row, 0, -1), at(row, 0, 1))
        greatest(best, best, row)
    else:
        copy(best, row)


@emitter(lambda kind: kind)
def _strided_as(builder: ir.IRBuilder, planes: Cursor, twin: Cursor) -> ir.Value:
    """Tell LLVM that two canvases have the same strides, so that one set of offsets serves both."""
    planes.fields.plane_stride = twin.fields.plane_stride
    planes.fields.row_stride = twin.fields.row_stride
    return planes.fields._getvalue()


@helper
def _offer_sideways(best: Planes, now: Planes, other: Planes) -> None:
    """Set `best` to the greater neighbour of each pixel of `now` within the vector."""
    spread(best, other, now)
    greatest(best, best, other)


@kernel
def sweep_all(
    image: Planes, mask: Planes, diagonal: bool, sweeps: int, sideways: int, line: int
) -> None:
    """Clip a canvas to the mask, and sweep it down and up so many times.

    Values also take so many steps `sideways`, or one fewer in the first sweep. A cache `line` holds
    so many pixels.
    """
    now, best, other = temporary(image), temporary(image), temporary(image)
    for count in range(sweeps):
        ahead = -1 if count & 1 else 1
        for step in range(1, image.height - 1):
            y = step if ahead > 0 else image.height - 1 - step
            for x in range(lanes(image), image.width - lanes(image), lanes(image)):
                here, ceiling = at(image, y, x), at(_strided_as(mask, image), y, x)
                if not x & line - 1:
                    prefetch(at(here, ahead, 0))
                    prefetch(at(ceiling, ahead, 0))
                _offer_row(now, at(here, -ahead, 0), diagonal)
                greatest(now, now, here)
                least(now, now, ceiling)
                for _ in range(sideways if count else sideways - 1):
                    _offer_sideways(best, now, other)
                    least(best, best, ceiling)
                    greatest(now, now, best)
                copy(here, now)


@helper
def _relax(
    here: Planes,
    ceiling: Planes,
    row: Planes,
    heard: int,
    diagonal: bool,
    temporaries: tuple[Planes, ...],
) -> int:
    """Raise a vector as far as its own row and `row` allow. Returns a bit for each risen lane.

    It compares only on the sides from which it `heard` news.
    """
    now, best, other = temporaries
    room = lanes_less(here, ceiling)
    if not room:
        return 0
    if heard == _SIDES:
        greatest(best, at(here, 0, -1), at(here, 0, 1))
    else:
        _offer_row(best, row, diagonal)
        if heard & _SIDES:
            greatest(other, at(here, 0, -1), at(here, 0, 1))
            greatest(best, best, other)
    copy(now, here)
    risen = 0
    while True:  # each choice follows the same comparison, which LLVM then makes once
        rising = lanes_less(now, best) & room
        if not rising:
            break
        risen |= rising
        greatest(now, now, best)
        room = lanes_less(now, ceiling)
        least(now, now, ceiling)
        if not (rising << 1 | rising >> 1) & room:
            break
        _offer_sideways(best, now, other)
    if risen:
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
                heard = news[y, v] & wanted
                if heard:
                    news[y, v] &= ~wanted
                    visited += 1
                    here = at(image, y, v * width)
                    ceiling = at(_strided_as(mask, image), y, v * width)
                    prefetch(at(here, 2 * ahead, 0))
                    prefetch(at(ceiling, 2 * ahead, 0))
                    row = at(here, -ahead, 0)
                    risen = _relax(here, ceiling, row, heard, diagonal, temporaries)
                    if risen:
                        first, last = risen & 1, (risen >> (width - 1)) & 1
                        for down, side in ((-1, _BELOW), (0, _SIDES), (1, _ABOVE)):
                            _tell(news, spans, y + down, v, side, first, abs(down), last)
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
