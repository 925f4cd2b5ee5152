"""Moves bits between planes, by a table: every encoder and decoder is one such table."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import DTypeLike

from bandmorph.operators.kernels.support.compiler import helper, kernel
from bandmorph.operators.kernels.support.planes import Planes, PlanesType
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    copy,
    emitter,
    lanes,
    resize,
    splat,
    temporary,
)

# (source plane, source bit, target plane, target bit), with bit 0 the least significant.
Move = tuple[int, int, int, int]
Tables = tuple[Planes, Planes]  # of an encoder, and of the decoder that undoes it
OVERRUN = 4
_LONG = ir.IntType(64)


@emitter()
def _gather(builder: ir.IRBuilder, target: Cursor, source: Cursor, table: Cursor) -> None:
    """Build each target plane as an OR of terms: a source plane, rotated and masked.

    Lanes rotate as 64-bit words whatever their size, since the mask drops every bit that
    strays. Row 0 of the table bounds each plane's terms; rows 1 to 3 hold the terms.
    """
    wide = max(source.vector, target.vector, key=lambda vector: vector.element.width)
    count = wide.count * wide.element.width // 64
    longs = ir.VectorType(_LONG, count)
    rotate = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(longs, [longs] * 3), f"llvm.fshl.v{count}i64"
    )

    def cell(row: int, column: ir.Value) -> ir.Value:
        return builder.load(builder.gep(table.pointer(_LONG(row)), [column]))

    def build(plane: ir.Value) -> None:
        total = cgutils.alloca_once_value(builder, longs(None))
        first, stop = cell(0, plane), cell(0, builder.add(plane, _LONG(1)))
        with cgutils.for_range(builder, stop, start=first) as term:
            words = builder.bitcast(resize(builder, source.load(cell(1, term.index)), wide), longs)
            turn, mask = (splat(builder, cell(row, term.index), count) for row in (2, 3))
            moved = builder.and_(builder.call(rotate, [words, words, turn]), mask)
            builder.store(builder.or_(builder.load(total), moved), total)
        built = builder.bitcast(builder.load(total), wide)
        target.store(plane, resize(builder, built, target.vector))

    target.each_plane(build)


@helper
def _start(column: int, planes: Planes) -> int:
    # The last vector of a row overlaps the one before it, so that none runs past the end.
    return min(column, planes.width - lanes(planes))


@kernel
def _move(target: Planes, source: Planes, table: Planes) -> None:
    for y in range(source.height):
        for column in range(0, source.width, lanes(source)):
            x = _start(column, source)
            _gather(at(target, y, x), at(source, y, x), table)


@kernel
def _move_twice(
    target: Planes, source: Planes, like: Planes, first: Planes, second: Planes
) -> None:
    digits = temporary(like)
    for y in range(source.height):
        for column in range(0, source.width, lanes(source)):
            x = _start(column, source)
            _gather(digits, at(source, y, x), first)
            _gather(at(target, y, x), digits, second)


@emitter(lambda kind: PlanesType(kind.bits, 0, False, OVERRUN * kind.lanes))
def _widened(builder: ir.IRBuilder, planes: Cursor) -> ir.Value:
    return planes.fields._getvalue()


@kernel
def move_in_place(row: Planes, length: int, table: Planes) -> None:
    """Move the bits of a run in cache, overrunning it by up to `OVERRUN` vectors."""
    wide = _widened(row)
    old = temporary(wide)
    for x in range(0, length, lanes(wide)):
        copy(old, at(wide, 0, x))
        _gather(at(wide, 0, x), old, table)


def undoing(moves: Iterable[Move]) -> list[Move]:
    """The moves that put every bit back."""
    return [(target, new, source, old) for source, old, target, new in moves]


def _table(moves: Iterable[Move], planes: int, lane_bits: int) -> Planes:
    masks: dict[tuple[int, int, int], int] = defaultdict(int)
    for source, source_bit, target, target_bit in moves:
        masks[target, source, (target_bit - source_bit) % 64] |= 1 << target_bit
    in_every_lane = sum(1 << shift for shift in range(0, 64, lane_bits))
    terms = sorted(masks)
    table = np.zeros((4, 1, max(len(terms), planes + 1)), np.uint64)
    table[0, 0, : planes + 1] = np.searchsorted([term[0] for term in terms], range(planes + 1))
    rows = [(*term[1:], masks[term] * in_every_lane) for term in terms]
    table[1:, 0, : len(terms)] = np.array(rows, np.uint64).T
    return Planes(table)


class BitMover:
    """Builds planes of `target_word` from the bits of planes of `source_word`.

    Between words of different size, the bits are rearranged in the narrow word, where a vector
    holds more of them, and whole narrow digits are then joined or split.
    """

    def __init__(
        self, source_word: DTypeLike, target_word: DTypeLike, moves: Iterable[Move]
    ) -> None:
        moves = list(moves)
        self.word = np.dtype(target_word)
        self.planes = 1 + max(target for _, _, target, _ in moves)
        source_bits, target_bits = 8 * np.dtype(source_word).itemsize, 8 * self.word.itemsize
        narrow, wide = sorted((source_bits, target_bits))
        # Several vectors at once share each look at the table, as far as the stack has room.
        self._lanes = min(256, 4096 // wide) if len(moves) <= 8192 else 512 // wide
        if narrow == wide:
            self.tables = [_table(moves, self.planes, wide)]
            return
        digits: dict[tuple[int, int], int] = {}
        first, second = [], []
        for source, source_bit, target, target_bit in moves:
            plane, bit = (target, target_bit) if target_bits == wide else (source, source_bit)
            middle = (digits.setdefault((plane, bit // narrow), len(digits)), bit % narrow)
            first.append((source, source_bit, *middle))
            second.append((*middle, target, target_bit))
        self._digits = self._wrap(np.empty((len(digits), 0, 0), f"u{narrow // 8}"))
        self.tables = [
            _table(first, len(digits), source_bits),
            _table(second, self.planes, target_bits),
        ]

    def _wrap(self, array: np.ndarray) -> Planes:
        return Planes(array, lanes=self._lanes, unroll=False)

    def __call__(self, source: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        count, height, width = source.shape
        if out is None:
            out = np.empty((self.planes, height, width), self.word)
        if width < self._lanes:
            row = np.zeros((count, 1, max(height * width, self._lanes)), source.dtype)
            row[:, 0, : height * width] = source.reshape(count, -1)
            out[...] = self(row)[:, 0, : height * width].reshape(out.shape)
        elif len(self.tables) == 1:
            _move(self._wrap(out), self._wrap(source), *self.tables)
        else:
            _move_twice(self._wrap(out), self._wrap(source), self._digits, *self.tables)
        return out
