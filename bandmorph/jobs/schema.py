"""The JSON Schema of a job file, which gives editors completion and checks."""

from typing import Any

from bandmorph.api import OPERATORS
from bandmorph.jobs import keys
from bandmorph.jobs.keys import Key


def _value(key: Key) -> dict[str, Any]:
    body = _section(key.kind) if isinstance(key.kind, dict) else key.kind.schema
    return {"description": key.description, **body}


def _section(table: dict[str, Key], shared: tuple[str, ...] = ()) -> dict[str, Any]:
    properties = {
        name: {"$ref": f"#/properties/{name}"} if name in shared else _value(key)
        for name, key in table.items()
    }
    section = {"type": "object", "properties": properties, "additionalProperties": False}
    required = [name for name, key in table.items() if key.required]
    return section | ({"required": required} if required else {})


def _needs_nothing(operator: str) -> bool:
    return not any(key.required for key in keys.of_step(operator).values())


def _arguments(operator: str) -> dict[str, Any]:
    table = keys.of_step(operator)
    forms = [_section(table, tuple(n for n in keys.SHARED if table.get(n) == keys.JOB[n]))]
    if (first := next(iter(table))) not in keys.SHARED:
        forms.append(_value(table[first]))
    if _needs_nothing(operator):
        forms.append({"type": "null"})
    return {"description": OPERATORS[operator].summary, "anyOf": forms}


def schema() -> dict[str, Any]:
    operators = sorted(OPERATORS)
    with_arguments = {
        "type": "object",
        "properties": {name: _arguments(name) for name in operators},
        "additionalProperties": False,
        "minProperties": 1,
        "maxProperties": 1,
    }
    step = {"anyOf": [with_arguments, {"enum": list(filter(_needs_nothing, operators))}]}
    job = _section(keys.JOB)
    job["properties"]["$schema"] = {"type": "string"}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": f"bandmorph job, version {keys.VERSION}",
        **job,
        "definitions": {"steps": {"type": "array", "items": step, "minItems": 1}},
    }
