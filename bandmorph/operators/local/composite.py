"""Functions of blocks that reduce a series of dates to one image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.operators.expression import Mapped, coding_memory
from bandmorph.operators.local import pixelwise
from bandmorph.operators.needs import Shape, needs, per_pixel

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block
    from bandmorph.operators.codec import Codec

_STRIP_VALUES = 2**19  # so that the codes of all dates stay in cache


@needs(per_pixel())
@stored_as("bandmorph.operators.composite.bands_between")
def bands_between(block: Block, start: int, stop: int) -> np.ndarray:
    return block.pixels[start:stop]


@stored_as("bandmorph.operators.composite.any_valid")
def any_valid(*arguments: Any) -> np.ndarray:
    """Where any block is valid. The blocks are followed by a count of layers: 1, or the bands."""
    *dates, layers = arguments
    seen = np.zeros((layers, *dates[0].shape), bool)
    for date in dates:
        seen |= pixelwise.valid_of(date, layers)
    return seen


def _median_strip(
    dates: Sequence[Block], rows: slice, codec: Codec, fills: Sequence[float | None]
) -> np.ndarray:
    from bandmorph.operators.kernels.windows.dates import median_dates

    pixels = np.stack([date.pixels[:, rows] for date in dates], axis=1)
    valid = np.ones((len(pixels) if codec.separate else 1, *pixels.shape[1:]), bool)
    for number, date in enumerate(dates):
        if date.valid is not None:
            valid[:, number] = date.valid[:, rows]
    shape = pixels[:, 0].shape
    pixels, valid = (array.reshape(len(array), len(dates), -1) for array in (pixels, valid))
    codes = codec.encode(pixels)
    layers = codes[:, None] if codec.separate else codes[None]
    chosen = np.stack([median_dates(*layer) for layer in zip(layers, valid, strict=True)])
    result = np.take_along_axis(pixels, np.maximum(chosen, 0)[:, None], axis=1)[:, 0]
    for band, fill in enumerate(fills):
        if fill is not None:
            result[band, chosen[band % len(chosen)] < 0] = fill
    return result.reshape(shape)


def _strip_height(dates: int, bands: int, width: int) -> int:
    return max(1, _STRIP_VALUES // (dates * bands * width))


def _median_need(node: Mapped, shape: Shape) -> int:
    dates, bands = len(node.inputs), node.spectrum[0]
    strip = dates, shape[1] * min(_strip_height(dates, bands, shape[1]), shape[0])
    copies = (2 * node.pixel_bytes + 24 * bands) * strip[0] * strip[1]
    return copies + coding_memory(node.arguments[0], node.spectrum, strip)


@needs(_median_need)
@stored_as("bandmorph.operators.composite.median")
def median(*arguments: Any) -> np.ndarray:
    """The median of blocks, which are followed by an order and each band's fill.

    The fill goes where no date is valid; None keeps the first date's value.
    """
    *dates, order, fills = arguments
    first = dates[0]
    codec = order.codec(first.bands, first.dtype).packed()
    out = np.empty((first.bands, *first.shape), first.dtype)
    height = _strip_height(len(dates), first.bands, first.shape[1])
    for top in range(0, first.shape[0], height):
        rows = slice(top, top + height)
        out[:, rows] = _median_strip(dates, rows, codec, fills)
    return out
