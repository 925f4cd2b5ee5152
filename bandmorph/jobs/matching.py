"""Finds a job's scenes, and gives each its output."""

import glob
import os
import posixpath
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bandmorph.errors import InputError, warn_of
from bandmorph.io.output import paths
from bandmorph.io.storage import files, remote
from bandmorph.jobs import stamps, templates

_SIDECARS = (".aux.xml", ".ovr", ".msk", ".report.json", paths.RECORD_FILE)
_WILD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Match:
    """A match of `input`. `root` is the part of its pattern before any wildcard."""

    path: str
    root: str

    def fill(self, template: str, folder: Path) -> str:
        name, parent = files.name_of(self.path), files.parent_of(self.path)
        stem = re.sub(r"(?<=.)\.[A-Za-z]\w*$", "", name)  # a date with dots has no suffix
        below = files.shown(parent).removeprefix(files.shown(self.root)).strip("/")
        fields = {
            "stem": stem,
            "name": name,
            "parent": files.name_of(parent),
            "subpath": posixpath.join(below, stem),
            "input": self.path,
        }
        return templates.anchored(templates.fill(template, fields), folder)

    def output(self, template: str, folder: Path) -> str:
        return paths.resolved(self.fill(template, folder))


def _located(path: str) -> str:
    is_gdal_name = remote.is_address(path) and not re.match(r"(?i)s3|http|file", path)
    return path if is_gdal_name else files.locate(path)


def _glob(root: str, pattern: str) -> list[str]:
    """Matches below `root`, whose own name is never read as a pattern. Hidden names never match."""
    remote.refuse_unsupported(root)
    if not remote.is_s3(root):
        found = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
        return sorted({files.locate(Path(root, name)) for name in found})
    from fsspec.utils import glob_translate

    s3, prefix = remote.filesystem(root)
    depth = None if "**" in pattern else pattern.rstrip("/").count("/") + 1
    fits = re.compile(glob_translate(pattern.rstrip("/"))).fullmatch
    with files.accessing(root):
        below = [key[len(prefix) + 1 :] for key in s3.find(prefix, depth, withdirs=True)]
    names = {name.rstrip("/") for name in below if name and not re.search(r"(^|/)\.", name)}
    return [f"{root}/{name}" for name in sorted(filter(fits, names))]


def _in_either_case(letter: re.Match[str]) -> str:
    return f"[{letter[0].lower()}{letter[0].upper()}]"


def _files(root: str, pattern: str) -> list[str]:
    """An extension matches in any case, or `*.tif` would pass over Landsat's files in silence."""
    if suffix := re.search(r"\.\w+/?$", pattern):
        pattern = pattern[: suffix.start()] + re.sub("[A-Za-z]", _in_either_case, suffix[0])
    return [path for path in _glob(root, pattern) if not path.lower().endswith(_SIDECARS)]


def _matches(pattern: str, folder: Path) -> tuple[list[Match], bool]:
    """What one entry of `input` stands for, and whether it is a pattern."""
    whole = templates.anchored(pattern, folder)
    wild = _WILD.search(pattern)
    if not wild or os.path.lexists(whole) or (remote.is_address(whole) and not remote.is_s3(whole)):
        location = _located(whole)
        return [Match(location, files.parent_of(location))], False
    start = pattern.rfind("/", 0, wild.start()) + 1
    root = templates.anchored(pattern[:start], folder)
    root = files.locate(root) if remote.is_s3(root) else os.path.realpath(root)
    return [Match(path, root) for path in _files(root, pattern[start:])], True


def band_files(scene: str, patterns: Sequence[str]) -> list[str]:
    """The file that each pattern picks in a scene's folder."""
    chosen = []
    for pattern in patterns:
        found = _files(scene, pattern)
        if len(found) != 1:
            names = f" ({', '.join(map(files.name_of, found[:4]))})" if found else ""
            raise InputError(
                f"{pattern} matches {len(found)} files in {files.shown(scene)}{names}. Each of "
                "band_files must match one."
            )
        chosen += found
    return chosen


def date_files(scene: str, pattern: str) -> list[str]:
    """The files or products in a scene's folder that are its dates, in the order of their names."""
    if found := _files(scene, pattern):
        return found
    raise InputError(f"date_files, {pattern}, matches nothing in {files.shown(scene)}.")


def _is_own_output(match: Match, template: str, folder: Path) -> bool:
    """Whether an earlier run wrote this match, in a folder that the pattern also covers."""
    if not (paths.format_of(match.path) or paths.table_format_of(match.path)):
        return False
    if not template.startswith("{input}"):  # spares most jobs a look inside every input
        fixed = templates.anchored(template.partition("{")[0].rpartition("/")[0] or ".", folder)
        if not match.path.startswith(paths.resolved(f"{fixed}/_")[:-1]):
            return False
    source = stamps.input_of(match.path)
    if source is None:
        return False
    return Match(source, match.root).output(template, folder) == paths.resolved(match.path)


def _refuse_shared(scenes: Mapping[Match, str], key: str) -> None:
    taken: dict[str, Match] = {}
    for match, output in scenes.items():
        ignores_case = sys.platform in ("darwin", "win32") and not remote.is_remote(output)
        other = taken.setdefault(output.casefold() if ignores_case else output, match)
        if other is not match:
            raise InputError(
                f"{files.shown(other.path)} and {files.shown(match.path)} would both be written "
                f"to {output}. Tell them apart in {key}, with {{stem}}, {{name}}, {{parent}} or "
                "{subpath}."
            )


def refuse_inputs(outputs: Iterable[str], inputs: Iterable[str]) -> None:
    """Raise if one scene's output is something that any scene reads."""
    read = {path if remote.is_address(path) else os.path.realpath(path) for path in inputs}
    if clash := next((output for output in outputs if output in read), None):
        raise InputError(
            f"The output {clash} is also an input of the job, and an input is never changed. "
            "Write to another folder."
        )


def find(job: Mapping[str, Any], folder: Path, own_files: Sequence[str]) -> dict[Match, str]:
    """Each scene with its output. `own_files`, such as the job file, are never scenes."""
    found: dict[str, Match] = {}
    empty = []
    for pattern in job["input"]:
        matches, is_pattern = _matches(pattern, folder)
        if is_pattern:
            matches = [
                match
                for match in matches
                if match.path not in own_files
                and not (job.keys() & {"band_files", "date_files"} and Path(match.path).is_file())
                and not _is_own_output(match, job["output"], folder)
            ]
        empty += [] if matches else [files.shown(templates.anchored(pattern, folder))]
        found |= {match.path: match for match in matches if match.path not in found}
    if not found:
        raise InputError(
            f"No scene matches {' or '.join(empty)}. Check input; a relative path starts at the "
            "job file."
        )
    for pattern in empty:
        warn_of([f"No scene matches {pattern}."])
    scenes = {match: match.output(job["output"], folder) for match in found.values()}
    _refuse_shared(scenes, "output")
    if "preview" in job:
        _refuse_shared({match: match.output(job["preview"], folder) for match in scenes}, "preview")
    return scenes
