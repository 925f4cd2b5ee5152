"""Functions of blocks, for `Mapped` nodes. They import kernels only when they run."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.errors import InputError
from bandmorph.operators.expression import Mapped, coding_memory
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.needs import Shape, needs, per_pixel
from bandmorph.operators.orders import GraphOrder, Order

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block


@needs(per_pixel(more=1))
@stored_as("bandmorph.operators.pixelwise.valid_of")
def valid_of(block: Block, bands: int = 1) -> np.ndarray:
    """Where the block is valid, as an image of one band, or band by band."""
    valid = block.valid_pixels if bands == 1 else block.valid
    return np.broadcast_to(True if valid is None else valid, (bands, *block.shape)).copy()


@needs(per_pixel(more=1))
def with_validity_band(block: Block) -> np.ndarray:
    """The pixels, and after them a band that is 1 where they are valid."""
    return np.concatenate([block.pixels, valid_of(block)], dtype=block.dtype)


def keep_invalid(block: Block, pixels: np.ndarray, fill: float | None = None) -> np.ndarray:
    """`pixels`, changed in place to `fill`, or else to the block's own, where it is invalid."""
    if block.valid is not None:
        valid = block.valid if len(block.valid) in (1, len(pixels)) else valid_of(block)
        np.copyto(pixels, block.pixels if fill is None else fill, where=np.logical_not(valid))
    return pixels


@needs(per_pixel())
@stored_as("bandmorph.operators.pixelwise.choose")
def choose(otherwise: Block, chosen: Block, condition: Block) -> np.ndarray:
    return np.where(condition.pixels, chosen.pixels, otherwise.pixels)


@stored_as("bandmorph.operators.pixelwise.stand_in")
def stand_in(image: Block, other: Block) -> np.ndarray:
    """`other` where both are valid, else `image`."""
    both = valid_of(image, image.bands) & valid_of(other, image.bands)
    return np.where(both, other.pixels, image.pixels)


@needs(lambda node, shape: 2 * coding_memory(node.arguments[0], node.inputs[0].spectrum, shape))
@stored_as("bandmorph.operators.pixelwise.is_less")
def is_less(first: Block, second: Block, order: Order) -> np.ndarray:
    return first.is_less(second, order)


def _graph_need(node: Mapped, shape: Shape) -> int:
    from bandmorph.operators.selection.window_filters import graph_memory

    return graph_memory(node.arguments[0].array, node.spectrum[0], shape)


@needs(_graph_need)
@stored_as("bandmorph.operators.pixelwise.graph_filter")
def graph_filter(block: Block, footprint: Footprint, order: GraphOrder, which: str) -> np.ndarray:
    from bandmorph.operators.selection.window_filters import graph_filter

    window = footprint.array
    return graph_filter(
        block.pixels, block.valid_pixels, window, which, order.weight, order.reference
    )


def _median_need(node: Mapped, shape: Shape) -> int:
    from bandmorph.operators.selection.window_filters import least_sum_memory

    footprint, method = node.arguments
    return least_sum_memory(footprint.array, node.spectrum[0], shape, 1 + (method == "ddf"))


@needs(_median_need)
@stored_as("bandmorph.operators.pixelwise.vector_median")
def vector_median(block: Block, footprint: Footprint, method: str) -> np.ndarray:
    from bandmorph.operators.selection.window_filters import vector_median

    return vector_median(block.pixels, block.valid_pixels, footprint.array, method)


def difference_type(dtype: np.dtype, norm: bool = False) -> np.dtype:
    """The narrowest type that holds any difference of two values, and a nodata besides."""
    if norm:
        return np.dtype(np.float64)
    if dtype.kind == "b":
        return dtype
    return np.dtype(f"{'f' if dtype.kind == 'f' else 'i'}{min(2 * dtype.itemsize, 8)}")


def difference_nodata(dtype: np.dtype) -> float | None:
    """The nodata of a result of `difference_type`."""
    return {"b": None, "f": np.nan}[dtype.kind] if dtype.kind in "bf" else int(np.iinfo(dtype).min)


def subtract(a: np.ndarray, b: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """`a - b` in its `difference_type`, with no regard for the pixels that are not `valid`."""
    if a.dtype.kind == "b":
        return a ^ b
    with np.errstate(invalid="ignore", over="ignore"):
        result = np.subtract(a, b, dtype=difference_type(a.dtype), casting="unsafe")
    if a.dtype.kind == "f":
        result[a == b] = 0  # infinity less itself would be NaN, which is nodata
    elif a.itemsize == 8:
        wrapped = ((a < b) != (result < 0)) | (result == np.iinfo(np.int64).min)
        if (wrapped if valid is None else wrapped & valid).any():
            raise InputError(
                "A difference of these 64-bit integers does not fit in int64. "
                "Convert the image to float64 first, or use norm=True."
            )
    return result


@needs(per_pixel(inputs=1, more=48))
@stored_as("bandmorph.operators.pixelwise.difference")
def difference(first: Block, second: Block, norm: bool) -> np.ndarray:
    a, b = first.pixels, second.pixels
    if not norm:
        result = subtract(a, b, first.valid)
        return keep_invalid(first, result, difference_nodata(result.dtype) or False)
    total = np.zeros((1, *first.shape))
    for one, other, valid in zip(a, b, valid_of(first, first.bands), strict=True):
        if a.dtype.kind in "bf":
            distance = subtract(one, other, None).astype(np.float64)
        else:
            unsigned = np.maximum(one, other) - np.minimum(one, other)
            distance = unsigned.view(f"u{a.itemsize}").astype(np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            total += np.where(valid, distance * distance, 0)
    return keep_invalid(first, np.sqrt(total), np.nan)
