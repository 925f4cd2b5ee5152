"""An interpreter of formulas. Each instruction works on a run of a row, held as float64.

Whatever is missing or not finite becomes NaN at once, and every operation but `where` hands NaN on.
Arrays come by their addresses, so that one compiled kernel serves any number and mix of types.
"""

import enum
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from bandmorph.operators.kernels.support.compiler import Floats, helper, kernel


class Operation(enum.IntEnum):
    LOAD, STORE, CONSTANT, WHERE, ABS, SQRT, MIN, MAX, ADD, SUBTRACT, MULTIPLY, DIVIDE = range(12)
    LESS, AT_MOST, EQUAL, UNEQUAL, LOG10, POWER, FLOOR_DIVIDE, REMAINDER = range(12, 20)
    BIT_AND, BIT_OR, BIT_XOR, SHIFT_LEFT, SHIFT_RIGHT = range(20, 25)


class Stored(enum.IntEnum):
    UINT8, UINT16, INT16, INT32, FLOAT32, FLOAT64 = range(6)


def _record(integers: str, floats: str) -> np.dtype:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


INSTRUCTION = _record("operation target first second third", "argument")
PLANE = _record("stored address stride valid_address valid_stride", "nodata scale offset")
_EXACT = 2.0**53  # from here on, a float64 may have lost an integer's last bits
# Types that only numba has.
Pointer: TypeAlias = Any
Record: TypeAlias = Any
_intrinsic: Any = intrinsic  # its stubs keep the typing context as an argument


def instruction(name: str, target: int, sources: Sequence[int], argument: float) -> tuple:
    """An `INSTRUCTION`, on registers by their numbers."""
    return Operation[name.upper()], target, *(*sources, 0, 0, 0)[:3], argument


def plane(
    pixels: NDArray, valid: NDArray | None, nodata: Sequence[float], scale: float, offset: float
) -> tuple:
    """A `PLANE` of (y, x) arrays with unbroken rows, which the caller keeps alive."""
    stored = Stored.UINT8 if pixels.dtype == bool else Stored[pixels.dtype.name.upper()]
    flags = (0, 0) if valid is None else (valid.ctypes.data, valid.strides[0])
    # Adding 0 would change the sign of -0, and adding -0 changes nothing.
    numbers = nodata[0] if nodata else np.nan, scale, offset or -0.0
    return stored, pixels.ctypes.data, pixels.strides[0], *flags, *numbers


@_intrinsic
def _pointer(_: object, address: types.Type, element: types.NumberClass) -> tuple:
    kind = types.CPointer(element.instance_type)

    def generate(context: Any, builder: Any, _: object, arguments: Sequence[object]) -> object:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))

    return kind(types.int64, element), generate


@helper
def _finite(value: float) -> float:
    """Infinity less itself is NaN, and any other number is left as it is."""
    return value - (value - value)


@helper
def _truth(holds: bool, a: float, b: float) -> float:
    return np.nan if (a != a) | (b != b) else 1.0 if holds else 0.0


@helper
def _convert(source: Pointer, left: int, count: int, plane: Record, out: Pointer) -> None:
    nodata, scale, offset = plane.nodata, plane.scale, plane.offset
    if plane.stored < Stored.FLOAT32 and scale == 1 and offset == 0:  # finite as they are
        for i in range(count):
            value = np.float64(source[left + i])
            out[i] = np.nan if value == nodata else value
        return
    for i in range(count):
        value = np.float64(source[left + i])
        out[i] = np.nan if value == nodata else _finite(value * scale + offset)


@helper
def _load(plane: Record, y: int, left: int, count: int, out: Pointer) -> None:
    row = plane.address + y * plane.stride
    if plane.stored == Stored.UINT8:
        _convert(_pointer(row, np.uint8), left, count, plane, out)
    elif plane.stored == Stored.UINT16:
        _convert(_pointer(row, np.uint16), left, count, plane, out)
    elif plane.stored == Stored.INT16:
        _convert(_pointer(row, np.int16), left, count, plane, out)
    elif plane.stored == Stored.INT32:
        _convert(_pointer(row, np.int32), left, count, plane, out)
    elif plane.stored == Stored.FLOAT32:
        _convert(_pointer(row, np.float32), left, count, plane, out)
    else:
        _convert(_pointer(row, np.float64), left, count, plane, out)
    if plane.valid_address:
        valid = _pointer(plane.valid_address + y * plane.valid_stride + left, np.uint8)
        for i in range(count):
            out[i] = out[i] if valid[i] else np.nan


