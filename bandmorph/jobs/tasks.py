"""One scene of a job: what to do to it, and whether that is still to be done."""

import dataclasses
import inspect
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bandmorph.api.arguments import text_parameters, with_rasters
from bandmorph.errors import InputError
from bandmorph.io.output import published
from bandmorph.io.storage import files
from bandmorph.jobs import keys, matching, stamps
from bandmorph.jobs.checking import order_of
from bandmorph.jobs.matching import Match
from bandmorph.jobs.reading import Reading
from bandmorph.jobs.scene_run import THE_SCENE, Request, Step
from bandmorph.jobs.templates import anchored
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.orders import Order, as_order


def as_data(value: Footprint | Order) -> object:
    """For `json.dumps`: the objects that a job built in Python may hold."""
    return value.array.astype(int).tolist() if isinstance(value, Footprint) else value.to_dict()


def _identity(value: Footprint | Order) -> object:
    return value.token if isinstance(value, Order) else as_data(value)


def _differing(step: Step) -> dict[str, Any]:
    """Arguments other than defaults, so that spelling one out changes nothing."""
    found = dict(step.arguments)
    for name, _, default, _ in text_parameters(step.operator):
        if name in found and default is not inspect.Parameter.empty:
            usual = as_order(default) if name == "order" and default else default
            if json.dumps(found[name], default=_identity) == json.dumps(usual, default=_identity):
                del found[name]
    if isinstance(found.get("expression"), dict):  # the sequence of the bands counts
        found["expression"] = list(found["expression"].items())
    return found


@dataclass(frozen=True)
class SceneTask:
    """All that a worker needs to know of a scene."""

    source: str
    output: str
    band_files: tuple[str, ...]
    other_inputs: tuple[str, ...]  # the steps' rasters, the mask and the area of interest
    reading: Reading
    steps: tuple[Step, ...]
    settings: str  # a digest of all that decides the output, but for the inputs' contents
    date_files: str | None = None
    date_masks: tuple[str, Path] | None = None  # a template, and the folder that it starts at
    preview: str | None = None
    overwrite: bool = False
    force: bool = False
    compress: str | None = None
    masked_as_nodata: bool = False
    chunks: int | None = None
    scratch: str | None = None

    def inputs(self) -> list[str]:
        if self.date_files:
            return matching.date_files(self.source, self.date_files)
        return (
            matching.band_files(self.source, self.band_files) if self.band_files else [self.source]
        )

    def request(self, overwrite: bool) -> Request:
        inputs, masks = self.inputs(), None
        if self.date_files:
            masks = [
                self.date_masks and Match(p, self.source).fill(*self.date_masks) for p in inputs
            ]
        same = ("output", "reading", "steps", "preview", "compress", "chunks", "scratch")
        given = {name: getattr(self, name) for name in (*same, "masked_as_nodata")}
        return Request(
            inputs, date_masks=masks, overwrite=overwrite, overwrite_preview=True, **given
        )

    def settings_with(self, inputs: Sequence[str]) -> str:
        return stamps.digest([self.settings, [stamps.name_from(self.output, p) for p in inputs]])

    def need(self) -> tuple[str | None, bool]:
        """Why the scene has to run, or None if it does not; and whether it replaces an output."""
        stamp = stamps.read(self.output)
        if stamp is None:
            if published.is_stump(self.output):  # whoever made it, there is nothing to lose
                return "the output is cut short", True
            return "new", self.overwrite
        if (version := stamp.get("format")) != stamps.FORMAT and not self.overwrite:
            raise InputError(
                f"{self.output} has a job stamp of format {version}, and this bandmorph reads "
                f"{stamps.FORMAT}. Upgrade bandmorph, or set overwrite."
            )
        if stamp.get("input") != stamps.name_from(self.output, self.source):
            if self.overwrite:
                return "made from another input", True
            raise InputError(
                f"{self.output} was made from {stamp.get('input')}, not from "
                f"{files.shown(self.source)}. Choose another output, or set overwrite."
            )
        inputs = self.inputs()
        if stamp.get("settings") != self.settings_with(inputs):
            return "the job changed", True
        if stamps.inputs_changed(self.output, stamp, [*inputs, *self.other_inputs]):
            return "an input changed", True
        if damage := published.damage(self.output):
            return damage, True
        if self.preview and not Path(self.preview).exists():
            return "its preview is missing", True
        return "forced" if self.force else None, True


class TaskMaker:
    """Makes the task of each scene of a checked job."""

    def __init__(self, job: Mapping[str, Any], folder: Path, force: bool) -> None:
        self._job, self._folder, self._force = job, folder, force
        self._shared = self._with_order({name: job[name] for name in keys.SHARED if name in job})
        self._steps = [self._step(*item) for step in job["steps"] for item in step.items()]
        self._reading = {name: job[name] for name in keys.READING if name in job}
        deciding = [
            [(step.operator, _differing(step)) for step in self._steps],
            [step.shares_order for step in self._steps if step.needs_fit],
            {name: value for name, value in self._reading.items() if value is not False},
            job.get("compress"),
            *(["masked_as_nodata"] if job.get("masked_as_nodata") else []),
        ]
        self._settings = stamps.digest(json.dumps(deciding, default=_identity, sort_keys=True))

    def _with_order(self, arguments: dict[str, Any]) -> dict[str, Any]:
        if "order" not in arguments:
            return arguments
        return arguments | {"order": order_of(arguments["order"], self._folder)}

    def _step(self, operator: str, own: dict[str, Any]) -> Step:
        shared = {k: v for k, v in self._shared.items() if k in keys.of_step(operator)}
        if own.get("convergence") == "seams":
            shared.pop("max_rounds", None)
        return Step(operator, shared | self._with_order(own), "order" in shared.keys() - own.keys())

    def of(self, match: Match, output: str) -> SceneTask:
        def located(template: str) -> str:
            return template if template == THE_SCENE else match.fill(template, self._folder)

        job, filled = self._job, []
        others: list[str] = []
        for step in self._steps:
            arguments = with_rasters(step.operator, step.arguments, located)
            filled.append(step._replace(arguments=arguments))
            others += filled[-1].rasters
        reading = Reading(**self._reading)
        if reading.mask and "date_files" not in job:
            others.append(match.fill(reading.mask, self._folder))
            reading = dataclasses.replace(reading, mask=others[-1])
        if "aoi" in job:
            others.append(match.fill(job["aoi"], self._folder))
            reading = dataclasses.replace(reading, aoi=others[-1])
        return SceneTask(
            source=match.path,
            output=output,
            band_files=tuple(job.get("band_files", ())),
            other_inputs=tuple(others),
            reading=reading,
            steps=tuple(filled),
            settings=self._settings,
            date_files=job.get("date_files"),
            date_masks=(job["mask"], self._folder) if "mask" in job else None,
            preview=job.get("preview") and match.fill(job["preview"], self._folder),
            overwrite=job.get("overwrite", False),
            force=self._force,
            compress=job.get("compress"),
            masked_as_nodata=job.get("masked_as_nodata", False),
            chunks=job.get("chunks"),
            scratch=job.get("scratch") and anchored(job["scratch"], self._folder),
        )
