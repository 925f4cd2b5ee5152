"""Pins what users' programs rely on: names, signatures, flags and job keys.

After adding to the interface on purpose, run `python -m tests.test_interface`. It only adds lines.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import xarray as xr

import bandmorph as bm
from bandmorph.cli import build_parser

ROOT = Path(__file__).parents[1]
PINNED = ROOT / "tests/samples/interface.txt"


def parameters(name, function):
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if p.kind == p.KEYWORD_ONLY else f"position {position}"
        default = "required" if p.default is p.empty else repr(p.default).partition(" at 0x")[0]
        yield f"{name}({p.name}): {place}, {default}"


def python_facts(name, value):
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from python_facts(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-3])
    elif inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for member in {*dir(value), *(field.name for field in fields)}:
            if not member.startswith("_") and (
                value is not bm.Order or member in ("save", "to_dict")
            ):
                yield from python_facts(f"{name}.{member}", getattr(value, member, None))
        yield from parameters(name, value) if value is bm.Job else ()
    elif inspect.isroutine(value):
        yield from parameters(name, value)


def command_facts():
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    for name, parser in commands.choices.items():
        flags = (action.option_strings or [action.dest] for action in parser._actions)
        yield from (f"bandmorph {name} {flag}" for spellings in flags for flag in spellings)


def job_facts(schema, path="job"):
    for key, part in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from job_facts(part, f"{path}.{key}")
    for name, part in schema.get("$defs", {}).items():
        yield from job_facts(part, f"{path} {name}")
    inner = [*schema.get("anyOf", ()), *schema.get("oneOf", ()), schema.get("items")]
    for part in filter(None, inner):
        yield from job_facts(part, path)


def interface():
    methods = (name for name in dir(xr.DataArray.morph) if not name.startswith("_"))
    return {
        *python_facts("bm", bm),
        *(f"morph.{name}" for name in methods),
        *command_facts(),
        *job_facts(json.loads((ROOT / "docs/job.schema.json").read_text())),
    }


def test_nothing_released_has_changed():
    assert set(PINNED.read_text().splitlines()) - interface() == set()


def test_nothing_became_public_by_accident():
    assert interface() - set(PINNED.read_text().splitlines()) == set()


if __name__ == "__main__":
    PINNED.touch()
    PINNED.write_text("\n".join(sorted({*PINNED.read_text().splitlines(), *interface()})) + "\n")
