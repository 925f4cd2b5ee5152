"""`Planes`: an image of codes as kernels see it, a cursor into (plane, row, column) memory.

One compiled kernel serves every stride. It is specialised only on the word, on the plane
count when that is small, and on how the planes compare: first plane first, or `mixed`, as if
their bits were interleaved. Small work does without the count: see `tuning`.
"""

import copy
import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import (
    NativeValue,
    make_attribute_wrapper,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numpy.typing import DTypeLike

VECTOR_BYTES = 64
_MOST_UNROLLED_PLANES = 16
_FIELDS = ("plane_stride", "row_stride", "count", "height", "width")


class PlanesType(types.Type):
    """The numba type of `Planes`. `unrolled` is the plane count, or 0 if known only at run time.

    A function that takes a `general` one is compiled in haste.
    """

    def __init__(
        self, bits: int, unrolled: int, mixed: bool, lanes: int, general: bool = False
    ) -> None:
        self.bits, self.unrolled, self.mixed, self.lanes = bits, unrolled, mixed, lanes
        self.word, self.general = types.Integer.from_bitwidth(bits, signed=False), general
        super().__init__(f"Planes({bits}, {'any' if general else unrolled}, {mixed}, {lanes})")


_planes_type = functools.cache(PlanesType)


class Planes:
    """Wraps a (plane, row, column) array of unsigned words for a kernel.

    `lanes` is the number of pixels in a vector. `unroll=False` shares one compiled kernel
    between all plane counts. Planes that say whether they are `mixed` are codes, and a kernel must
    take those with any count, unrolled or not.
    """

    __slots__ = ("_is_codes", "_numba_type_", "array", "raw", "row_stride")

    # Only a kernel can read these.
    count: int
    height: int
    width: int

    def __init__(
        self, array: np.ndarray, mixed: bool | None = None, *, lanes: int = 0, unroll: bool = True
    ) -> None:
        size = array.itemsize
        if array.strides[2] != size and array.shape[2] > 1:
            array = np.ascontiguousarray(array)
        count = len(array)
        self.array, self._is_codes = array, unroll and mixed is not None
        self.row_stride = array.strides[1] // size
        self.raw = (array.ctypes.data, array.strides[0] // size, self.row_stride, *array.shape)
        self._numba_type_ = _planes_type(
            8 * size,
            count if unroll and count <= _MOST_UNROLLED_PLANES else 0,
            bool(mixed) and count > 1,
            lanes or VECTOR_BYTES // size,
        )

    def general(self) -> "Planes":
        """The same codes for the kernel that serves every count. Other planes stay as they are."""
        if not self._is_codes:
            return self
        other, kind = copy.copy(self), self._numba_type_
        mixed = kind.mixed or len(self.array) == 1  # as the default order is; one plane is either
        other._numba_type_ = _planes_type(kind.bits, 0, mixed, kind.lanes, True)
        return other


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that starts on a cache line, so that no vector of it straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + VECTOR_BYTES, np.uint8)
    start = -memory.ctypes.data % VECTOR_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_planes(count: int, height: int, width: int, word: np.dtype) -> np.ndarray:
    """Uninitialised working planes, with a spare vector after each row.

    The planes of a row lie together, an odd number of cache lines apart, so that they do not
    evict each other.
    """
    lanes = VECTOR_BYTES // word.itemsize
    stride = ((-(-width // lanes) + 1) | 1) * lanes
    return aligned_empty((height, count, stride), word).transpose(1, 0, 2)[:, :, :width]


_NO_MASK = Planes(np.empty((1, 0, 0), np.uint8))


def mask_planes(mask: np.ndarray | None) -> Planes:
    """A boolean (row, column) array as one plane; None gives a plane of height 0."""
    return _NO_MASK if mask is None else Planes(mask.view(np.uint8)[None])


@typeof_impl.register(Planes)
def _typeof(value: Planes, context: object) -> PlanesType:
    return value._numba_type_


@register_model(PlanesType)
class _Model(models.StructModel):
    def __init__(self, manager: object, kind: PlanesType) -> None:
        members = [("data", types.CPointer(kind.word)), *((name, types.intp) for name in _FIELDS)]
        super().__init__(manager, kind, members)


for _name in _FIELDS:
    make_attribute_wrapper(PlanesType, _name, _name)


@unbox(PlanesType)
def _unbox(kind: PlanesType, value: ir.Value, c: Any) -> NativeValue:
    boxed = c.pyapi.object_getattr_string(value, "raw")
    raw = c.unbox(types.UniTuple(types.intp, 1 + len(_FIELDS)), boxed)
    c.pyapi.decref(boxed)
    address, *numbers = cgutils.unpack_tuple(c.builder, raw.value)
    planes = cgutils.create_struct_proxy(kind)(c.context, c.builder)
    planes.data = c.builder.inttoptr(address, planes.data.type)
    for name, number in zip(_FIELDS, numbers, strict=True):
        setattr(planes, name, number)
    return NativeValue(planes._getvalue(), is_error=raw.is_error)
