"""The kinds of value in commands and jobs. Each reads what people write, and has a JSON Schema."""

import difflib
import itertools
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bandmorph.errors import InputError, quoted
from bandmorph.operators import limits
from bandmorph.operators.areas import parse_area
from bandmorph.operators.footprints import Footprint, as_footprint
from bandmorph.operators.orders import Order
from bandmorph.operators.reach import parse_reach
from bandmorph.pipeline.runtime.clusters.sizes import size_in_bytes

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_STRING = {"type": "string"}


class Kind(NamedTuple):
    read: Callable[[Any], Any]  # raises InputError
    schema: dict[str, Any]


def suggestion(word: str, known: Iterable[str], what: str) -> str:
    known = list(known)
    near = difflib.get_close_matches(word.lower()[:100], known, 1)
    return f"Did you mean {near[0]}?" if near else f"The {what} are {', '.join(known)}."


def described(value: object) -> str:
    if isinstance(value, Mapping | list | tuple):
        return "keys with values" if isinstance(value, Mapping) else "a list"
    return "nothing" if value is None or value == "" else quoted(value)


def text(value: object) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise InputError(f"Expected one value; got {described(value)}.")
    found = re.sub(r"^[“„‘](.*)[”“’]$", r"\1", str(value).strip())
    if re.search("[\ufffd\ud800-\udc7f\udd00-\udfff]", found):  # the rest are bytes of a name
        raise InputError(f"{found!r} has letters in an unknown encoding. Save the file as UTF-8.")
    if not found or re.search(r"[\x00-\x1f\x7f]", found):
        raise InputError(f"Expected one line of text; got {described(found)}.")
    return found


def keyword(value: object) -> str:
    """Text that names no file or band, so that wide letters and a full stop can be dropped."""
    return unicodedata.normalize("NFKC", text(value)).removesuffix(".")


def number(value: object) -> int | float:
    found = keyword(value).replace("\u2212", "-").lower()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", found):
        raise InputError(f"The comma in {found} may mark thousands or decimals. Write it without.")
    found = re.sub(r"\.(?=inf|nan)", "", found).replace(",", ".")
    try:  # integers stay exact, past the 53 bits of a float
        parsed = int(found) if re.fullmatch(r"[-+]?[\d_]+", found) else float(found)
    except ValueError:
        raise InputError(f"Expected a number; got {described(value)}.") from None
    return int(parsed) if abs(parsed) < 2**53 and parsed == int(parsed) else parsed


def whole(value: object) -> int:
    if not isinstance(found := number(value), int):
        raise InputError(f"Expected a whole number; got {found}.")
    return found


def above_zero(read: Callable[[object], float]) -> Callable[[object], float]:
    def checked(value: object) -> float:
        if not 0 < (found := read(value)) < math.inf:
            raise InputError(f"Expected a number above 0; got {found}.")
        return found

    return checked


def count_up_to(most: int) -> Kind:
    def read(value: object) -> int:
        if (found := COUNT.read(value)) > most:
            raise InputError(f"Expected a number up to the limit of {most:,}; got {quoted(found)}.")
        return found

    return Kind(read, COUNT.schema | {"maximum": most})


def _flag(value: object) -> bool:
    word = (str(value) if isinstance(value, bool) else keyword(value)).lower()
    if word in _TRUTH:
        return _TRUTH[word]
    raise InputError(f"Expected true or false; got {described(value)}.")


def _size(value: object) -> str:
    found = re.sub(r"(?i)^([\d.,]+)\s*", lambda match: str(number(match[1])), keyword(value))
    if size_in_bytes(found, "This") < 1 << 20:
        raise InputError(f"{found} is less than a megabyte. Give a unit, as in 2GiB.")
    return found


