"""Checks of operators' own parameters."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from bandmorph.errors import InputError, quoted
from bandmorph.operators import limits


def number(name: str, value: Any, low: float, high: float = np.inf) -> Any:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high:  # type: ignore[operator]
        span = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be a number {span}; got {quoted(value)}.")
    return value.item() if isinstance(value, np.generic) else value


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is one of {', '.join(choices)}; got {quoted(value)}.")
    return value


def several(name: str, values: Any) -> list[Any]:
    """A list of at least one; a lone value stands for a list of itself."""
    lone = isinstance(values, str) or not np.iterable(values)
    listed = [values] if lone else limits.listed(name, values)
    if not listed:
        raise InputError(f"{name} is empty. Give at least one, as in (3, 5).")
    return listed
