"""Vector operations on `Planes`, as numba intrinsics.

Each acts on one vector of pixels at a cursor. They emit plain LLVM vector code and no
instruction of any one processor, so the same source runs on AVX-512, AVX2, SSE2 and NEON.
"""

import copy as copying
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from bandmorph.operators.kernels.support.planes import VECTOR_BYTES, PlanesType

_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = get_host_cpu_features() if _CHOSEN is None else _CHOSEN
# What the processor compares at once. Those with registers of 16 bytes do best with pairs of them.
_IS_WIDE = "+avx512bw" in _FEATURES or getattr(config, "CPU_NAME", None) == "x86-64-v4"
REGISTER_BYTES = VECTOR_BYTES if _IS_WIDE else 32
_INDEX = ir.IntType(64)
_Emit = Callable[..., ir.Value | None]


class Cursor:
    """Emits the loads and stores of one `Planes` value."""

    def __init__(
        self, context: BaseContext, builder: ir.IRBuilder, kind: PlanesType, value: ir.Value
    ) -> None:
        self.builder, self.kind = builder, kind
        # Otherwise LLVM spills vectors across cache lines, as the stack happens to lie.
        builder.function.attributes.alignstack = VECTOR_BYTES
        builder.function.attributes.add("nounwind")  # llvmlite writes none of an empty set
        self.fields = cgutils.create_struct_proxy(kind)(context, builder, value=value)
        self.vector = ir.VectorType(ir.IntType(kind.bits), kind.lanes)
        self.count = _INDEX(kind.unrolled) if kind.unrolled else self.fields.count
        self._first = 0

    @property
    def parts(self) -> int:
        """Many planes overflow the registers unless they are taken a register's width at a time."""
        size = self.kind.lanes * self.kind.bits // 8
        return 1 if self.kind.unrolled == 1 else max(size // REGISTER_BYTES, 1)

    def part(self, number: int) -> "Cursor":
        if self.parts == 1:
            return self
        part, lanes = copying.copy(self), self.kind.lanes // self.parts
        part.vector, part._first = ir.VectorType(self.vector.element, lanes), number * lanes
        return part

    def pointer(self, plane: ir.Value) -> ir.Value:
        offset = self.builder.mul(plane, self.fields.plane_stride)
        return self.builder.gep(self.fields.data, [offset])

    def _vector_pointer(self, plane: ir.Value, column: int = 0) -> ir.Value:
        pointer = self.builder.gep(self.pointer(plane), [_INDEX(self._first + column)])
        return self.builder.bitcast(pointer, self.vector.as_pointer())

    def load(self, plane: ir.Value, column: int = 0) -> ir.Value:
        return self.builder.load(self._vector_pointer(plane, column), align=1)

    def store(self, plane: ir.Value, value: ir.Value) -> None:
        self.builder.store(value, self._vector_pointer(plane), align=1)

    def each_plane(self, emit: Callable[[ir.Value], object], start: int = 0) -> None:
        if self.kind.unrolled:
            for plane in range(start, self.kind.unrolled):
                emit(_INDEX(plane))
        else:
            with cgutils.for_range(self.builder, self.count, start=_INDEX(start)) as loop:
                emit(loop.index)


class Registers(Cursor):
    """A vector of unrolled planes that is held as values, not in memory."""

    parts = 1

    def __init__(self, like: Cursor, values: Iterable[ir.Value] = ()) -> None:
        self.kind, self.values = like.kind, dict(enumerate(values))

    def load(self, plane: ir.Value, column: int = 0) -> ir.Value:
        return self.values[plane.constant]

    def store(self, plane: ir.Value, value: ir.Value) -> None:
        self.values[plane.constant] = value


def emitter(result: types.Type | Callable[..., types.Type] = types.void) -> Callable[[_Emit], Any]:
    """Make an intrinsic of `emit(builder, *arguments)`, which gets `Planes` as `Cursor`s.

    `result` is the numba type returned, or a function of the first argument's type.
    """

    def decorate(emit: _Emit) -> object:
        def typer(typing_context: object, *kinds: types.Type) -> tuple[object, _Emit]:
            def generate(
                context: BaseContext, builder: ir.IRBuilder, _: object, packed: list[ir.Value]
            ) -> ir.Value:
                arguments = [
                    Cursor(context, builder, kind, value)
                    if isinstance(kind, PlanesType)
                    else context.cast(builder, value, kind, types.int64)
                    for kind, value in zip(
                        kinds, cgutils.unpack_tuple(builder, packed[0]), strict=True
                    )
                ]
                value = emit(builder, *arguments)
                return context.get_dummy_value() if value is None else value

            returned = result if isinstance(result, types.Type) else result(kinds[0])
            return returned(types.StarArgTuple.from_types(kinds)), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


def splat(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    vector = ir.VectorType(value.type, lanes)
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))


def resize(builder: ir.IRBuilder, value: ir.Value, target: ir.Type) -> ir.Value:
    """Zero-extend or truncate an integer, or each lane of a vector."""
    old, new = (getattr(kind, "element", kind).width for kind in (value.type, target))
    if old == new:
        return value
    return builder.zext(value, target) if old < new else builder.trunc(value, target)