@helper
def _store(plane: Record, y: int, left: int, count: int, values: Pointer) -> None:
    """All NaNs get the same bits, which vector and scalar code need not give them."""
    row = plane.address + y * plane.stride
    if plane.stored == Stored.FLOAT32:
        singles = _pointer(row + 4 * left, np.float32)
        for i in range(count):
            single = np.float32(values[i])
            singles[i] = single if abs(single) < np.float32(np.inf) else np.float32(np.nan)
    elif plane.stored == Stored.FLOAT64:
        doubles = _pointer(row + 8 * left, np.float64)
        for i in range(count):
            doubles[i] = values[i] if abs(values[i]) < np.inf else np.nan
    else:
        flags = _pointer(row + left, np.uint8)
        for i in range(count):
            flags[i] = values[i] > 0
    if plane.valid_address:
        valid = _pointer(plane.valid_address + y * plane.valid_stride + left, np.uint8)
        for i in range(count):
            valid[i] &= np.uint8(values[i] == values[i])


@helper
def _on_bits(operation: int, a: float, b: float) -> float:
    is_shift = operation >= Operation.SHIFT_LEFT
    if not (abs(a) < _EXACT and abs(b) < _EXACT) or (is_shift and b < 0):
        return np.nan
    x, y = int(a), int(b)
    if operation == Operation.SHIFT_LEFT:
        return _finite(math.ldexp(a, min(y, 2048)))
    if operation == Operation.SHIFT_RIGHT:
        return float(x >> min(y, 63))
    if operation == Operation.BIT_AND:
        return float(x & y)
    return float(x | y if operation == Operation.BIT_OR else x ^ y)


@helper
def _one_by_one(operation: int, a: float, b: float) -> float:
    """The operations that have no vector instruction. They round alike wherever a pixel lies."""
    if operation >= Operation.BIT_AND:
        return _on_bits(operation, a, b)
    if operation == Operation.LOG10:
        return _finite(math.log10(a))
    if a != a or b != b:
        return np.nan
    if operation == Operation.POWER:
        return _finite(a**b)
    if b == 0:
        return np.nan
    quotient, remainder = divmod(a, b)  # numba's np.floor_divide rounds a / b first
    return _finite(quotient if operation == Operation.FLOOR_DIVIDE else remainder)


@helper
def _apply(operation: int, count: int, out: Pointer, a: Pointer, b: Pointer, c: Pointer) -> None:
    if operation == Operation.ADD:
        for i in range(count):
            out[i] = _finite(a[i] + b[i])
    elif operation == Operation.SUBTRACT:
        for i in range(count):
            out[i] = _finite(a[i] - b[i])
    elif operation == Operation.MULTIPLY:
        for i in range(count):
            out[i] = _finite(a[i] * b[i])
    elif operation == Operation.DIVIDE:
        for i in range(count):
            out[i] = _finite(a[i] / b[i])
    elif operation == Operation.LESS:
        for i in range(count):
            out[i] = _truth(a[i] < b[i], a[i], b[i])
    elif operation == Operation.AT_MOST:
        for i in range(count):
            out[i] = _truth(a[i] <= b[i], a[i], b[i])
    elif operation == Operation.EQUAL or operation == Operation.UNEQUAL:
        wanted = operation == Operation.EQUAL
        for i in range(count):
            out[i] = _truth((a[i] == b[i]) == wanted, a[i], b[i])
    elif operation == Operation.MIN:
        for i in range(count):
            x, y = a[i], b[i]
            out[i] = x if (x < y) | (x != x) else y
    elif operation == Operation.MAX:
        for i in range(count):
            x, y = a[i], b[i]
            out[i] = x if (x > y) | (x != x) else y
    elif operation == Operation.WHERE:
        for i in range(count):
            condition, x, y = a[i], b[i], c[i]
            out[i] = x if condition == 1 else y if condition == 0 else np.nan
    elif operation == Operation.ABS:
        for i in range(count):
            out[i] = abs(a[i])
    elif operation == Operation.SQRT:
        for i in range(count):
            out[i] = math.sqrt(a[i])
    else:
        for i in range(count):
            out[i] = _one_by_one(operation, a[i], b[i])


@kernel
def interpret(code: NDArray, planes: NDArray, registers: Floats, height: int, width: int) -> None:
    """Run the instructions on each run of pixels that fits in a register."""
    start, size, run = np.int64(registers.ctypes.data), registers.strides[0], registers.shape[1]
    for y in range(height):
        for left in range(0, width, run):
            count = min(run, width - left)
            for step in code:
                out = _pointer(start + step.target * size, np.float64)
                first = _pointer(start + step.first * size, np.float64)
                if step.operation == Operation.LOAD:
                    _load(planes[int(step.argument)], y, left, count, out)
                elif step.operation == Operation.STORE:
                    _store(planes[int(step.argument)], y, left, count, first)
                elif step.operation == Operation.CONSTANT:
                    value = step.argument
                    for i in range(count):
                        out[i] = value
                else:
                    second = _pointer(start + step.second * size, np.float64)
                    third = _pointer(start + step.third * size, np.float64)
                    _apply(step.operation, count, out, first, second, third)
