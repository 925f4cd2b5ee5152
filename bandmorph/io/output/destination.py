"""An output's life: checked, locked, written in a hidden workspace, then published at once."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xxhash import xxh3_64_hexdigest

from bandmorph.errors import InputError, RunError
from bandmorph.io.output import paths, publish
from bandmorph.io.output.locks import FileLock, Lease
from bandmorph.io.output.published import with_sizes
from bandmorph.io.output.sink import READY, RECEIPTS, SMALLEST_BLOCK, TILES, Sink, Tiling
from bandmorph.io.storage import remote
from bandmorph.io.storage.flushing import flush
from bandmorph.io.storage.folders import as_bad_place, explained, open_folder

if TYPE_CHECKING:
    import xarray as xr

CODECS = {"cog": ("deflate", "zstd", "lzw", "none"), "zarr": ("lz4", "zstd", "deflate", "none")}

_WORKSPACE_VERSION = 1  # part of a job's name, so that other versions' work is never resumed
_LOCK, _SCRATCH = "lock", "scratch"


class Destination:
    """A COG or a Zarr store to be. Making one checks the path and touches nothing.

    As a context manager it holds the output's lock. Leaving it with neither `commit` nor
    `discard` keeps the finished tiles, for the same job to resume from.
    """

    tile_multiple = SMALLEST_BLOCK

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        inputs: Iterable[str] = (),
        compress: str | None = None,
    ) -> None:
        given = os.fspath(path)
        self.path = paths.resolved(given)
        kind = paths.format_of(given)
        if kind is None:
            raise InputError(
                f"Cannot tell what to write from the name {remote.redact(given)}. End it in .tif "
                "for a cloud-optimised GeoTIFF, or in .zarr for a Zarr store."
            )
        self.format = kind
        self.compress = (compress or CODECS[kind][0]).lower()
        if self.compress not in CODECS[kind]:
            raise InputError(
                f"{compress!r} is not a compression for {Path(given).suffix} outputs. "
                f"Choose from {', '.join(CODECS[kind])}."
            )
        self.workspace = paths.workspace_of(self.path)
        self._overwrite = overwrite
        self._work = open_folder(self.workspace)
        self._local = not remote.is_remote(self.path)
        self._sink: Sink | None = None
        sidecars = [self.path + suffix for suffix in publish.SIDECARS if kind == "cog"]
        with self._as_bad_path():
            paths.refuse_inputs([self.path, self.workspace, *sidecars], inputs)
            publish.check_replaceable(self.path, kind, overwrite=overwrite)

    def __enter__(self) -> Destination:
        self._lock = (FileLock if self._local else Lease)(self._work.path(_LOCK), self.path)
        self._created = []
        with self._as_bad_path():
            if self._local:
                self._created = [up for up in Path(self.path).parents if not up.exists()]
            try:
                self._lock.acquire()
            except OSError:
                self._remove_empty_folders()
                raise
        try:
            with self._as_bad_path():
                if self._local:
                    publish.restore_previous(self.path)
                    self._work.remove(publish.PREVIOUS)
                # Another job may have finished since the first look.
                publish.check_replaceable(self.path, self.format, overwrite=self._overwrite)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with suppress(RunError):  # whatever ended the job is the error to report
                if self._sink is not None and not self._worth_resuming(self._sink):
                    self.discard()
        finally:
            self._lock.release()
            self._remove_empty_folders()

    def check(self, template: xr.DataArray) -> list[str]:
        """Raise InputError if this format cannot hold the raster. Tells of any loss of place."""
        from bandmorph.io.metadata.losses import place_doubts

        return [*self._format_for(template).doubts, *place_doubts(template)]

    def begin(self, template: xr.DataArray, *, job: str, tile: tuple[int, int]) -> Sink:
        """Start or resume `job`. Only the metadata of the (*extra, band, y, x) template is read."""
        stored = self._format_for(template)
        tiling = Tiling(tuple(template.shape), template.dtype.name, (int(tile[0]), int(tile[1])))
        sink = stored.sink(self._work, tiling, resumed=False)
        # Each job has a folder of its own, out of reach of the late workers of another.
        name = "job-" + xxh3_64_hexdigest(repr((_WORKSPACE_VERSION, job, sink)).encode())
        self._clear(keep={_SCRATCH, name})
        folder = open_folder(self._work.path(name))
        self._sink = sink = replace(sink, folder=folder, resumed=bool(folder.sizes(RECEIPTS)))
        for entry in folder.sizes().keys() - {RECEIPTS, TILES}:
            folder.remove(entry)  # the drafts of a killed run
        folder.make(RECEIPTS)
        folder.make(TILES)
        self._files = stored.prepare(sink)
        return sink

    def commit(self) -> None:
        """Publish what `Sink.assemble` made ready, and remove the workspace."""
        self._lock.confirm()
        if self._sink is None or (sizes := self._sink.folder.get(READY)) is None:
            raise RunError(f"{self.path} is not assembled, so it cannot be published.")
        publish.check_replaceable(self.path, self.format, overwrite=self._overwrite)
        if self.format == "cog":
            publish.publish_file(self._sink.folder, self.path, self._files)
        else:
            files = with_sizes(self._files, json.loads(sizes))
            publish.publish_store(self._sink.folder, self.path, files, self._lock.confirm)
        if self._local:  # The new name must last before the tiles and the old output go.
            with explained("write", self.path):
                for named in (Path(self.path), *self._created):
                    flush(named.parent)
        try:
            self.discard()
        except RunError as error:
            warnings.warn(f"{self.path} is whole, but its workspace remains. {error}", stacklevel=2)

    def discard(self) -> None:
        """Remove all unfinished work."""
        self._sink = None
        self._lock.confirm()
        self._clear(keep=set())

    def _format_for(self, template: xr.DataArray) -> Any:
        from bandmorph.io import metadata

        if template.dtype.kind not in "biuf" or template.dtype.itemsize > 8 or not template.size:
            raise InputError(
                f"Cannot write {template.dtype} pixels of shape {template.shape} to {self.path}. "
                "A raster has at least one pixel, of a boolean, integer or float type."
            )
        standard = metadata.standardise(template)
        if self.format == "cog":
            from bandmorph.io.output.cog import CogFormat

            return CogFormat(standard, self.path, self.compress)
        from bandmorph.io.output.zarr_store import ZarrFormat

        return ZarrFormat(standard, self.path, self.compress)

    def _worth_resuming(self, sink: Sink) -> bool:
        return bool(sink.folder.sizes(RECEIPTS) or self._work.sizes(_SCRATCH))

    def _clear(self, keep: set[str]) -> None:
        for entry in self._work.sizes().keys() - keep - {_LOCK}:
            self._work.remove(entry)

    def _remove_empty_folders(self) -> None:
        if self._local:
            for folder in (Path(self.workspace), *self._created):
                with suppress(OSError):
                    folder.rmdir()

    @contextmanager
    def _as_bad_path(self) -> Iterator[None]:
        fix = "Choose a folder that you can write to."
        if not self._local:
            fix = "Check the bucket, the credentials and AWS_ENDPOINT_URL."
        with as_bad_place(fix), explained("write", self.path):
            yield
