"""The record of how an image was made, which travels in its attributes."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bandmorph._version import __version__

ATTRIBUTE = "bandmorph"
FORMAT = 1


def record_of(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """What the attributes record, or a record with no steps."""
    with suppress(TypeError, ValueError, KeyError):
        record = json.loads(attrs[ATTRIBUTE])
        if isinstance(record["steps"], list):
            return record
    return {"format": FORMAT, "version": __version__, "steps": []}


def with_step(attrs: Mapping[Any, Any], step: dict[str, Any] | None) -> dict[Any, Any]:
    steps = record_of(attrs)["steps"] + ([step] if step else [])
    record = {"format": FORMAT, "version": __version__, "steps": steps}
    return {**attrs, ATTRIBUTE: json.dumps(record)}
