"""Tells how pixels were made from those that were read: by their graph, or else by their values."""

import numpy as np

from bandmorph.io.metadata.history import Making, are_few, sample_of
from bandmorph.pipeline.tiles.recipe import Pixels

_SCALINGS = {"mul", "multiply", "truediv", "true_divide", "divide", "neg", "negative"}
_ARITHMETIC = {
    *(*_SCALINGS, "add", "sub", "subtract", "pow", "power", "floordiv", "floor_divide"),
    *("log", "log10", "log2", "log1p", "exp", "sqrt"),
}


def _of_values(pixels: np.ndarray) -> Making:
    values = sample_of(pixels)
    if pixels.dtype.kind == "f" and (values % 1).any():
        return Making.COMPUTED
    if not set(values.tolist()) <= {0, 1, 255}:
        is_classed = pixels.dtype.itemsize == 1 and are_few(values) and 0 in values
        return Making.COMPUTED if is_classed else Making.COPIED
    low, high = np.fmin.reduce(pixels, None), np.fmax.reduce(pixels, None)
    return Making.THRESHOLDED if low == 0 and high in (1, 255) else Making.COPIED


def making_of(pixels: Pixels) -> Making:
    """It reads no pixel of a lazy array."""
    if isinstance(pixels, np.ndarray):
        return _of_values(pixels)
    from bandmorph.pipeline.graphs import steps_to

    made: dict[str, Making] = {}
    kinds: dict[str, str] = {}
    for step in steps_to(pixels):
        function = step.name.partition("-")[0]
        behind = [made[name] for name in step.needs if name in made]
        numbers = [making for making in behind if making != Making.THRESHOLDED]
        making = min(numbers, default=Making.COPIED)
        if step.kind == "b" or (behind and not numbers):
            making = Making.THRESHOLDED
        elif function in _ARITHMETIC:
            by_constant = function in _SCALINGS and len(numbers) == 1
            making = max(making, Making.MULTIPLIED if by_constant else Making.COMPUTED)
        elif making > Making.COPIED and step.kind in ("i", "u") and function == "astype":
            making = Making.ROUNDED if "f" in map(kinds.get, step.needs) else making
        made[step.name], kinds[step.name] = making, step.kind
    return made.get(pixels.name, Making.COPIED)
