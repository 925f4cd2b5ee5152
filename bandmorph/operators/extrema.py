"""Holes, peaks and pits: reconstructions from seeds that the image itself gives."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.operators.composition import BOOLEAN, Lattice
from bandmorph.operators.expression import Mapped, Marked, Marking, Node
from bandmorph.operators.local import pixelwise
from bandmorph.operators.orders import as_order

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block


def _only_at(lattice: Lattice, image: Node, flags: Node) -> Node:
    """The image as a seed that is valid just where `flags` are true."""
    rule = "each" if lattice.order.is_marginal else "all"
    return Marked(image, Marking(((),) * image.spectrum[0], rule, (flags,)))


@stored_as("bandmorph.operators.extrema._rim")
def _rim(block: Block, layers: int, connectivity: int) -> np.ndarray:
    """The valid pixels that lie on the block's edge or next to an invalid one."""
    if block.valid is None:
        rim = np.zeros((layers, *block.shape), bool)
        rim[:, [0, -1]] = rim[:, :, [0, -1]] = True
        return rim
    rim = pixelwise.valid_of(block, layers)
    across = rim[:, :, :-2] & rim[:, :, 1:-1] & rim[:, :, 2:]
    beside = across if connectivity == 8 else rim[:, :, 1:-1]
    rim[:, 1:-1, 1:-1] ^= across[:, 1:-1] & beside[:, :-2] & beside[:, 2:]
    return rim


def fill_holes(lattice: Lattice, image: Node) -> Node:
    layers = lattice.layers(image)
    # With a reach of one, a block's edge is halo unless it is the image's edge.
    rim = Mapped(_rim, (image,), (layers, lattice.connectivity), (1, 1), (layers, BOOLEAN))
    return lattice.grow(_only_at(lattice, image, rim), image, dual=True)


@stored_as("bandmorph.operators.extrema._both")
def _both(first: Block, second: Block) -> np.ndarray:
    return first.pixels & second.pixels


def regional_maxima(lattice: Lattice, image: Node, dual: bool) -> Node:
    """Flags for the plateaus that the pixels with a greater neighbour cannot refill."""

    def is_below(first: Node, second: Node) -> Node:
        return lattice.is_less(second, first) if dual else lattice.is_less(first, second)

    slopes = is_below(image, lattice.erosion(image, lattice.neighbours, not dual))
    grown = lattice.grow(_only_at(lattice, image, slopes), image, dual)
    # No seed reaches a flat island, which has no extrema.
    layers = lattice.layers(image)
    ground = Mapped(pixelwise.valid_of, (image,), (layers,), changes=(layers, BOOLEAN))
    reached = replace(lattice, order=as_order("marginal")).grow(slopes, ground)
    return Mapped(_both, (is_below(grown, image), reached), changes=(layers, BOOLEAN))


def _shift_floats(pixels: np.ndarray, h: float) -> np.ndarray:
    most = np.finfo(pixels.dtype).max
    with np.errstate(over="ignore", invalid="ignore"):
        shifted = pixels + pixels.dtype.type(h)
    return np.clip(shifted, -most, most, out=shifted, where=np.isfinite(pixels))


def _shift_integers(pixels: np.ndarray, h: int, bits: int | None) -> np.ndarray:
    from bandmorph.operators.codec import bit_depth, from_unsigned, to_unsigned

    values, top = to_unsigned(pixels), 2 ** (bits or bit_depth(pixels.dtype)) - 1
    step = min(abs(h), top)
    shifted = np.minimum(values, top - step) + step if h > 0 else np.maximum(values, step) - step
    return from_unsigned(shifted, pixels.dtype)


@stored_as("bandmorph.operators.extrema._shifted")
def _shifted(
    block: Block, h: float, nodata: tuple[tuple[float, ...], ...], bits: int | None
) -> np.ndarray:
    """The pixels plus `h`, saturating, and one step short wherever that would be nodata."""
    pixels, is_float = block.pixels, block.dtype.kind == "f"
    shifted = _shift_floats(pixels, h) if is_float else _shift_integers(pixels, int(h), bits)
    for band, old, values in zip(shifted, pixels, nodata, strict=True):
        for value in values:
            hit = (band == value) & (old != value)
            if hit.any():
                back = value - 1 if h > 0 else value + 1
                band[hit] = np.nextafter(band[hit], old[hit]) if is_float else back
    return shifted


def h_maxima(lattice: Lattice, image: Node, h: float, dual: bool, bits: int | None) -> Node:
    """Lower each peak by `h`. `bits` is the depth of unsigned pixels, if below their type's."""
    assert image.marking is not None
    arguments = h if dual else -h, image.marking.nodata, bits
    return lattice.grow(Mapped(_shifted, (image,), arguments, changes=image.spectrum), image, dual)
