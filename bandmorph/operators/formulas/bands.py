"""Formulas on the bands of images, as nodes of an expression."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.errors import InputError
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped, Node, Part
from bandmorph.operators.formulas import running
from bandmorph.operators.formulas.programs import Program
from bandmorph.operators.formulas.running import Operand, Reading
from bandmorph.operators.needs import Shape, needs

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block

# The operations whose result is finite whenever their operands are.
_SAFE = {"load", "constant", "less", "at_most", "equal", "unequal", "min", "max", "where", "abs"}


class Band(NamedTuple):
    """A band that a formula may name."""

    image: Node
    position: int
    reading: Reading
    masks: tuple[Node, ...]  # zero marks a pixel, or a band of it, as missing

    @property
    def can_be_missing(self) -> bool:
        return bool(self.reading.nodata or self.masks) or self.image.spectrum[1].kind == "f"


class _Place(NamedTuple):
    """Where a band and its masks lie among the blocks: each is a block and a plane of it."""

    pixels: tuple[int, int]
    reading: Reading
    masks: tuple[tuple[int, int], ...]


def _operands(blocks: Sequence[Block], places: Sequence[_Place]) -> list[Operand]:
    @functools.cache
    def valid(masks: tuple[tuple[int, int], ...]) -> np.ndarray | None:
        planes = [blocks[block].pixels[plane].astype(bool, copy=False) for block, plane in masks]
        return functools.reduce(np.logical_and, planes) if planes else None

    return [
        Operand(blocks[block].pixels[plane], reading, valid(masks))
        for (block, plane), reading, masks in places
    ]


def _round_into(out: np.ndarray, values: np.ndarray) -> None:
    """Invalid pixels become 0. Both limits below are exact as floats, which 2^63 - 1 is not."""
    np.copyto(np.rint(values, out=values), 0, where=np.isnan(values))
    limits = np.iinfo(out.dtype)
    for value in map(float, (values.min(), values.max())):
        if not limits.min <= value < limits.max + 1:
            raise InputError(
                f"The expression gives {value:.16g}, which {out.dtype} cannot hold. Choose a wider "
                f"dtype, or limit the result, as in clip(..., {limits.min}, {limits.max})."
            )
    out[...] = values


class _Task(NamedTuple):
    program: Program
    places: tuple[_Place, ...]  # of the program's inputs
    dtype: str
    has_flags: bool  # the result has one more plane, which is 1 where all others are valid


def _need(node: Mapped, shape: Shape) -> int:
    """Mostly the kernel reads the inputs and writes the result as they are."""
    program, places, dtype, _ = node.arguments[0]
    types = [source.spectrum[1] for source in node.inputs]
    copies = sum(reading.needs_copy(types[block]) for (block, _), reading, _ in places)
    masks = {place.masks for place in places if place.masks}
    size = 18 * bool(copies) + 8 * copies
    size += sum(len(each) + 1 for each in masks if len(each) > 1 or types[each[0][0]] != BOOLEAN)
    size += (9 * len(program.results) + 2) * (np.dtype(dtype).kind in "iu")
    return size * math.prod(shape) + running.register_bytes(program)


@needs(_need)
@stored_as("bandmorph.operators.formulas.bands._calculated")
def _calculated(*arguments: Block | _Task) -> np.ndarray:
    blocks: Sequence[Block]
    *blocks, (program, places, dtype, has_flags) = arguments  # type: ignore[assignment, misc]
    count, shape = len(program.results), blocks[0].shape
    out = np.empty((count + has_flags, *shape), dtype)
    operands, values, flags = _operands(blocks, places), out[:count], out[count:]
    if out.dtype.kind in "iu":
        running.run(program, operands, unrounded := np.empty(values.shape))
        flags[...] = ~np.isnan(unrounded).any(axis=0)
        _round_into(values, unrounded)
    else:
        flags[...] = True
        running.run(program, operands, values, flags[0] if has_flags else None)
    return out


def calculate(
    image: Node, program: Program, bands: Sequence[Band], dtype: np.dtype
) -> tuple[Node, Node | None]:
    """The result on the grid of `image`, and where it is valid unless NaN or nothing says so.

    `bands` are those of the program's scope. Both nodes are parts of one, which is computed once.
    """
    inputs = {image: 0}

    def place(node: Node, band: int) -> tuple[int, int]:
        return inputs.setdefault(node, len(inputs)), band % node.spectrum[0]

    named = [bands[position] for position in program.variables]
    places = tuple(
        _Place(place(node, band), reading, tuple(place(mask, band) for mask in masks))
        for node, band, reading, masks in named
    )
    can_fail = any(band.can_be_missing for band in named) or any(
        step.operation not in _SAFE for step in program.steps
    )
    task = _Task(program, places, dtype.name, can_fail and dtype.kind != "f")
    count = len(program.results)
    whole = Mapped(_calculated, tuple(inputs), (task,), changes=(count + task.has_flags, dtype))
    if not task.has_flags:
        return whole, None
    return Part(whole, 0, count, dtype), Part(whole, count, 1, BOOLEAN)
