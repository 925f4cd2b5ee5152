"""What is at an output's path now, and how a finished result takes its place."""

import os
import re
from collections.abc import Callable, Container, Mapping
from pathlib import Path

from bandmorph.errors import InputError
from bandmorph.io.output.paths import RECORD_FILE, workspace_of
from bandmorph.io.output.sink import TILES, WHOLE
from bandmorph.io.storage.flushing import flush, flush_tree
from bandmorph.io.storage.folders import Folder, RemoteFolder, explained, open_folder

PREVIOUS = "previous"
UNFINISHED = ".bandmorph-unfinished"
STORE_MARKS = (".zmetadata", ".zgroup", ".zarray", "zarr.json")

# The name of each format of one file, and how such a file starts, however little is left of it.
_FILES = {
    "cog": ("GeoTIFF", rb"II[*+]\0|MM\0[*+]"),
    "gpkg": ("GeoPackage", rb"SQLi"),
    "parquet": ("Parquet file", rb"PAR1"),
    "geojson": ("GeoJSON file", rb"(\xef\xbb\xbf)?\s*(\{|\Z)"),
    "csv": ("CSV file", rb"[^\0]*\Z"),
}
_START_BYTES = 64
# Files that readers would take as part of whichever output has the name.
SIDECARS = {
    "cog": (".aux.xml", ".ovr", ".msk", ".msk.ovr", ".ovr.aux.xml", ".msk.aux.xml"),
    "gpkg": ("-wal", "-shm", "-journal", ".aux.xml"),
    "csv": (RECORD_FILE,),
}


def check_replaceable(path: str, kind: str, *, overwrite: bool) -> None:
    """Raise unless the path is free, or holds an output of this kind and may be overwritten."""
    place = open_folder(path)
    entries = place.sizes()
    is_folder = bool(entries) if isinstance(place, RemoteFolder) else Path(path).is_dir()
    start = None if is_folder else _first_bytes(place)
    half_published = UNFINISHED in entries and ".zgroup" not in entries
    if kind == "zarr" and is_folder and (not entries or half_published):
        return
    if not is_folder and start is None:
        return
    if kind == "zarr":
        name, own_kind = "Zarr store", any(mark in entries for mark in STORE_MARKS)
    else:
        name, magic = _FILES[kind]
        own_kind = start is not None and (not start or bool(re.match(magic, start)))
    if not own_kind:
        raise InputError(
            f"{path} exists and is not a {name}, so it is never replaced. Remove it yourself, or "
            "choose another output."
        )
    if not overwrite:
        raise InputError(
            f"{path} exists. Pass --overwrite (overwrite=True in Python) to replace it, or "
            "choose another output."
        )


def _first_bytes(place: Folder) -> bytes | None:
    path = Path(place.root)
    if not isinstance(place, RemoteFolder) and path.exists() and not path.is_file():
        return b"\0"  # a device or a pipe, which reading might block on
    return place.get("", 0, _START_BYTES)


def publish_file(staged: Folder, path: str, sidecars: Mapping[str, bytes]) -> None:
    for suffix, content in sidecars.items():
        staged.put(WHOLE + suffix, content)
    suffixes = [*sidecars, ""]  # The file goes last, since a rerun trusts the record in it.
    if isinstance(staged, RemoteFolder):
        for suffix in suffixes:
            staged.copy(WHOLE + suffix, path + suffix)
    else:
        with explained("write", path):
            for suffix in suffixes:
                flush(Path(staged.path(WHOLE + suffix)))
            for suffix in suffixes:
                Path(staged.path(WHOLE + suffix)).replace(path + suffix)


def remove_sidecars(path: str, kind: str, keep: Container[str]) -> None:
    parent, name = open_folder(path.removesuffix(Path(path).name)[:-1] or "/"), Path(path).name
    for suffix in SIDECARS.get(kind, ()):
        if suffix not in keep and len(os.fsencode(name + suffix)) < 256:
            parent.remove_file(name + suffix)


def publish_store(
    staged: Folder, path: str, files: Mapping[str, bytes], confirm_lock: Callable[[], None]
) -> None:
    if isinstance(staged, RemoteFolder):
        _copy_store(staged, RemoteFolder(path), files, confirm_lock)
        return
    for name, content in files.items():
        staged.make(f"{TILES}/{name.rpartition('/')[0]}")
        staged.put(f"{TILES}/{name}", content)
    with explained("write", path):
        flush_tree(Path(staged.path(TILES)))
        try:
            if os.path.lexists(path):
                Path(path).rename(Path(workspace_of(path), PREVIOUS))
            Path(staged.path(TILES)).rename(path)
        finally:
            restore_previous(path)


def restore_previous(path: str) -> None:
    """Undo a replacement of a store that stopped between its two renames."""
    previous = Path(workspace_of(path), PREVIOUS)
    if previous.is_dir() and not os.path.lexists(path):
        previous.rename(path)


def _copy_store(
    staged: RemoteFolder,
    target: RemoteFolder,
    files: Mapping[str, bytes],
    confirm_lock: Callable[[], None],
) -> None:
    """Publish without a rename: the old metadata goes first and the new comes last."""
    target.put(UNFINISHED, b"bandmorph stopped while it published this store. Run it again.\n")
    for mark in STORE_MARKS:
        target.remove_file(mark)
    target.clear(keep=lambda entry: entry == UNFINISHED)
    chunks = [
        f"{array}/{chunk}"
        for array in staged.sizes(TILES)
        for chunk in staged.sizes(f"{TILES}/{array}")
    ]
    list(staged.each(lambda chunk: staged.copy(f"{TILES}/{chunk}", target.path(chunk)), chunks))
    confirm_lock()
    of_arrays = [name for name in files if "/" in name]
    list(target.each(lambda name: target.put(name, files[name]), of_arrays))
    for name in files:
        if "/" not in name:
            target.put(name, files[name])
    target.remove_file(UNFINISHED)
