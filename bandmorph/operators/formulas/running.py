"""Runs a program on planes of pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.formulas.programs import Program
from bandmorph.operators.validity import NearLimit, differs_from

RUN = 256  # pixels that pass through the whole program together, and so stay in the cache
_READ_AS_THEY_ARE = ("bool", "uint8", "uint16", "int16", "int32", "float32", "float64")


class Reading(NamedTuple):
    """How stored values become numbers."""

    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0

    def needs_copy(self, dtype: np.dtype) -> bool:
        """Whether the kernel needs help with the type or the nodata."""
        is_plain = len(self.nodata) < 2 and not any(isinstance(n, NearLimit) for n in self.nodata)
        return not (is_plain and dtype.name in _READ_AS_THEY_ARE)


class Operand(NamedTuple):
    pixels: np.ndarray  # (y, x)
    reading: Reading = Reading()
    valid: np.ndarray | None = None


def _readable(operand: Operand) -> Operand:
    """The same in a form that the kernel reads: unbroken rows, with one plain nodata at most."""
    pixels, reading, valid = operand
    if reading.needs_copy(pixels.dtype):
        stored, pixels = pixels, pixels.astype(np.result_type(pixels.dtype, np.float32))
        for nodata in reading.nodata:
            np.copyto(pixels, np.nan, where=~differs_from(stored, nodata))
        reading = reading._replace(nodata=())
    return Operand(_in_rows(pixels), reading, None if valid is None else _in_rows(valid))


def _in_rows(plane: np.ndarray) -> np.ndarray:
    if plane.strides[1] == plane.itemsize and plane.dtype.isnative and plane.flags.aligned:
        return plane
    return np.array(plane, plane.dtype.newbyteorder("="), order="C")


def _registers(program: Program) -> list[int]:
    """Where each step leaves its value. A register is free again once that has been used."""
    last_use = {operand: at for at, step in enumerate(program.steps) for operand in step.operands}
    last_use |= dict.fromkeys(program.results, len(program.steps))
    registers: list[int] = []
    free: list[int] = []
    count = 0
    for at, step in enumerate(program.steps):
        if not free:
            free, count = [count], count + 1
        registers.append(free.pop())
        free += [registers[each] for each in dict.fromkeys(step.operands) if last_use[each] == at]
    return registers


def register_bytes(program: Program) -> int:
    return (max(_registers(program)) + 1) * RUN * 8


def run(
    program: Program,
    operands: Sequence[Operand],
    results: np.ndarray,
    valid: np.ndarray | None = None,
) -> None:
    """Fill the (formula, y, x) results, which are float32, float64 or boolean.

    Invalid floats are NaN. Invalid booleans are false, and clear their pixel in `valid`.
    """
    from bandmorph.operators.kernels import formulas as kernel
    from bandmorph.operators.kernels.support.planes import aligned_empty

    # This list keeps alive the arrays whose addresses the kernel gets.
    planes = [*map(_readable, operands), *(Operand(result, valid=valid) for result in results)]
    records = [kernel.plane(pixels, flags, *reading) for pixels, reading, flags in planes]
    registers = _registers(program)
    instructions = [
        kernel.instruction(operation, target, [registers[each] for each in sources], argument)
        for (operation, sources, argument), target in zip(program.steps, registers, strict=True)
    ]
    instructions += [
        kernel.instruction("store", 0, [registers[step]], position)
        for position, step in enumerate(program.results, len(operands))
    ]
    memory = aligned_empty((max(registers) + 1, RUN), np.float64)
    code, places = np.array(instructions, kernel.INSTRUCTION), np.array(records, kernel.PLANE)
    kernel.interpret(code, places, memory, *results.shape[1:])
