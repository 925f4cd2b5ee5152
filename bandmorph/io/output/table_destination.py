"""The destination of a table of regions, which one process writes batch by batch."""

from __future__ import annotations

import itertools
import os
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from bandmorph.errors import InputError, RunError
from bandmorph.io.output import paths, publish, tables
from bandmorph.io.output.claims import SCRATCH, Claim
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import Folder, open_folder

if TYPE_CHECKING:
    from rasterio.crs import CRS


class TableDestination(Claim):
    """A GeoPackage, GeoParquet, GeoJSON or CSV file to be."""

    def __init__(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, inputs: Iterable[str] = ()
    ) -> None:
        given = os.fspath(path)
        resolved, kind = paths.resolved(given), paths.table_format_of(given)
        if kind is None:
            raise InputError(
                f"Cannot tell what table to write from the name {remote.redact(given)}. End it in "
                ".gpkg, .parquet or .geojson for outlines, or in .csv for the table alone."
            )
        self._file = tables.file_of(kind, open_folder(resolved))
        self.holds_outlines = self._file.holds_outlines
        self._staged: Folder | None = None
        self._sidecars: Mapping[str, bytes] = {}
        super().__init__(resolved, kind, overwrite=overwrite, inputs=inputs)

    def check(self, crs: CRS | None, columns: Iterable[str]) -> None:
        """Raise if this format cannot hold such a table, or needs a package that is missing."""
        self._file.check(crs, list(columns))

    def stage(
        self, batches: Iterable[tables.Rows], crs: CRS | None, record: Mapping[str, Any]
    ) -> None:
        """Write the whole file in the workspace. There is at least one batch, if an empty one."""
        self._staged = None
        self._clear(keep={SCRATCH})
        rest = map(tables.Rows.plain, batches)
        first = next(rest)
        self.check(crs, first.columns)
        pieces = (piece for rows in itertools.chain([first], rest) for piece in rows.in_pieces())
        table = tables.Table(first.between(0, 0), pieces, crs, record)
        # A folder of its own is out of reach of a job that has lost the lock.
        folder = open_folder(self._work.path(f"table-{uuid.uuid4().hex}"))
        folder.make("")
        self._sidecars = self._file.write(table, folder)
        self._staged = folder

    def __exit__(self, *_: object) -> None:
        try:
            with suppress(RunError):  # A file is never resumed, and may have filled the disk.
                self._lock.confirm()
                self._clear(keep={SCRATCH})
        finally:
            super().__exit__()

    def discard(self) -> None:
        self._staged = None
        super().discard()

    def _publish(self) -> None:
        if self._staged is None:
            raise RunError(f"{self.path} is not written, so it cannot be published.")
        # These go first, since SQLite would apply the old file's journal to the new one.
        publish.remove_sidecars(self.path, self.format, keep=self._sidecars)
        publish.publish_file(self._staged, self.path, self._sidecars)

    def _left_nothing_to_resume(self) -> bool:
        return not self._work.sizes(SCRATCH)
