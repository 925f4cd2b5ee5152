"""The destination of a raster, which workers fill tile by tile."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xxhash import xxh3_64_hexdigest

from bandmorph.errors import InputError, RunError
from bandmorph.io.output import paths, publish
from bandmorph.io.output.claims import SCRATCH, Claim
from bandmorph.io.output.published import with_sizes
from bandmorph.io.output.sink import READY, RECEIPTS, SMALLEST_BLOCK, TILES, Sink, Tiling
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import open_folder

if TYPE_CHECKING:
    import xarray as xr

CODECS = {"cog": ("deflate", "zstd", "lzw", "none"), "zarr": ("lz4", "zstd", "deflate", "none")}

_WORKSPACE_VERSION = 1  # part of a job's name, so that other versions' work is never resumed


class Destination(Claim):
    """A COG or a Zarr store to be."""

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
        resolved, kind = paths.resolved(given), paths.format_of(given)
        if paths.table_format_of(given):
            raise InputError(
                f"{remote.redact(given)} names a table, and this is a raster. End the name in .tif "
                "or .zarr. To write the regions of a label raster, use bm.write_regions, or the "
                "command or job step `regions`."
            )
        if kind is None:
            raise InputError(
                f"Cannot tell what to write from the name {remote.redact(given)}. End it in .tif "
                "for a cloud-optimised GeoTIFF, or in .zarr for a Zarr store."
            )
        self.compress = (compress or CODECS[kind][0]).lower()
        if self.compress not in CODECS[kind]:
            raise InputError(
                f"{compress!r} is not a compression for {Path(given).suffix} outputs. "
                f"Choose from {', '.join(CODECS[kind])}."
            )
        self._sink: Sink | None = None
        super().__init__(resolved, kind, overwrite=overwrite, inputs=inputs)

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
        self._clear(keep={SCRATCH, name})
        folder = open_folder(self._work.path(name))
        self._sink = sink = replace(sink, folder=folder, resumed=bool(folder.sizes(RECEIPTS)))
        folder.clear(keep=lambda entry: entry in (RECEIPTS, TILES))  # a killed run leaves drafts
        folder.make(RECEIPTS)
        folder.make(TILES)
        self._files = stored.prepare(sink)
        return sink

    def discard(self) -> None:
        self._sink = None
        super().discard()

    def _publish(self) -> None:
        if self._sink is None or (sizes := self._sink.folder.get(READY)) is None:
            raise RunError(f"{self.path} is not assembled, so it cannot be published.")
        if self.format == "cog":
            publish.publish_file(self._sink.folder, self.path, self._files)
            publish.remove_sidecars(self.path, self.format, keep=self._files)
        else:
            files = with_sizes(self._files, json.loads(sizes))
            publish.publish_store(self._sink.folder, self.path, files, self._lock.confirm)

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

    def _left_nothing_to_resume(self) -> bool:
        if self._sink is None:
            return False
        return not (self._sink.folder.sizes(RECEIPTS) or self._work.sizes(SCRATCH))
