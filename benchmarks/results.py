"""The rows of one or more runs on one machine, kept as JSON."""

import contextlib
import dataclasses
import json
import os
import platform
import re
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from bandmorph.operators.kernels.support.vectors import REGISTER_BYTES
from benchmarks.harness import Row, Target

_VERSION = 1
_PACKAGES = (
    *("bandmorph", "numpy", "numba", "dask", "zarr", "rasterio", "scipy", "scikit-image"),
    *("opencv-python-headless", "SimpleITK", "diplib", "dask-image", "connected-components-3d"),
)


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, TypeError):
        text = Path("/proc/cpuinfo").read_text()
        processor = re.search(r"model name\s*: (.*)", text)[1]
        if "avx512f" in text:
            processor += " with AVX-512" if REGISTER_BYTES == 64 else " with AVX-512 switched off"
    memory = psutil.virtual_memory().total / 2**30
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"


def software() -> str:
    versions = [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return ", ".join(versions)


def _row(saved: dict[str, Any]) -> Row:
    targets = {level: Target(**saved[level]) for level in ("must", "goal") if saved[level]}
    return Row(**(saved | targets))


@dataclass
class Results:
    """`cases` holds the rows of each case by its key, and None for one that failed."""

    quick: bool
    hardware: str = field(default_factory=hardware)
    software: str = field(default_factory=software)
    cases: dict[str, list[Row] | None] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> "Results":
        saved = json.loads(path.read_text(encoding="utf-8"))
        if saved.pop("version", None) != _VERSION:
            raise SystemExit(f"{path} is not a results file of version {_VERSION}.")
        cases = {key: rows and list(map(_row, rows)) for key, rows in saved["cases"].items()}
        return cls(**(saved | {"cases": cases}))

    @classmethod
    def resume(cls, path: Path, quick: bool) -> "Results":
        """What `path` holds, for a run to add to."""
        if not path.exists():
            return cls(quick)
        earlier = cls.load(path)
        if (earlier.quick, earlier.hardware) != (quick, hardware()):
            raise SystemExit(f"{path} is of other sizes or another machine. Name a new --results.")
        return cls(quick, cases=earlier.cases)

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.cases.values() for row in rows or ()]

    def row(self, work: str, against: str = "") -> Row:
        """One that a page of the manual names. The version of a peer is left out of `against`."""
        for row in self.rows:
            if (row.work, re.sub(r" \d+(\.\d+)+$", "", row.against)) == (work, against):
                return row
        raise SystemExit(f"The manual shows {work!r} against {against!r}, but no row is that.")

    def save(self, path: Path) -> None:
        text = json.dumps({"version": _VERSION, **dataclasses.asdict(self)}, ensure_ascii=False)
        text = re.sub(r' ?\{"work"', '\n{"work"', text)  # a row on each line, for diffs
        partial = path.with_suffix(".partial")
        partial.write_text(text + "\n", encoding="utf-8")
        partial.replace(path)
