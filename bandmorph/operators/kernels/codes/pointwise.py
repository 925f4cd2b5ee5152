"""Comparing and copying codes pixel by pixel."""

import numpy as np

from bandmorph.operators.kernels.support.compiler import kernel
from bandmorph.operators.kernels.support.planes import Planes, mask_planes
from bandmorph.operators.kernels.support.vectors import at, blend, get, lanes, lanes_less, put


def single(codes: np.ndarray, mixed: bool) -> Planes:
    """Codes for a kernel that visits one pixel at a time: an image, or a (plane, n) list."""
    return Planes(codes if codes.ndim == 3 else codes[:, None], mixed, lanes=1, unroll=False)


@kernel
def _less(out: Planes, a: Planes, b: Planes) -> None:
    for y in range(a.height):
        for x in range(a.width):
            put(at(out, y, 0), 0, x, lanes_less(at(a, y, x), at(b, y, x)))


def less(a: np.ndarray, b: np.ndarray, mixed: bool) -> np.ndarray:
    """Where the code in `a` is less than the code in `b`."""
    if len(a) == 1:
        return a[0] < b[0]
    out = np.empty((1, *a.shape[1:]), np.uint8)
    _less(single(out, False), single(a, mixed), single(b, mixed))
    return out[0].view(bool)


@kernel
def _restore(out: Planes, source: Planes, keep: Planes) -> None:
    whole = out.width - out.width % lanes(out)
    for y in range(out.height):
        for x in range(0, whole, lanes(out)):
            blend(at(out, y, x), at(keep, y, x), at(source, y, x))
        for x in range(whole, out.width):
            if not get(at(keep, y, 0), 0, x):
                for plane in range(out.count):
                    put(at(out, y, 0), plane, x, get(at(source, y, 0), plane, x))


def restore(out: np.ndarray, source: np.ndarray, keep: np.ndarray) -> None:
    """Copy `source` over `out` wherever `keep` is false."""
    _restore(Planes(out, unroll=False), Planes(source, unroll=False), mask_planes(keep))
