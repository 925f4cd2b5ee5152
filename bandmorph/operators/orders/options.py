"""The options in an order's string: how each is declared, read and written."""

import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import field
from typing import Any

Band = int | str
Reader = Callable[[str], object]


def option(default: object, read: Reader, *, bare: str | None = None) -> Any:
    """Declare a dataclass field as an option. `bare` is its value when only its name is given."""
    return field(default=default, metadata={"read": read, "bare": bare})


def switch() -> Any:
    """Declare an option that is off unless it is named."""
    words = {"true": True, "false": False}
    return option(False, lambda text: words[choice(*words)(text)], bare="true")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known word, and the list."""
    known = list(known)
    near = difflib.get_close_matches(word, known, n=1)
    return (f"Did you mean {near[0]!r}? " if near else "") + f"Choose from: {', '.join(known)}."


def choice(*words: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text.lower() not in words:
            raise ValueError(f"one of {', '.join(words)}")
        return text.lower()

    return read


def integer(low: int, high: int) -> Reader:
    def read(text: str) -> int:
        if not (text.isdecimal() and low <= int(text) <= high):
            raise ValueError(f"a whole number from {low} to {high}")
        return int(text)

    return read


def number(low: float = -math.inf, high: float = math.inf) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and low <= value <= high):
            bounded = math.isfinite(low)
            raise ValueError(f"a number from {low:g} to {high:g}" if bounded else "a finite number")
        return value

    return read


def positive(text: str) -> float:
    try:
        return number(math.ulp(0))(text)
    except ValueError:
        raise ValueError("a positive number") from None


def band(text: str) -> Band:
    if not text or any("\ud800" <= character <= "\udfff" for character in text):
        raise ValueError("a band's name, or its number counted from 0")
    return int(text) if text.isdecimal() else text


def several(read_one: Reader, *words: str) -> Reader:
    """Read values with "/" between them, or else one of `words`."""

    def read(text: str) -> str | tuple[object, ...]:
        if text.lower() in words:
            return text.lower()
        try:
            return tuple(read_one(part.strip()) for part in text.split("/"))
        except ValueError as error:
            others = "".join(f", or {word!r}" for word in words)
            raise ValueError(f'{error}, or several with "/" between them{others}') from None

    return read


def show(value: object) -> str:
    """The text that reads back as `value`."""
    if isinstance(value, tuple):
        return "/".join(map(show, value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value)
