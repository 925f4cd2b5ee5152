"""The record of how an image was made, which travels in its attributes."""

import json
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from bandmorph._version import __version__

ATTRIBUTE = "bandmorph"
FORMAT = 1
# The record that was made last. A chain of steps appends to it, without parsing it each time.
_last: ContextVar[str | None] = ContextVar("last_record", default=None)


def record_of(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """What the attributes record, or a record with no steps."""
    with suppress(TypeError, ValueError, KeyError):
        record = json.loads(attrs[ATTRIBUTE])
        if isinstance(record["steps"], list):
            return record
    return {"format": FORMAT, "version": __version__, "steps": []}


def with_step(attrs: Mapping[Any, Any], step: dict[str, Any] | None) -> dict[Any, Any]:
    last = _last.get()
    if step and last and id(attrs.get(ATTRIBUTE)) == id(last):
        text = f"{last.removesuffix(']}')}, {json.dumps(step)}]}}"
    else:
        steps = record_of(attrs)["steps"] + ([step] if step else [])
        text = json.dumps({"format": FORMAT, "version": __version__, "steps": steps})
    _last.set(text if step else None)
    return {**attrs, ATTRIBUTE: text}