def _footprint(value: object) -> Footprint | int | str | list[list[int]]:
    if isinstance(value, Footprint):
        return value
    if isinstance(value, list | tuple | np.ndarray):
        rows = [_items(row, str.split) for row in value]
        if all(len(row) == 1 for row in rows) and len(rows) > 1 and isinstance(value[0], str | int):
            raise InputError('A list here is rows of 0 and 1. For a rectangle, write "3x5".')
        found: Any = [[int(_flag(str(cell))) for cell in row] for row in rows]
    else:
        found = re.sub(r"\s", "", keyword(value).lower())
        found = whole(found) if re.fullmatch(r"\+?\d+(\.0*)?", found) else found
    # Lengths on the ground wait for a scene's pixel size, so here they come to one pixel.
    as_footprint(found, lambda: (1e9, 1e9))
    return found


def _radius(value: object) -> object:
    """A footprint, or a bare length that stands for a disk."""
    if not isinstance(value, str | numbers.Real) or ":" in str(value):
        return _footprint(value)
    if re.fullmatch(r"\+?\d+(\.0*)?", length := keyword(value)):
        return whole(length)
    try:
        return str(_footprint(f"disk:{length}")).removeprefix("disk:")
    except InputError:
        raise InputError(
            "A radius is a number of pixels or a length such as 300m or 1km, from 0 to "
            f"{limits.LARGEST_SIDE // 2:,} pixels; got {quoted(value)}."
        ) from None


def _number_or_name(value: object) -> int | str:
    name = text(value)
    return whole(name) if re.fullmatch(r"\d+(\.0)?", name) else name


def _number_or_none(value: object) -> int | float | None:
    return None if str(value).strip().lower() in ("none", "null") else number(value)


def _amount(value: object) -> int | float | str:
    """A number, or one with a unit."""
    if match := re.fullmatch(r"([\d.,]++) *+([a-df-z].*)", keyword(value).lower()):
        return f"{number(match[1])}{match[2]}"
    return number(value)


def _area(value: object) -> int | float | str:
    """Pixels, or an area on the ground that waits for a scene's pixel size."""
    parse_area(found := _amount(value))
    return found


def _distance(value: object) -> int | float | str:
    """Pixels, or a length on the ground that waits for a scene's pixel size."""
    parse_reach(found := _amount(value), lambda: (1.0, 1.0))
    return found


def _areas(words: str) -> list[str]:
    return split_list(re.sub(r"(?i)(?<=\d) ++(?=[a-z])", "", words))


def _nodata(value: object) -> float | list[float | None] | None:
    try:
        found = list(map(_number_or_none, _items(value)))
    except InputError as error:
        raise InputError(f"{error} For all bands or each, give a number, nan or none.") from None
    return found[0] if len(found) == 1 else found


def _bounds(value: object) -> list[float]:
    box = [number(item) for item in _items(value, _numbers)]
    if len(box) != 4 or not (box[0] < box[2] and box[1] < box[3]):
        raise InputError(
            "Expected left, bottom, right and top, in that sequence, with commas between."
        )
    return box


def _order(value: object) -> Order | Mapping[str, Any] | str:
    """A name or a path. It is looked up later, when the job's folder is known."""
    if isinstance(value, Order | Mapping):
        return value
    if text(value).lower().endswith(".json"):
        return path(value)
    name, colon, options = text(value).partition(":")
    return keyword(name).lower() + colon + options


def path(value: object) -> str:
    found = text(value)
    return found if "/" in found else found.replace("\\", "/")  # as typed on Windows


def _paths(value: object) -> list[str]:
    """Inputs may be more than the items of other lists."""
    if isinstance(value, list | tuple | np.ndarray) and len(value):
        return list(map(path, value))
    return list(map(path, [value] if isinstance(value, str) else _items(value)))


def _names(words: str) -> list[str]:
    return [name for name in re.split("[,;]", words) if name.strip()]


def split_list(words: str) -> list[str]:
    """Items between commas. The arguments of one footprint stay together: line:9,45,disk:3."""
    return re.findall(r"(?i)line:[^,]{1,99},\s*(?:angle=|length=)?-?[\d.]+\w*|[^,;\s]+", words)


