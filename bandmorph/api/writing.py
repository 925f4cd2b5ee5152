"""`write` and `plan`: a lazy result to a file, in bounded memory, resumably."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bandmorph.api.delivery import Delivery, Summary
from bandmorph.errors import warn_of
from bandmorph.io.output import Destination, Sink
from bandmorph.io.storage import remote
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.arrays.images import Image
from bandmorph.pipeline.runtime.runners import Runner
from bandmorph.pipeline.staged.finishing import Finish, NodataTakenError, finishes
from bandmorph.pipeline.staged.outputs import FileOutput
from bandmorph.pipeline.staged.planning import Plan
from bandmorph.pipeline.tiles.recipe import Recipe

if TYPE_CHECKING:
    import xarray as xr

_STILL_SEEN = (
    "{} masked pixels of {} keep their values, so tools that look only at nodata still see them. "
    "To write them as nodata, give --masked-as-nodata (masked_as_nodata=True)."
)
_WIDENED = (
    "{} is {}, since valid pixels have the least and the greatest {} value. To keep the type, name "
    "a value that no valid pixel has with --nodata."
)
_VALID_NOT_KEPT = (
    "The option valid holds for one operator alone, so masked_as_nodata leaves its pixels as they "
    'are. To mask them, give the image a coordinate: .assign_coords(valid=(("y", "x"), valid)).'
)


def _assemble(sink: Sink, _: None) -> int:
    return sink.assemble()


class Writer(Delivery):
    """An image on its way to a raster file."""

    def __init__(
        self,
        result: object,
        runner: Runner | None = None,
        chunks: int | Sequence[int] | None = None,
    ) -> None:
        image = Image(result)
        self.template, self._doubts = image.template(), [*image.doubts, *image.nodata_doubts]
        masks = image.mask_nodes()
        self._masks = tuple(masks)
        recipe = Recipe.of((image.node, *masks.values()), image.inputs, image.extra, image.shape)
        super().__init__(recipe, [image], runner, chunks)

    def _stage(
        self, destination: Destination, scratch: str, progress: bool | None, masked_as_nodata: bool
    ) -> list[str]:
        """Write all tiles and assemble them. Gives sentences for a warning."""
        from bandmorph.io.metadata import standardise

        steps = provenance.record_of(self.template.attrs)["steps"]
        last = steps[-1] if steps and isinstance(steps[-1], dict) else {}
        template, is_cog = standardise(self.template), destination.format == "cog"
        *others, widest = finishes(template, is_cog, last.get("invalid") != "all", masked_as_nodata)
        for file, finish in others:
            with suppress(NodataTakenError):
                unmarked = self._run(destination, scratch, progress, file, finish)
                break
        else:
            file, finish = widest
            unmarked = self._run(destination, scratch, progress, file, finish)
        shown = remote.redact(destination.path)
        if unmarked:
            return [_STILL_SEEN.format(f"{unmarked:,}", shown)]
        if file.dtype.itemsize > template.dtype.itemsize:
            return [_WIDENED.format(shown, file.dtype, template.dtype)]
        is_dropped = "valid" in last and last.get("operator") != "fill_gaps"
        return [_VALID_NOT_KEPT] if masked_as_nodata and is_dropped else []

    def _run(
        self,
        destination: Destination,
        scratch: str,
        progress: bool | None,
        file: xr.DataArray,
        finish: Finish,
    ) -> int:
        sinks = []

        def begin(job: str) -> tuple[FileOutput, bool]:
            job += repr(finish) if finish.changes_tiles else ""
            sinks.append(sink := destination.begin(file, job=job, tile=self.plan.tile))
            return FileOutput(sink, self._masks, finish), sink.resumed

        with self._run_passes(scratch, progress, begin) as bar:
            bar.describe("assembling")
            ((_, unmarked),) = self.runner.run(_assemble, sinks[0], [None], "assemble")
        return unmarked

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        compress: str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        masked_as_nodata: bool = False,
        protect: Iterable[str] = (),
    ) -> Summary:
        """`protect` names more files that the output must not replace."""
        inputs = [*self.paths, *protect]
        destination = Destination(path, overwrite=overwrite, inputs=inputs, compress=compress)
        warn_of([*self._doubts, *destination.check(self.template)])
        return self._deliver(
            destination,
            scratch,
            lambda folder: self._stage(destination, folder, progress, masked_as_nodata),
        )


def write(
    image: object,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    compress: str | None = None,
    chunks: int | tuple[int, int] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    masked_as_nodata: bool = False,
) -> Summary:
    """Compute an image and write it, in memory that follows the tile and not the scene.

    It runs on your Dask client if there is one, else on threads. The output appears only when
    whole, and after an interruption the same call resumes from the finished tiles.

    Parameters
    ----------
    image
        The result of an operator, whatever Dask computes from it, or any other array, DataArray
        or Dataset.
    path
        ``.tif`` gives a cloud-optimised GeoTIFF and ``.zarr`` a Zarr store, on disk or on S3.
    overwrite
        Replace an existing output. An input is never replaced.
    compress
        For GeoTIFF "deflate" (default), "zstd", "lzw" or "none"; for Zarr "lz4" (default),
        "zstd", "deflate" or "none".
    chunks
        The side of a tile, rounded up to a multiple of 16; with `segment` or `simplify`, to 256
        or down to 256 times a power of two. By default it is chosen to fit.
    scratch
        A folder that all workers see, for staged tiles. By default they lie beside the output.
    progress
        Show a progress bar. By default only in a terminal or a notebook.
    masked_as_nodata
        Write every invalid pixel as nodata, for tools that do not look at masks. If the image has
        no nodata value, one that no valid pixel has is chosen.

    Notes
    -----
    - A COG gets a mask wherever its one nodata value does not mark all invalid pixels. GDAL then
      looks only at the mask, so that also covers the pixels that are nodata or NaN in any band.
    - Boolean results, such as those of `regional_maxima`, have no nodata. They are false where the
      input had it.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     summary = bm.write(bm.opening(bm.demo_scene(64).chunk(), 5), f"{folder}/opened.tif")
    >>> summary.plan.halo
    (4, 4)
    """
    writer = Writer(image, chunks=chunks)
    return writer.write(
        path,
        overwrite=overwrite,
        compress=compress,
        scratch=scratch,
        progress=progress,
        masked_as_nodata=masked_as_nodata,
    )


def plan(image: object, *, chunks: int | tuple[int, int] | None = None) -> Plan:
    """What `write` would do with a lazy result. It reads no pixel.

    Examples
    --------
    >>> bm.plan(bm.asf(bm.demo_scene(64).chunk()), chunks=32).tiles
    4
    """
    return Writer(image, chunks=chunks).plan
