"""Expressions and rasters under names: keys with values in a job, NAME=VALUE in a command."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from bandmorph.api import values
from bandmorph.api.values import Kind
from bandmorph.errors import InputError, quoted
from bandmorph.operators import limits
from bandmorph.operators.formulas import syntax

# A comparison has more than a name before its first =, or a second = after it.
_NAMED = re.compile(r"(?s)\s*+(\w++)\s*+=(?!=)(.*)")


def _pairs(value: object, example: str) -> list[tuple[object, object]]:
    if isinstance(value, Mapping):
        return list(value.items())
    pairs: list[tuple[object, object]] = []
    for item in value if isinstance(value, list | tuple) else [value]:
        if not (match := isinstance(item, str) and _NAMED.fullmatch(item)):
            raise InputError(f"Each needs a name, as in {example}; got {values.described(item)}.")
        pairs.append((match[1], match[2]))
    return pairs


def _named(value: object, read: Callable[[object], str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for key, item in limits.listed("The list", _pairs(value, example)):
        if (name := values.text(key)) in found:
            raise InputError(f"{quoted(name)} is given twice. Keep one.")
        found[name] = read(item)
    if not found:
        raise InputError(f"The list is empty. Give at least one, as in {example}.")
    return found


def _schema(item: dict[str, Any]) -> dict[str, Any]:
    by_name = {"type": "object", "additionalProperties": item, "minProperties": 1}
    return {"anyOf": [item, by_name, {"type": "array", "items": item, "minItems": 1}]}


def rasters(path: Kind) -> Kind:
    return Kind(lambda value: _named(value, path.read, "dem=dem.tif"), _schema(path.schema))


def _expression(value: object) -> str:
    """It may take several lines of a job file. Its names wait for a scene."""
    text = values.text(re.sub(r"[\t\r\n]", " ", value) if isinstance(value, str) else value)
    syntax.parse(text)
    return text


def _expressions(value: object) -> str | dict[str, str]:
    if isinstance(value, list | tuple) and len(value) == 1:
        (value,) = value
    if isinstance(value, str) and (match := _NAMED.fullmatch(value)):
        if re.fullmatch(r"[-+\d.\s]+", match[2]):
            raise InputError(
                f"{quoted(value)} would make a band of one number. To compare, write ==."
            )
    elif not isinstance(value, Mapping | list | tuple):
        return _expression(value)
    return _named(value, _expression, '"wet=ndwi > 0"')


RASTERS = rasters(values.PATH)
EXPRESSION = Kind(_expression, values.TEXT.schema)
EXPRESSIONS = Kind(_expressions, _schema(values.TEXT.schema))
