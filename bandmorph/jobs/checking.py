"""Checks all of a job against the tables of keys, and gives it in one spelling."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bandmorph.api import OPERATORS, values
from bandmorph.errors import InputError
from bandmorph.io.output import paths
from bandmorph.io.output.destination import CODECS
from bandmorph.jobs import keys, tables, templates
from bandmorph.jobs.documents import Place
from bandmorph.jobs.keys import Key
from bandmorph.jobs.reading import Reading
from bandmorph.operators import limits
from bandmorph.operators.orders import Order, OrderLike, as_order
from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
from bandmorph.pipeline.runtime.clusters.sizes import SlurmOptions

_MOST_SHOWN = 20
_NONE_COUNTS = ("nodata", "background")  # for other keys, null is as good as leaving them out
_TABLE_FUNCTIONS = ("polygons", "write_regions")
_SECTIONS = {"at the top": keys.JOB, "under cluster": keys.CLUSTER, "under slurm": keys.SLURM}


def _letters(word: object) -> str:
    return re.sub(r"[\s_.-]", "", unicodedata.normalize("NFKC", str(word))).lower()


_known_letters = functools.cache(_letters)


def _spelled(word: object, known: Iterable[str]) -> str | None:
    """The known name that `word` is, in any letter case, with hyphens or spaces."""
    letters = _letters(word)
    return next((name for name in known if _known_letters(name) == letters), None)


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _is_bare_input(value: object) -> bool:
    """Whether this is what YAML makes of {input} without quotes."""
    return isinstance(value, Mapping) and list(value) == ["input"] and _is_blank(value["input"])


def order_of(value: OrderLike, folder: Path) -> Order:
    if isinstance(value, str) and value.lower().endswith(".json"):
        value = templates.anchored(value, folder)
    return as_order(value)


def cluster_of(section: Mapping[str, Any], folder: Path) -> ClusterOptions:
    def anchor(table: Mapping[str, Any], known: dict[str, Key]) -> dict[str, Any]:
        return {
            name: templates.anchored(value, folder) if known[name].kind is values.PATH else value
            for name, value in table.items()
        }

    options = anchor(section, keys.CLUSTER)
    if "slurm" in options:
        options["slurm"] = SlurmOptions(**anchor(options["slurm"], keys.SLURM))
    return ClusterOptions(**options)


@dataclass
class Checker:
    """Gathers every fault of a job, so that one look at the messages fixes the file."""

    folder: Path
    title: str = "Job"
    lines: Mapping[Place, int] = field(default_factory=dict)
    _faults: list[tuple[str, ...]] = field(default_factory=list)
    _has_all_steps: bool = False  # else the last that was understood may not be the last

    def _where(self, place: Place) -> str:
        known = (self.lines.get(place[:length]) for length in range(len(place), 0, -1))
        line = next(filter(None, known), None)
        path = " > ".join(f"step {p + 1}" if isinstance(p, int) else f"{p:.40}" for p in place)
        path = path.replace("steps > step", "step")
        return ", ".join(filter(None, (self.title, f"line {line}" if line else "", path)))

    def located(self, place: Place, error: InputError) -> InputError:
        """The error with its place. Its later lines may point into an expression."""
        first, *others = error.args
        return InputError(f"{self._where(place)}: {first}", *others)

    def _fault(self, place: Place, message: str | InputError) -> None:
        error = InputError(message) if isinstance(message, str) else message
        self._faults.append(self.located(place, error).args)
        if len(self._faults) >= _MOST_SHOWN:
            raise _EnoughError

    @contextmanager
    def _at(self, place: Place) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._fault(place, error)

    def job(self, data: object) -> dict[str, Any]:
        """Raises InputError with a line for each fault."""
        return self._faultless(lambda: self._job(data))

    def some(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Like `job`, for a few of its keys."""
        return self._faultless(lambda: self._section(data, {k: keys.JOB[k] for k in data}, ()))

    def _faultless(self, check: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        try:
            with limits.one_request():
                job = check()
        except _EnoughError:
            self._faults.append(("There may be more.",))
        if self._faults:
            raise InputError(*itertools.chain(*self._faults))
        return job

    def _job(self, data: object) -> dict[str, Any]:
        if isinstance(data, Mapping):
            data = {key: value for key, value in data.items() if key != "$schema"}
            version = {key: data[key] for key in data if _spelled(key, ["version"])}
            self._section(version, {"version": keys.JOB["version"]}, ())
            if self._faults:  # the keys of a later version would only add noise
                return {}
        job = self._section(data, keys.JOB, ())
        self._check_output(job)
        self._check_files(job)
        return job

    def _check_files(self, job: dict[str, Any]) -> None:
        if not job.get("preview", ".png").lower().endswith(".png"):
            self._fault(("preview",), "End it in .png, as in previews/{stem}.png.")
        if "band_files" in job and job.keys() & {"mask_classes", "mask_bits"} and "mask" not in job:
            self._fault(("band_files",), 'Name the mask too, as in mask: "{input}/SCL.tif".')
        for key in job.keys() & {"mask_classes", "mask_bits"}:
            from bandmorph.io.masks import flag_rule

            with self._at((key,)):
                flag_rule(*(job[key], None) if key == "mask_classes" else (None, job[key]))
        with self._at(("mask_buffer",)):
            Reading(**{name: job[name] for name in keys.READING if name in job}).check_buffer()
        if "date_files" in job and "band_files" in job:
            self._fault(("date_files",), "Files are either dates or bands. Drop band_files.")
        elif "date_files" in job and "median_composite" not in (job.get("steps") or [{}])[0]:
            self._fault(("date_files",), "With dates, the first step is median_composite.")

    def _check_output(self, job: dict[str, Any]) -> None:
        output, operators = job.get("output"), [name for s in job.get("steps", ()) for name in s]
        if output and output.endswith("{name}"):  # each scene's own name tells
            output = None
        if operators and self._has_all_steps:
            for place, message in tables.faults(operators, output, job):
                self._fault(place, message)
        if not output or tables.STEP in operators or paths.table_format_of(output):
            return
        if (kind := paths.format_of(output)) is None:
            self._fault(("output",), "End it in .tif or .zarr, as in clean/{stem}.tif.")
        elif job.get("compress", "none") not in CODECS[kind]:
            self._fault(("compress",), f"For this output, choose from {', '.join(CODECS[kind])}.")

    def _unknown(self, key: object, table: dict[str, Key], place: Place) -> None:
        hint = values.suggestion(str(key), table, "keys here")
        for where, other in _SECTIONS.items():
            if _spelled(key, other):
                hint = f"It belongs {where}."
                break
        self._fault(place, f"There is no such key here. {hint}")

    def _section(self, data: object, table: dict[str, Key], place: Place) -> dict[str, Any]:
        if not isinstance(data, Mapping):
            wanted = ", ".join([name for name in table if table[name].required] or list(table)[:2])
            self._fault(place, f"Expected keys such as {wanted}; got {values.described(data)}.")
            return {}
        found: dict[str, Any] = {}
        seen: set[str] = set()
        for key, value in data.items():
            if _is_blank(value) and ":" in str(key):
                key, _, value = key.partition(":")  # {footprint:3} lacks its space
            if _is_bare_input(value):
                value = "{input}"
            name, here = _spelled(key, table), (*place, str(key))
            if name is None:
                self._unknown(key, table, here)
            elif name in seen:
                self._fault(here, f"{name} is given twice. Keep one.")
            elif not _is_blank(value) or (value is None and name in _NONE_COUNTS):
                seen.add(name)
                with self._at(here):
                    found[name] = self._reader(table[name], here)(value)
        for name, key in table.items():
            if key.required and name not in seen:
                self._fault(place, f"{name} is missing. {key.description}")
        return found

    def _reader(self, key: Key, place: Place) -> Callable[[object], object]:
        if key.kind is keys.STEPS:
            return functools.partial(self._steps, place=place)
        if key.kind is keys.CLUSTER:
            return functools.partial(self._cluster, place=place)
        if key.kind is values.ORDER:
            return self._order
        if isinstance(key.kind, dict):
            return functools.partial(self._section, table=key.kind, place=place)
        return key.kind.read

    def _order(self, value: object) -> object:
        order_of(found := values.ORDER.read(value), self.folder)
        return found

    def _cluster(self, data: object, place: Place) -> dict[str, Any]:
        before = len(self._faults)
        section = self._section(data, keys.CLUSTER, place)
        if len(self._faults) == before:
            cluster_of(section, self.folder)
        return section

    def _steps(self, data: object, place: Place) -> list[dict[str, Any]]:
        listed: list[tuple[object, Place]]
        if isinstance(data, Mapping):  # tables in sequence, as in [steps.median]
            listed = [({name: value}, place) for name, value in data.items()]
        else:
            steps = data if isinstance(data, list | tuple) else re.split("[,;]", values.text(data))
            listed = [(step, (*place, at)) for at, step in enumerate(steps) if not _is_blank(step)]
        if not listed:
            raise InputError("There is no step. Give at least one, such as median.")
        found = []
        for step, here in limits.listed("The list", listed):
            with self._at(here):
                found.append(self._step(step, here))
        self._has_all_steps = len(found) == len(listed)
        return found

    def _step(self, step: Any, place: Place) -> dict[str, Any]:
        if isinstance(step, str):
            step = dict([step.partition(":")[::2]])
        if not isinstance(step, Mapping) or not step:
            raise InputError(
                f"A step is as in `median: {{footprint: 3}}`; got {values.described(step)}."
            )
        word = next((key for key in step if _spelled(key, OPERATORS)), next(iter(step)))
        if (name := _spelled(word, OPERATORS)) is None:
            hint = values.suggestion(str(word), sorted(OPERATORS), "operators")
            if _spelled(word, _TABLE_FUNCTIONS):
                hint = f"In a job, the step {tables.STEP} writes polygons and tables."
            raise InputError(f"There is no operator {word!r:.60}. {hint}")
        table, arguments = keys.of_step(name), step[word]
        beside = {key: value for key, value in step.items() if key != word}
        if any(_spelled(key, OPERATORS) for key in beside):
            raise InputError("A step has one operator. Start each with a hyphen of its own.")
        if _is_blank(arguments):
            arguments = {}
        elif not isinstance(arguments, Mapping) or _is_bare_input(arguments):
            arguments = {next(iter(table)): arguments}
        if twice := beside.keys() & arguments.keys():
            raise InputError(f"{twice.pop()} is given twice. Keep one.")
        # Arguments that stand beside their operator lack only an indent.
        return {name: self._section({**arguments, **beside}, table, (*place, word))}


class _EnoughError(Exception):
    pass
