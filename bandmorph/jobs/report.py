"""What a run did to each scene, as an object and as a JSON file."""

import dataclasses
import json
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from bandmorph._version import __version__
from bandmorph.errors import InputError
from bandmorph.io.storage import files
from bandmorph.io.storage.folders import open_folder

FORMAT = "bandmorph-report"
FORMAT_VERSION = 1
DONE, SKIPPED, BUSY, FAILED, PENDING = STATUSES = "done", "skipped", "busy", "failed", "pending"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True)
class Outcome:
    """One scene's entry in a report."""

    input: str
    output: str
    status: str
    reason: str | None = None
    error: str | None = None
    started: str | None = None
    seconds: float | None = None
    pixels: int | None = None
    pixels_per_second: int | None = None
    peak_memory: int | None = None
    worker: str | None = None
    tiles: int | None = None
    resumed_tiles: int | None = None
    convergence: list[dict[str, Any]] | None = None
    warnings: list[str] | None = None


@dataclass(frozen=True, repr=False)
class Report:
    """What `Job.run` did.

    Attributes
    ----------
    scenes
        A dict for each scene, with its ``input``, ``output`` and ``status``: "done", "skipped"
        (up to date, or outside the area of interest), "busy" (another run has it), "failed" or
        "pending". Where they apply, also ``reason``, ``error``, ``started``, ``seconds``,
        ``pixels``, ``pixels_per_second``, ``peak_memory`` (bytes), ``worker``, ``tiles``,
        ``resumed_tiles``, ``convergence`` and ``warnings``.
    job
        The job file, if there is one.
    started, seconds
        When the run began, in UTC, and how long it has taken.
    status
        "running", "finished", or "stopped" by a signal or by `error`.

    Examples
    --------
    >>> job = bm.Job(input="no-such-scene.tif", output="clean.tif", steps=["median"])
    >>> report = job.run(dry_run=True)
    >>> report.ok, report.counts["failed"], report.scenes[0]["status"]
    (False, 1, 'failed')
    """

    scenes: tuple[dict[str, Any], ...]
    job: str | None
    started: str
    seconds: float
    status: str
    error: str | None = None

    @property
    def counts(self) -> dict[str, int]:
        """The number of scenes with each status."""
        counts = Counter(scene["status"] for scene in self.scenes)
        return {status: counts[status] for status in STATUSES}

    @property
    def ok(self) -> bool:
        """Whether the run finished with no failed scene."""
        return self.status == "finished" and not self.counts[FAILED]

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON values, as in its file."""
        head = {"format": FORMAT, "version": FORMAT_VERSION, "bandmorph": __version__}
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)[1:]}
        return head | fields | {"counts": self.counts, "scenes": list(self.scenes)}

    def __str__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts.items() if count)
        return f"{counts} in {self.seconds:.1f} s"

    def __repr__(self) -> str:
        return f"<Report {self}>"


def check_replaceable(path: str) -> None:
    """A report replaces only a report: a job file or a saved order may have the same suffix."""
    start = open_folder(path).get("", 0, 200)
    if start and FORMAT.encode() not in start:
        raise InputError(f"{path} exists and is not a report. Give the report another name.")


def save(report: Report, path: str) -> None:
    folder = open_folder(files.parent_of(path))
    folder.make("")
    folder.put(files.name_of(path), json.dumps(report.to_dict(), indent=1).encode(), b"\n")
