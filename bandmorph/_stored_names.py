"""The names by which checkpoints know classes and functions, wherever those move."""

from collections.abc import Callable
from typing import TypeVar

_Named = TypeVar("_Named", bound=Callable[..., object])


def stored_as(name: str) -> Callable[[_Named], _Named]:
    """Fix the name that goes into digests. It is no import path, and never changes."""

    def declare(value: _Named) -> _Named:
        value._stored_name = name  # type: ignore[attr-defined]
        return value

    return declare


def stored_name(value: Callable[..., object]) -> str:
    """The name that `stored_as` gave, or else the place of the definition."""
    return vars(value).get("_stored_name") or f"{value.__module__}.{value.__qualname__}"
