"""Paths with placeholders, such as clean/{stem}.tif. Nothing in them is evaluated."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from bandmorph.api.values import suggestion
from bandmorph.errors import InputError
from bandmorph.io.storage import remote

OF_A_SCENE = ("stem", "name", "parent", "subpath", "input")
_FIELD = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")


def checked(template: str, names: Sequence[str]) -> str:
    """The template with its placeholders spelled one way."""

    def spelled(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        if (name := match[1].strip().lower()) not in names:
            hint = suggestion(match[0], (f"{{{name}}}" for name in names), "placeholders")
            raise InputError(f"There is no placeholder {match[0]}. {hint}")
        return f"{{{name}}}"

    if re.search("[{}]", _FIELD.sub("", template)):
        raise InputError(f"{template!r} has a lone brace. Close it, or double it to keep it.")
    return _FIELD.sub(spelled, template)


def fill(template: str, fields: Mapping[str, str]) -> str:
    return _FIELD.sub(lambda match: fields[match[1]] if match[1] else match[0][0], template)


def anchored(path: str, folder: Path) -> str:
    """A path that holds in any working folder, for one that may start at `folder`."""
    if remote.is_address(path):
        return path
    return str(Path(path).expanduser() if path.startswith("~/") else folder / path)
