"""A YAML, TOML or JSON file as plain values, however its editor saved it."""

import json
import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bandmorph.errors import InputError

Place = tuple[str | int, ...]

MOST_BYTES = 1 << 20
MOST_VALUES = 100_000
MOST_CHARACTERS = 1 << 22
MOST_DEPTH = 12

_TOO_DEEP = f"it is nested more than {MOST_DEPTH} levels deep, and no job is"
_TOO_MANY = f"it holds more than {MOST_VALUES:,} values, counting each use of an alias"
_PLAIN_TAGS = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|seq|map)")
_JSON_STRING = r'("(?:[^"\\\n]|\\.)*+"?)'
# Each part of a dotted key is a level, and tomllib takes time in the square of their number.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){40}""")
_ODD_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


class Document(NamedTuple):
    data: object
    lines: dict[Place, int]  # where each value stands, as far as the parser tells


def check_size(data: object) -> None:
    """Raise ValueError for data that is too deep or too large, without walking all of it."""
    level, count, characters = [data], 0, 0
    for _ in range(MOST_DEPTH + 1):
        holders = [each for each in level if isinstance(each, dict | list | tuple)]
        if (count := count + sum(map(len, holders))) > MOST_VALUES:
            raise ValueError(_TOO_MANY)
        keys = [key for each in holders if isinstance(each, dict) for key in each]
        level = [v for each in holders for v in (each.values() if isinstance(each, dict) else each)]
        characters += sum(len(each) for each in keys + level if isinstance(each, str))
        if characters > MOST_CHARACTERS:
            raise ValueError(f"its aliases repeat over {MOST_CHARACTERS:,} characters")
    if level:
        raise ValueError(_TOO_DEEP)


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key!r} is given twice. Keep one")
        found[key] = value
    return found


class _Yaml:
    """Builds values from the parser's events, so that nothing in a file can construct an object.

    Scalars stay text, for the key to give them a type: YAML would read the band `NO` as false,
    the size `010` as 8 and the wall time `1:30:00` as 5400.
    """

    def __init__(self, events: Iterator[Any]) -> None:
        self._events, self._count = events, 0
        self._anchors: dict[str, Any] = {}
        self.lines: dict[Place, int] = {}

    def document(self) -> object:
        found = [
            value
            for event in self._events
            if type(event).__name__ == "DocumentStartEvent"
            and (value := self._value(next(self._events), ())) != ""
        ]
        if len(found) > 1:
            raise ValueError("it holds several documents, parted by ---. Give each job a file")
        return found[0] if found else None

    def _add(self, values: int) -> None:
        self._count += values
        if self._count > MOST_VALUES:
            raise ValueError(_TOO_MANY)

    def _children(self) -> Iterator[Any]:
        while not type(event := next(self._events)).__name__.endswith("EndEvent"):
            yield event

    def _value(self, event: Any, place: Place) -> object:
        kind, line = type(event).__name__, event.start_mark.line + 1
        self.lines.setdefault(place, line)
        self._add(1)
        if len(place) > MOST_DEPTH:
            raise ValueError(_TOO_DEEP)
        if kind == "AliasEvent":
            if event.anchor not in self._anchors:
                raise ValueError(f"line {line}: put quotes around a value that starts with *")
            return self._anchors[event.anchor]
        if event.tag and not _PLAIN_TAGS.fullmatch(event.tag):
            raise ValueError(f"line {line}: a job file is data, and takes no tag ({event.tag})")
        value: object
        if kind == "ScalarEvent":
            is_null = not event.style and event.value.lower() in ("~", "null")
            value = None if is_null else event.value
        elif kind == "SequenceStartEvent":
            value = [self._value(item, (*place, at)) for at, item in enumerate(self._children())]
        else:
            value = self._pairs(place, event.flow_style)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _pairs(self, place: Place, in_braces: bool) -> dict[str, Any]:
        found: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._children():
            line, key = event.start_mark.line + 1, getattr(event, "value", None)
            if not isinstance(key, str):
                raise ValueError(f"line {line}: put quotes around a value that starts with {{")
            self.lines[(*place, key)] = line
            value, last = self._value(next(self._events), (*place, key)), next(reversed(found), "")
            if in_braces and value == "" and isinstance(found.get(last), str) and key[:1].isdigit():
                found[last] += f",{key}"  # {sizes: 3,5}
            elif key == "<<":
                for other in value if isinstance(value, list) else [value]:
                    if not isinstance(other, dict):
                        raise ValueError(f"line {line}: << takes keys with values")
                    merged = other | merged
                    self._add(len(merged))
            elif key in found:
                raise ValueError(f"line {line}: {key!r} is given twice. Keep one")
            else:
                found[key] = value
        return merged | found