def exact_names(words: str) -> list[str]:
    """Items between commas, as they are: a shell has already done the quoting."""
    return [name.strip() for name in words.split(",") if name.strip()]


def exact_names_or_numbers(words: str) -> list[int | str]:
    return [int(name) if name.isdecimal() else name for name in exact_names(words)]


def _numbers(words: str) -> list[str]:
    return words.split(";") if ";" in words else words.replace(",", " ").split()


def _items(value: object, split: Callable[[str], list[str]] = _names) -> Sequence[object]:
    if isinstance(value, str):
        found: Iterable[object] = split(re.sub(r"^\((.*)\)$|^\[(.*)\]$", r"\1\2", text(value)))
    else:
        found = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not (items := limits.listed("The list", found)):
        raise InputError("The list is empty. Give at least one value.")
    return items


def _footprints(value: object) -> list[object]:
    items = _items(value, split_list)
    for first, second in () if isinstance(value, str) else itertools.pairwise(items):
        if re.fullmatch(r"(?i)line:[^,]+", str(first)) and re.fullmatch(r"[-\d.]+", str(second)):
            raise InputError(
                f'{second} may be the angle of {first}, or the next size. Write "{first},{second}" '
                f'or "{first},0", in quotes.'
            )
    with limits.one_request():
        return [_footprint(item) for item in items]


def choice(choices: Sequence[object]) -> Kind:
    def read(value: object) -> object:
        word = keyword(value).lower().removesuffix(".0").replace("-", "_")
        for option in choices:
            if str(option).replace("-", "_") == word:
                return option
        hint = suggestion(word, map(str, choices), "choices")
        raise InputError(f"{described(value)} is not a choice. {hint}")

    return Kind(read, {"enum": list(choices)})


def matching(pattern: str, example: str) -> Kind:
    def read(value: object) -> str:
        if not re.fullmatch(pattern, found := text(value), re.ASCII):
            raise InputError(f"Expected a value such as {example}; got {described(found)}.")
        return found

    return Kind(read, {"type": "string", "pattern": f"^(?:{pattern})$"})


def _list_schema(item: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [{"type": "array", "items": item, "minItems": 1}, item, _STRING]}


def list_of(kind: Kind, split: Callable[[str], list[str]] = _names) -> Kind:
    return Kind(lambda value: list(map(kind.read, _items(value, split))), _list_schema(kind.schema))


TEXT = Kind(text, _STRING)
PATH = Kind(path, _STRING)
PATHS = Kind(_paths, _list_schema(_STRING))
RASTER = Kind(os.fspath, _STRING)
SIZE = Kind(_size, _STRING)
FLAG = Kind(_flag, {"type": "boolean"})
NUMBER = Kind(number, {"type": "number"})
WHOLE = Kind(whole, {"type": "integer"})
COUNT = Kind(above_zero(whole), {"type": "integer", "minimum": 1})
LENGTH = Kind(above_zero(number), {"type": "number", "exclusiveMinimum": 0})
NUMBER_OR_NAME = Kind(_number_or_name, {"type": ["string", "integer"]})
NUMBER_OR_NONE = Kind(_number_or_none, {"type": ["number", "string", "null"]})
AREA = Kind(_area, {"type": ["number", "string"]})
AREAS = list_of(AREA, _areas)
DISTANCE = Kind(_distance, AREA.schema)
BANDS = list_of(NUMBER_OR_NAME)
NODATA = Kind(_nodata, _list_schema(NUMBER_OR_NONE.schema))
BOUNDS = Kind(_bounds, _list_schema(NUMBER.schema))
ORDER = Kind(_order, {"type": ["string", "object"]})
FOOTPRINT = Kind(_footprint, {"type": ["integer", "string", "array"]})
RADIUS = Kind(_radius, FOOTPRINT.schema)
FOOTPRINTS = Kind(_footprints, FOOTPRINT.schema)
