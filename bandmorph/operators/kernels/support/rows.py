"""Whole-row steps that the window kernels share. Rows in working planes may be overrun."""

from bandmorph.operators.kernels.support.compiler import helper
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    at,
    blank,
    copy_run,
    fill_run,
    get,
    greatest,
    lanes,
    least,
    put,
)

Box = tuple[int, int, int, int]  # around a window: top and left offset, height, width


@helper
def pick(target: Planes, a: Planes, b: Planes, high: bool) -> None:
    """The greater of `a` and `b` if `high`, else the lesser."""
    if high:
        greatest(target, a, b)
    else:
        least(target, a, b)


@helper
def pick_run(target: Planes, a: Planes, b: Planes, length: int, high: bool) -> None:
    for x in range(0, length, lanes(a)):
        pick(at(target, 0, x), at(a, 0, x), at(b, 0, x), high)


@helper
def blank_run(target: Planes, valid: Planes, length: int, ones: bool) -> None:
    """Overwrite the invalid pixels of a run with the greatest code if `ones`, else the least."""
    whole = length - length % lanes(target)
    for x in range(0, whole, lanes(target)):
        blank(at(target, 0, x), at(valid, 0, x), ones)
    for x in range(whole, length):
        if not get(valid, 0, x):
            for plane in range(target.count):
                put(target, plane, x, -ones)


@helper
def load_row(
    target: Planes, image: Planes, valid: Planes, y: int, x: int, length: int, ones: bool
) -> None:
    """Copy a run of row `y`, blanking what is invalid or outside the image."""
    first = min(max(-x, 0), length)
    stop = max(min(image.width - x, length), first) if 0 <= y < image.height else first
    if first:
        fill_run(target, first, ones)
    copy_run(at(target, 0, first), at(image, y, x + first), stop - first)
    if stop < length:
        fill_run(at(target, 0, stop), length - stop, ones)
    if valid.height:
        blank_run(at(target, 0, first), at(valid, y, x + first), stop - first, ones)