def _less_by_first_bits(builder: ir.IRBuilder, a: Cursor, b: Cursor) -> ir.Value:
    """Note which bits have differed yet, and those that `a` had set when they first did.

    Each plane adds one step to the chain that the result waits for.
    """
    first = a.load(_INDEX(0)), b.load(_INDEX(0))
    differed = cgutils.alloca_once_value(builder, builder.xor(*first))
    won = cgutils.alloca_once_value(builder, builder.and_(first[0], builder.not_(first[1])))

    def note(plane: ir.Value) -> None:
        own, other, before = a.load(plane), b.load(plane), builder.load(differed)
        wins = builder.and_(own, builder.not_(builder.or_(other, before)))
        builder.store(builder.or_(builder.load(won), wins), won)
        builder.store(builder.or_(before, builder.xor(own, other)), differed)

    a.each_plane(note, start=1)
    own = builder.load(won)
    return builder.icmp_unsigned("<", own, builder.xor(own, builder.load(differed)))


def emit_less(builder: ir.IRBuilder, a: Cursor, b: Cursor) -> ir.Value:
    """The lanes in which the code at `a` is less than the code at `b`.

    From the last plane to the first, keep each side's part wherever the two differ: whole
    words for plain codes, single bits for mixed ones. What is kept compares as the codes do,
    so a bit-mixing code is compared without ever being built. That is two logic instructions a
    band with AVX-512, and five without.
    """
    if a.kind.mixed and REGISTER_BYTES < VECTOR_BYTES:  # which lack AVX-512's three-way logic
        return _less_by_first_bits(builder, a, b)
    unrolled = a.kind.unrolled
    last = _INDEX(unrolled - 1) if unrolled else builder.sub(a.count, _INDEX(1))
    kept = [cgutils.alloca_once_value(builder, side.load(last)) for side in (a, b)]

    def keep(back: ir.Value) -> None:
        plane = _INDEX(last.constant - back.constant) if unrolled else builder.sub(last, back)
        pair = a.load(plane), b.load(plane)
        for slot, value in zip(kept, pair, strict=True):
            old = builder.load(slot)
            if a.kind.mixed:
                new = builder.xor(old, builder.and_(builder.xor(old, value), builder.xor(*pair)))
            else:
                new = builder.select(builder.icmp_unsigned("!=", *pair), value, old)
            builder.store(new, slot)

    a.each_plane(keep, start=1)
    return builder.icmp_unsigned("<", *map(builder.load, kept))


def emit_sort(
    builder: ir.IRBuilder, low: Cursor | None, high: Cursor | None, a: Cursor, b: Cursor
) -> None:
    for part in range(a.parts):
        _sort_part(
            builder, low and low.part(part), high and high.part(part), a.part(part), b.part(part)
        )


def _sort_part(
    builder: ir.IRBuilder, low: Cursor | None, high: Cursor | None, a: Cursor, b: Cursor
) -> None:
    less = emit_less(builder, a, b)
    stores, held = [], 16 if REGISTER_BYTES == VECTOR_BYTES else 5

    def select(plane: ir.Value) -> None:
        pair = a.load(plane), b.load(plane)
        for target, choices in ((low, pair), (high, pair[::-1])):
            if target is not None:
                stores.append((target, plane, builder.select(less, *choices)))
        # The planes that the registers still hold from comparing all load before any stores.
        while stores and not (a.kind.unrolled and plane.constant < held):
            target, plane, value = stores.pop()
            target.store(plane, value)

    a.each_plane(select)
    for target, plane, value in stores:
        target.store(plane, value)


@emitter()
def least(builder: ir.IRBuilder, target: Cursor, a: Cursor, b: Cursor) -> None:
    emit_sort(builder, target, None, a, b)


@emitter()
def greatest(builder: ir.IRBuilder, target: Cursor, a: Cursor, b: Cursor) -> None:
    emit_sort(builder, None, target, a, b)


@emitter()
def exchange(builder: ir.IRBuilder, low: Cursor, high: Cursor, a: Cursor, b: Cursor) -> None:
    """`least` and `greatest` for the price of one comparison."""
    emit_sort(builder, low, high, a, b)


@emitter(types.int64)
def lanes_less(builder: ir.IRBuilder, a: Cursor, b: Cursor) -> ir.Value:
    """A bit for each lane, set where `a` is less than `b`."""
    bits = builder.bitcast(emit_less(builder, a, b), ir.IntType(a.kind.lanes))
    return resize(builder, bits, _INDEX)


@emitter()
def copy(builder: ir.IRBuilder, target: Cursor, source: Cursor) -> None:
    target.each_plane(lambda plane: target.store(plane, source.load(plane)))


@emitter()
def complement(builder: ir.IRBuilder, planes: Cursor) -> None:
    """Flip every bit, which reverses the order."""
    planes.each_plane(lambda plane: planes.store(plane, builder.not_(planes.load(plane))))


