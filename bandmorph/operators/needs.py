"""How a function of blocks states the memory that it needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from bandmorph.operators.expression import Mapped

Shape = tuple[int, int]
Need = Callable[["Mapped", Shape], int]
_Function = TypeVar("_Function", bound=Callable[..., object])


def needs(need: Need) -> Callable[[_Function], _Function]:
    """State the bytes that a block of some shape takes, besides the inputs' pixels and the result.

    A function that states nothing may use twice its result, and 32 bytes a pixel.
    """

    def declare(function: _Function) -> _Function:
        function._need = need  # type: ignore[attr-defined]
        return function

    return declare


def need_of(function: Callable[..., object]) -> Need | None:
    return getattr(function, "_need", None)


def per_pixel(inputs: int = 0, results: int = 0, more: int = 0) -> Need:
    """So many copies of the first input and of the result, and `more` bytes for each pixel."""

    def need(node: Mapped, shape: Shape) -> int:
        size = inputs * node.inputs[0].pixel_bytes + results * node.pixel_bytes + more
        return size * math.prod(shape)

    return need
