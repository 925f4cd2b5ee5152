"""Tells how pixels were made from those that were read: by their graph, or else by their values."""

import numpy as np

from bandmorph.io.metadata.reviewing import Making
from bandmorph.pipeline.tiles.recipe import Pixels

_SCALINGS = {"mul", "multiply", "truediv", "true_divide", "divide", "neg", "negative"}
_ARITHMETIC = {
    *(*_SCALINGS, "add", "sub", "subtract", "pow", "power", "floordiv", "floor_divide"),
    *("log", "log10", "log2", "log1p", "exp", "sqrt"),
}
_SAMPLED_SIDE = 128


def _of_values(pixels: np.ndarray) -> Making:
    steps = (slice(None, None, -(-size // _SAMPLED_SIDE) or 1) for size in pixels.shape)
    sample = pixels[tuple(steps)]
    if pixels.dtype.kind == "f" and (sample != np.round(sample))[np.isfinite(sample)].any():
        return Making.COMPUTED
    marks = np.unique(sample[(sample != 0) & (sample == sample)])
    if marks.tolist() not in ([], [1], [255]):
        return Making.COPIED
    low, high = np.fmin.reduce(pixels, None), np.fmax.reduce(pixels, None)
    return Making.THRESHOLDED if low == 0 and high in (1, 255) else Making.COPIED


def making_of(pixels: Pixels) -> Making:
    """It reads no pixel of a lazy array."""
    if isinstance(pixels, np.ndarray):
        return _of_values(pixels)
    from bandmorph.pipeline.graphs import steps_to

    made: dict[str, Making] = {}
    for step in steps_to(pixels):
        behind = [made[name] for name in step.needs if name in made]
        numbers = [making for making in behind if making != Making.THRESHOLDED]
        making = min(numbers, default=Making.COPIED)
        if step.is_boolean or (behind and not numbers):
            making = Making.THRESHOLDED
        elif (function := step.name.partition("-")[0]) in _ARITHMETIC:
            by_constant = function in _SCALINGS and len(numbers) == 1
            making = max(making, Making.MULTIPLIED if by_constant else Making.COMPUTED)
        made[step.name] = making
    return made.get(pixels.name, Making.COPIED)
