"""Functions of blocks that assemble profiles, and the indices made from them.

`levels` run from the largest closing, through the image, to the largest opening.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.errors import InputError
from bandmorph.operators.local import pixelwise
from bandmorph.operators.needs import needs, per_pixel

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block

_Distance = Callable[["Block", "Block"], np.ndarray]


@needs(per_pixel(inputs=3))
@stored_as("bandmorph.operators.profiles.stack")
def stack(*levels: Block) -> np.ndarray:
    first = levels[0]
    out = np.empty((len(levels), first.bands, *first.shape), first.dtype)
    for level, part in zip(levels, out, strict=True):
        level.write_pixels(part)
    return out.reshape(-1, *first.shape)


@needs(per_pixel(inputs=4, more=8))
@stored_as("bandmorph.operators.profiles.differential")
def differential(*levels: Block) -> np.ndarray:
    first = levels[0]
    dtype = pixelwise.difference_type(first.dtype)
    out = np.empty((len(levels) - 1, first.bands, *first.shape), dtype)
    for (upper, lower), part in zip(pairwise(levels), out, strict=True):
        part[...] = pixelwise.difference(upper, lower, norm=False)
    return out.reshape(-1, *first.shape)


def summary_type(dtype: np.dtype, by_band: bool) -> np.dtype:
    counted = np.dtype(np.uint8) if dtype.kind == "b" else dtype
    return pixelwise.difference_type(counted, norm=not by_band)


def _steepest(side: Sequence[Block], distance: _Distance) -> tuple[np.ndarray, ...]:
    """The number, height and lower end of the first of the highest steps away from the image."""
    steps = (distance(*pair) for pair in pairwise(side))
    salience = np.fmax(next(steps), 0)
    scale, level = np.ones(salience.shape, np.int16), side[1].pixels
    for number, step in enumerate(steps, 2):
        higher = step > salience
        scale = np.where(higher, np.int16(number), scale)
        level = np.where(higher, side[number].pixels, level)
        np.fmax(salience, step, out=salience)
    return scale, salience, level


def _check_fits(level: np.ndarray, image: Block, dtype: np.dtype) -> None:
    if level.dtype.kind in "iu" and level.itemsize == 8:
        limit = 2**53 if dtype.kind == "f" else 2**63 - 1
        if (((level > limit) | (level < -limit)) & pixelwise.valid_of(image, image.bands)).any():
            raise InputError(
                f"A summary is {dtype}, which cannot hold these 64-bit integers. "
                "Convert the image to float64 first."
            )


def _summary(levels: Sequence[Block], distance: _Distance, by_band: bool) -> np.ndarray:
    middle = len(levels) // 2
    image, dtype = levels[middle], summary_type(levels[0].dtype, by_band)
    bright, rise, lowered = _steepest(levels[middle:], distance)
    dark, fall, raised = _steepest(levels[middle::-1], distance)
    convex, concave = rise > fall, fall > rise
    level = np.where(convex, lowered, np.where(concave, raised, image.pixels))
    _check_fits(level, image, dtype)
    nodata = pixelwise.difference_nodata(dtype)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        parts = bright * convex - dark * concave, np.maximum(rise, fall), level
        return np.concatenate(
            [pixelwise.keep_invalid(image, p.astype(dtype), nodata) for p in parts]
        )


@needs(per_pixel(inputs=4, results=4))
@stored_as("bandmorph.operators.profiles.summary_by_band")
def summary_by_band(*levels: Block) -> np.ndarray:
    def distance(first: Block, second: Block) -> np.ndarray:
        return np.abs(pixelwise.subtract(first.pixels, second.pixels, first.valid))

    return _summary(levels, distance, by_band=True)


@needs(per_pixel(inputs=4, results=1, more=80))
@stored_as("bandmorph.operators.profiles.summary_of_vectors")
def summary_of_vectors(*levels: Block) -> np.ndarray:
    return _summary(levels, lambda a, b: pixelwise.difference(a, b, norm=True), by_band=False)


@stored_as("bandmorph.operators.profiles.brightness")
def brightness(block: Block) -> np.ndarray:
    return np.fmax.reduce(block.pixels, axis=0, keepdims=True)


def index_type(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.float32)


@stored_as("bandmorph.operators.profiles.mean_step")
def mean_step(*arguments: Any) -> np.ndarray:
    """The sum of the distances within pairs of blocks, over the count that follows them."""
    *blocks, count = arguments
    total = np.zeros((1, *blocks[0].shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for first, second in zip(blocks[::2], blocks[1::2], strict=True):
            total += np.abs(pixelwise.subtract(first.pixels, second.pixels, first.valid))
        result = (total / count).astype(index_type(blocks[0].dtype))
    return pixelwise.keep_invalid(blocks[0], result, np.nan)
