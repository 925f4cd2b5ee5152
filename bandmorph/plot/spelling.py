"""A call of an operator as Python text, in the names that the user's notebook has for things."""

import inspect
import keyword
import math
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import bandmorph
from bandmorph.api import OPERATORS
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.orders import Order, as_order
from bandmorph.operators.orders.custom import KeyOrder

_LONGEST_LITERAL = 400  # characters
_HISTORY = re.compile(r"_{1,3}|_\d+")  # IPython's names for outputs, which move or get cleared


class Call(NamedTuple):
    text: str
    unnamed: list[str]  # the parameters that have a <placeholder> in the text


class Namespace:
    """The variables that the next cell will see: those of the cell or script that is running.

    A function's own variables are not among them.
    """

    def __init__(self) -> None:
        frame = inspect.currentframe()
        assert frame is not None
        while frame.f_back and not (
            frame.f_code.co_name == "<module>" or frame.f_globals.get("__name__") == "__main__"
        ):
            frame = frame.f_back
        self._variables, self._mentioned = frame.f_globals, frame.f_code.co_names

    def _name(self, value: object) -> str | None:
        """A variable that holds this very object now; for choice, one that the cell mentions."""
        held = (name for name, each in list(self._variables.items()) if each is value)
        names = (
            name
            for name in map(str, held)
            if name.isidentifier() and not (keyword.iskeyword(name) or _HISTORY.fullmatch(name))
        )
        return min(names, key=lambda name: name not in self._mentioned, default=None)

    def _spelled(self, value: Any) -> str | None:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return f"float('{value}')"
        if value is None or isinstance(value, int | float | str):
            return repr(value)
        if name := self._name(value):
            return name
        text = self._literal(value)
        return text if text and len(text) <= _LONGEST_LITERAL else None

    def _literal(self, value: Any) -> str | None:
        """Text that an operator takes for the same as `value`."""
        if isinstance(value, Footprint):
            return self._spelled(value._record())
        if isinstance(value, Order) and not isinstance(value, KeyOrder):
            is_all_said = as_order(str(value)).token == value.token
            return self._spelled(str(value) if is_all_said else value.to_dict())
        if isinstance(value, os.PathLike) and os.fspath(value).lower().endswith(".json"):
            return repr(os.fspath(value))
        if type(value) is np.ndarray and value.size <= _LONGEST_LITERAL:
            return self._spelled(value.tolist())
        if not isinstance(value, Mapping | list | tuple | range) or len(value) > _LONGEST_LITERAL:
            return None
        if isinstance(value, Mapping):
            parts = {repr(key): self._spelled(item) for key, item in value.items()}
            pairs = ", ".join(f"{key}: {item}" for key, item in parts.items())
            return f"{{{pairs}}}" if all(parts.values()) else None
        items = list(map(self._spelled, value))
        return f"[{', '.join(map(str, items))}]" if all(items) else None

    def call(self, operator: str, image: object, arguments: Mapping[str, object]) -> Call:
        if module := self._name(bandmorph):
            function = f"{module}.{operator}"
        else:
            imported = self._name(OPERATORS[operator].function)
            function = imported or f"import bandmorph; bandmorph.{operator}"
        texts = {"image": self._name(image)}
        texts |= {name: self._spelled(value) for name, value in arguments.items()}
        words = (f"{name}={text or f'<{name}>'}" for name, text in texts.items())
        listed = ", ".join(words).removeprefix("image=")
        return Call(f"{function}({listed})", [name for name, text in texts.items() if not text])
