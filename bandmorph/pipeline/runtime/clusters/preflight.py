"""Checks that each worker can do a job, before the job starts."""

import contextlib
import importlib
import os
import pkgutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bandmorph._version import __version__
from bandmorph.errors import BandmorphError, InputError, RunError
from bandmorph.io.output import paths
from bandmorph.io.storage import files, remote
from bandmorph.io.storage.folders import as_bad_place, open_folder
from bandmorph.io.storage.retries import PassingError

if TYPE_CHECKING:
    from distributed import Client

_MOST_NAMED = 5
_MOST_ADDRESSES = 8  # each costs every worker a request


@dataclass(frozen=True)
class Needs:
    """What workers must read and write."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    scratch: str | None = None


def _size(location: str) -> int | None:
    """The size of a readable file, 0 for a folder, and None for anything else."""
    if not remote.is_remote(location):
        path = Path(location)
        if not os.access(path, os.R_OK):
            return None
        return path.stat().st_size if path.is_file() else 0
    try:
        return files.stamp(location).size
    except PassingError:
        raise
    except Exception:  # whatever stops a request would stop the job
        return None


def _visible_inputs(inputs: Sequence[str]) -> dict[str, int]:
    """Those that this process sees. The others are bad inputs, and no fault of a worker."""
    locations = list(dict.fromkeys(map(files.locate, inputs)))
    addresses = {"/".join(a.split("/")[:3]): a for a in locations if remote.is_remote(a)}
    chosen = [place for place in locations if not remote.is_remote(place)]
    chosen += list(addresses.values())[:_MOST_ADDRESSES]
    sizes = {}
    for place in chosen:
        with contextlib.suppress(PassingError):  # its scene will say so, and the others can run
            sizes[place] = _size(place)
    return {place: size for place, size in sizes.items() if size is not None}


def _folders(needs: Needs) -> dict[str, str]:
    """One existing folder on each disk or bucket that is written, and what it is for."""
    wanted = [(files.parent_of(paths.resolved(path)), "output") for path in needs.outputs]
    wanted += [(paths.resolved(needs.scratch), "scratch")] if needs.scratch else []
    found: dict[object, tuple[str, str]] = {}
    for folder, role in dict.fromkeys(wanted):
        if remote.is_remote(folder):
            found.setdefault((role, folder.split("/")[2]), (folder, role))
        else:
            nearest = next(up for up in (Path(folder), *Path(folder).parents) if up.is_dir())
            found.setdefault((role, nearest.stat().st_dev), (str(nearest), role))
    return dict(reversed(found.values()))


@contextlib.contextmanager
def _marked(folders: dict[str, str]) -> Iterator[str]:
    """Leaves a mark in each folder: a worker may have one of the same name on a disk of its own."""
    mark = f".bandmorph-check-{uuid.uuid4().hex}"
    try:
        for folder, role in folders.items():
            with as_bad_place(f"Choose another {role} folder."):
                open_folder(folder).put(mark, b"shared")
        yield mark
    finally:
        for folder in folders:
            with contextlib.suppress(RunError):
                open_folder(folder).remove_file(mark)


def _fault(inputs: dict[str, int], folders: dict[str, str], mark: str) -> str | None:
    try:
        for module in ("bandmorph.api.writing", "numba", "rasterio", "xarray"):
            importlib.import_module(module)
    except ImportError as error:
        return f"cannot import what bandmorph needs: {error}"
    for location, size in inputs.items():
        if (seen := _size(location)) != size:
            verb = "cannot read" if seen is None else "sees another file in place of"
            return f"{verb} the input {files.shown(location)}"
    for folder, role in folders.items():
        place, own = open_folder(folder), f"{mark}-{uuid.uuid4().hex}"
        try:
            if place.get(mark) is None:
                return f"does not share the {role} folder {folder} with this machine"
            place.put(own, b"writable")
            place.remove_file(own)
        except PassingError:
            raise
        except BandmorphError as error:
            return f"cannot write to the {role} folder {folder}: {files.cause_of(error)}"
    return None


async def _probe(inputs: dict[str, int], folders: dict[str, str], mark: str) -> str | None:
    import asyncio

    # Off the worker's event loop, which has heartbeats to send.
    return await asyncio.to_thread(_fault, inputs, folders, mark)


def _version_fault(version: object) -> str | None:
    if isinstance(version, OSError):  # from the connection, not from the import
        raise RunError(f"A worker was lost while it was checked ({version}). Run again.")
    if isinstance(version, BaseException):
        return f"cannot import bandmorph ({version})"
    return None if version == __version__ else f"has bandmorph {version}"


def _name(workers: dict[str, Any], address: str) -> str:
    name = workers.get(address, {}).get("name", address)
    return f"Worker {address}" if name == address else f"Worker {name} at {address}"


def _refuse(
    faults: Mapping[str, str | None], fix: str, failure: type[Exception] = InputError
) -> None:
    found = sorted(f"{who} {fault}." for who, fault in faults.items() if fault)
    if len(found) > _MOST_NAMED:
        found[_MOST_NAMED:] = [f"So do {len(found) - _MOST_NAMED} more."]
    if found:
        raise failure(*found, fix)


def _check_packages(client: "Client", workers: dict[str, Any]) -> None:
    # A function of the standard library, since ours may not be there to call.
    question = pkgutil.resolve_name, "bandmorph:__version__"
    answers = client.run(*question, on_error="return")
    versions = {_name(workers, address): answer for address, answer in answers.items()}
    scheduler = f"The scheduler at {client.scheduler.address}"  # it unpacks the tasks
    try:
        versions[scheduler] = client.run_on_scheduler(*question)
    except (ImportError, AttributeError) as error:
        versions[scheduler] = error
    _refuse(
        {who: _version_fault(version) for who, version in versions.items()},
        f"Install bandmorph {__version__} there, as on this machine, and start them again.",
    )


def check(client: "Client", needs: Needs) -> None:
    """Raise InputError, naming the workers that lack the package or cannot reach the data."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    _check_packages(client, workers)
    inputs, folders = _visible_inputs(needs.inputs), _folders(needs)
    with _marked(folders) as mark:
        answers = client.run(_probe, inputs, folders, mark, on_error="return")
    named = {_name(workers, address): answer for address, answer in answers.items()}
    errors = {who: error for who, error in named.items() if isinstance(error, BaseException)}
    _refuse(
        {who: fault for who, fault in named.items() if who not in errors},
        "Each worker needs the same packages, and the same storage at the same paths, or the "
        "same S3 credentials, as this machine.",
    )
    unchecked = {who: f"could not be checked ({error})" for who, error in errors.items()}
    _refuse(unchecked, "Run again.", RunError)
