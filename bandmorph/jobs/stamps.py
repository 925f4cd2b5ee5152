"""The stamp in each output's provenance, which tells without opening a scene if it is up to date.

It names files from the output's folder, so it holds wherever the storage is mounted.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from bandmorph.errors import InputError
from bandmorph.io.output import recorded
from bandmorph.io.storage import files, remote

KEY = "job"
FORMAT = 1
_SIDECARS = (".aux.xml", ".msk")  # they count also when they appear later


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def name_from(output: str, path: str) -> str:
    if remote.is_address(path) or remote.is_address(output):
        return files.shown(path)
    return os.path.relpath(path, files.parent_of(output))


def _path_from(output: str, name: str) -> str:
    return (
        name
        if remote.is_address(name) or remote.is_address(output)
        else files.join(files.parent_of(output), name)
    )


def _state(locations: Iterable[str]) -> str:
    found = []
    for location in locations:
        for place in (
            location,
            *(() if remote.is_address(location) else (location + s for s in _SIDECARS)),
        ):
            with files.accessing(place):
                found += [
                    [entry[0].removeprefix(location), *entry[1:]]
                    if isinstance(entry[0], str)
                    else entry
                    for entry in files.stamps_under(place)
                ]
        found.append([])
    return digest(found)


def make(output: str, source: str, settings: str, watched: Iterable[str]) -> dict[str, Any]:
    """`watched` are the files and folders whose contents decide the pixels."""
    locations = sorted(set(watched))
    return {
        "format": FORMAT,
        "input": name_from(output, source),
        "settings": settings,
        "files": [name_from(output, location) for location in locations],
        "state": _state(locations),
    }


def read(output: str) -> dict[str, Any] | None:
    stamp = (recorded(output) or {}).get(KEY)
    return stamp if isinstance(stamp, dict) else None


def input_of(output: str) -> str | None:
    """The scene from which a job made this file, if one did."""
    name = (read(output) or {}).get("input")
    return _path_from(output, name) if isinstance(name, str) else None


def inputs_changed(output: str, stamp: dict[str, Any], given: Iterable[str]) -> bool:
    """`given` are the job's own addresses, with the signatures that a stamp leaves out."""
    signed = {files.shown(location): location for location in given}
    with suppress(InputError, KeyError, TypeError):
        locations = (_path_from(output, name) for name in stamp["files"])
        return _state(signed.get(place, place) for place in locations) != stamp["state"]
    return True
