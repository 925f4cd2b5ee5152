"""Whether classes or bits suit a raster. Asked of the wrong one, they would mask nothing."""

import itertools
import re
from collections.abc import Callable, Iterator

import numpy as np

from bandmorph.io.sources.base import Source, source_of

_SIDE, _WINDOWS_ACROSS = 512, 8
_PLAIN_VALUES = (0, 1, 255)
_LAST_SCENE_CLASS = 11
_STRAYS = 0.01  # the share of pixels that lossy compression may have pushed past it


def _starts(size: int) -> list[int]:
    starts = range(0, size, max(_SIDE, size // _WINDOWS_ACROSS))
    return sorted(starts, key=lambda start: abs(2 * start + _SIDE - size))


def _windows(pixels: object) -> Iterator[np.ndarray]:
    """Parts of the first slice, from the middle outwards. None of a lazy array that computes."""
    source = pixels if isinstance(pixels, Source) else source_of(pixels)
    if isinstance(pixels, np.ndarray):
        shape, index = pixels.shape, (0,) * (pixels.ndim - 2)
    elif source is None:
        return
    else:
        shape, index = source.shape, (0,) * len(source.extra_shape)
    for top, left in itertools.product(*map(_starts, shape[-2:])):
        rows, cols = slice(top, top + _SIDE), slice(left, left + _SIDE)
        yield source.read(index, rows, cols) if source else pixels[*index, rows, cols]  # type: ignore[index]


def doubt_on_flags(
    title: str,
    pixels: object,
    rule: Callable[[np.ndarray], np.ndarray],
    classes: object,
    bits: object,
) -> str:
    """A sentence for a warning, or "". A real classification is known by its first window."""
    if classes is None and bits is None:
        return ""
    kind, flags = ("classes", classes) if bits is None else ("bits", bits)
    words = flags if isinstance(flags, list | tuple | set) else [flags]
    by_name = any(isinstance(word, str) and re.search(r"[A-Za-z]", word) for word in words)
    fix = f"Name the right raster, or leave out the {kind} to mask every value but 0."
    is_plain = False
    for window in _windows(pixels):
        others = window[~np.isin(window, _PLAIN_VALUES) & (window == window)]
        if (
            by_name
            and kind == "classes"
            and np.sum(others > _LAST_SCENE_CLASS) > _STRAYS * others.size
        ):
            return f"{title} is no Sentinel-2 scene classification, whose classes are named. {fix}"
        if by_name and kind == "bits" and window.itemsize == 1:
            return f"{title} is no Landsat quality band, whose bits are named. {fix}"
        if others.size or (not by_name and rule(window).any()):
            return ""
        is_plain = True
    return f"{title} seems to be a plain mask, in which these {kind} mask nothing. {fix}" * is_plain