@emitter(lambda kind: kind)
def at(builder: ir.IRBuilder, planes: Cursor, row: ir.Value, column: ir.Value) -> ir.Value:
    """The cursor moved by so many rows and columns."""
    offset = builder.add(builder.mul(row, planes.fields.row_stride), column)
    planes.fields.data = builder.gep(planes.fields.data, [offset])
    return planes.fields._getvalue()


@emitter(lambda kind: kind)
def temporary(builder: ir.IRBuilder, like: Cursor) -> ir.Value:
    """One vector of pixels on the stack, or in registers. Call it outside loops."""
    if like.kind.unrolled:
        memory = cgutils.alloca_once(builder, like.vector, size=like.kind.unrolled)
    else:
        memory = builder.alloca(like.vector, size=like.count)
    memory.align = VECTOR_BYTES
    like.fields.data = builder.bitcast(memory, like.fields.data.type)
    like.fields.plane_stride = _INDEX(like.kind.lanes)
    return like.fields._getvalue()


@emitter(types.int64)
def lanes(builder: ir.IRBuilder, planes: Cursor) -> ir.Value:
    """The number of pixels in a vector."""
    return _INDEX(planes.kind.lanes)


@emitter(lambda kind: kind.word)
def get(builder: ir.IRBuilder, planes: Cursor, plane: ir.Value, column: ir.Value) -> ir.Value:
    return builder.load(builder.gep(planes.pointer(plane), [column]))


@emitter()
def put(
    builder: ir.IRBuilder, planes: Cursor, plane: ir.Value, column: ir.Value, value: ir.Value
) -> None:
    word = resize(builder, value, ir.IntType(planes.kind.bits))
    builder.store(word, builder.gep(planes.pointer(plane), [column]))


@emitter()
def copy_run(builder: ir.IRBuilder, target: Cursor, source: Cursor, length: ir.Value) -> None:
    """Copy `length` pixels, which need not fill whole vectors."""
    target.each_plane(
        lambda plane: cgutils.raw_memcpy(
            builder, target.pointer(plane), source.pointer(plane), length, target.kind.bits // 8
        )
    )


@emitter()
def fill_run(builder: ir.IRBuilder, target: Cursor, length: ir.Value, ones: ir.Value) -> None:
    """Set `length` pixels to the greatest code if `ones`, else to the least."""
    size = builder.mul(length, _INDEX(target.kind.bits // 8))
    byte = builder.trunc(builder.neg(ones), ir.IntType(8))
    target.each_plane(lambda plane: cgutils.memset(builder, target.pointer(plane), size, byte))


def _replace(
    builder: ir.IRBuilder, target: Cursor, mask: Cursor, other: Callable[[ir.Value], ir.Value]
) -> None:
    """Set the pixels whose byte in `mask` is 0, if there are any, to `other(plane)`."""
    mask.vector = ir.VectorType(ir.IntType(8), target.kind.lanes)
    chosen = builder.icmp_unsigned("==", mask.load(_INDEX(0)), mask.vector(None))
    bits = builder.bitcast(chosen, ir.IntType(target.kind.lanes))
    with builder.if_then(builder.icmp_unsigned("!=", bits, bits.type(0))):
        target.each_plane(
            lambda plane: target.store(
                plane, builder.select(chosen, other(plane), target.load(plane))
            )
        )


@emitter()
def blank(builder: ir.IRBuilder, target: Cursor, mask: Cursor, ones: ir.Value) -> None:
    """Set the pixels whose byte in `mask` is 0 to the greatest code if `ones`, else the least."""
    fill = splat(
        builder, resize(builder, builder.neg(ones), target.vector.element), target.kind.lanes
    )
    _replace(builder, target, mask, lambda plane: fill)


@emitter()
def blend(builder: ir.IRBuilder, target: Cursor, mask: Cursor, source: Cursor) -> None:
    """Copy the pixels whose byte in `mask` is 0."""
    _replace(builder, target, mask, source.load)


@emitter()
def prefetch(builder: ir.IRBuilder, planes: Cursor) -> None:
    """Start fetching the vector at the cursor, which may lie outside the array."""
    if not planes.kind.unrolled:  # so many would evict each other
        return
    byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
    fetch = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    planes.each_plane(
        lambda plane: builder.call(
            fetch, [builder.bitcast(planes.pointer(plane), byte), number(0), number(2), number(1)]
        )
    )


@emitter()
def spread(builder: ir.IRBuilder, left: Cursor, right: Cursor, source: Cursor) -> None:
    """Each pixel's neighbours within the vector; the least code where it has none."""
    count = source.kind.lanes
    shifts = [count, *range(count - 1)], list(range(1, count + 1))

    def shift(plane: ir.Value) -> None:
        value = source.load(plane)
        for target, places in zip((left, right), shifts, strict=True):
            pattern = ir.VectorType(ir.IntType(32), count)(places)
            target.store(plane, builder.shuffle_vector(value, source.vector(None), pattern))

    source.each_plane(shift)


@emitter()
def add(builder: ir.IRBuilder, total: Cursor, term: Cursor) -> None:
    total.each_plane(
        lambda plane: total.store(plane, builder.add(total.load(plane), term.load(plane)))
    )


@emitter(types.int64)
def lowest_bit(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    return builder.cttz(word, ir.IntType(1)(0))