def _parse_yaml(text: str) -> Document:
    import yaml

    reader = _Yaml(iter(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))))
    try:
        return Document(reader.document(), reader.lines)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # some versions of libyaml have a limit too
            raise ValueError(_TOO_DEEP) from None
        number = error.problem_mark.line if error.problem_mark else 0
        line = "".join(text.splitlines()[number : number + 1])
        is_pattern = re.search(r"[-:]\s+(\*|\{\w+\})|[\[,]\s*\*", line)
        hint = ". Put quotes around a value that starts with * or {" if is_pattern else ""
        raise ValueError(f"line {number + 1}: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise ValueError(str(error).partition("\n")[0]) from None


def _yaml(text: str) -> Document:
    for width in (2, 8):  # YAML forbids tabs, and editors insert them
        with suppress(ValueError):
            if re.search(r"(?m)^[ -]*\t", text):
                return _parse_yaml(re.sub(r"(?m)^[ \t-]+", _spaced(width), text))
    return _parse_yaml(text)


def _spaced(width: int) -> Callable[[re.Match[str]], str]:
    return lambda match: match[0].expandtabs(width)


def _json(text: str) -> Document:
    for remark in (r"//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)", r",(?=\s*+[]}])"):  # and a last comma
        text = re.sub(f"{_JSON_STRING}|{remark}", lambda m: m[1] or "\n" * m[0].count("\n"), text)
    try:
        return Document(json.loads(text, object_pairs_hook=_mapping), {})
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, column {error.colno}: {error.msg}") from None


def _toml(text: str) -> Document:
    if _DEEP_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    return Document(tomllib.loads(text), {})


_PARSERS = {".yaml": _yaml, ".yml": _yaml, ".json": _json, ".toml": _toml}


def _parser(path: Path, text: str) -> Callable[[str], Document]:
    """By the name, also that of job.toml.txt; else by the first line."""
    for suffix in reversed(path.suffixes):
        if suffix.lower() in _PARSERS:
            return _PARSERS[suffix.lower()]
    first = next((line for line in map(str.strip, text.split("\n")) if line[:1] not in "#"), "")
    return _json if first[:1] == "{" else _toml if re.match(r"[\w\"-]+\s*=|\[", first) else _yaml


def _text(content: bytes) -> str:
    if len(content) > MOST_BYTES:
        raise ValueError(f"it is over {MOST_BYTES:,} bytes. Match scenes with a pattern")
    # Bytes that are not text do no harm in a comment. In a value they are refused, with its place.
    text = content.decode(json.detect_encoding(content), "replace")
    text = re.sub("(?<!\r)\r++\n|\r", "\n", text).rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise ValueError("it is not text. A job file is YAML, TOML or JSON")
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # the fence of a block copied from a page
    # Spaces from a web page, where they part words. Inside a name they belong to the name.
    odd = r"(?m)^[\s\u200b\ufeff-]++|[:=,][^\S\n]++|(?<![^\S\n])[^\S\n]++(?=[=#]|$)"
    return re.sub(odd, lambda m: m[0].translate(_ODD_SPACES), text) if not text.isascii() else text


def read(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            text = _text(file.read(MOST_BYTES + 1))
        if not text.strip():
            raise ValueError("it is empty. A job has an input, an output and steps")
        document = _parser(path, text)(text)
        check_size(document.data)
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        cause = _TOO_DEEP if isinstance(error, RecursionError) else error
        raise InputError(f"Cannot read the job file {path}: {cause}.") from None
    return document
