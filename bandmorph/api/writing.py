"""`write` and `plan`: a lazy result to a file, in bounded memory, resumably."""

from __future__ import annotations

import html
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.utils import format_bytes

from bandmorph.errors import ConvergenceError, InputError, RunError, warn_of
from bandmorph.io.output import Destination, Sink
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import as_bad_place, open_folder
from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.expression import digest
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.arrays.images import Image
from bandmorph.pipeline.graphs import input_paths
from bandmorph.pipeline.runtime import stalls
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Runner, Threads, current_runner, current_worker
from bandmorph.pipeline.staged.chain import Chain, InputChangedError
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


@dataclass(frozen=True)
class Summary:
    """What `write` did.

    Attributes
    ----------
    path
        The output.
    plan
        The plan that was run.
    seconds
        The time that it took.
    resumed_tiles
        The tiles, over all passes, that an interrupted run had already finished.
    convergence
        For each filter that converged across tiles, ``{"method": "seams"}`` or
        ``{"method": "rounds", "changed_tiles": [...]}``.
    """

    path: str
    plan: Plan
    seconds: float
    resumed_tiles: int
    convergence: tuple[dict[str, Any], ...]

    def _repr_html_(self) -> str:
        resumed = f", resuming {self.resumed_tiles} tiles" if self.resumed_tiles else ""
        return f"Wrote <code>{html.escape(self.path)}</code> in {self.seconds:.1f} s{resumed}."


def _tile_shape(chunks: int | Sequence[int] | None, multiple: int) -> tuple[int, int] | None:
    """`chunks`, rounded up to what the output's blocks need. The result is the same for any."""
    if chunks is None:
        return None
    sides = list(chunks) if isinstance(chunks, tuple | list) else [chunks, chunks]
    if len(sides) != 2 or not all(hasattr(side, "__index__") and side > 0 for side in sides):  # type: ignore[operator]
        raise InputError(f"chunks is a whole number of pixels above 0, or two; got {chunks!r}.")
    rows, columns = (-(-int(side) // multiple) * multiple for side in sides)  # type: ignore[arg-type]
    return rows, columns


def _assemble(sink: Sink, _: None) -> int:
    return sink.assemble()


class Writer:
    """One result on its way to a file. Making one touches nothing."""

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
        arrays = (given.array for given in recipe.inputs.values())
        self.paths = image.stated_paths.union(*map(input_paths, arrays))
        self.runner = runner or (current_runner() if recipe.is_lazy else Threads())
        self.chain = Chain(recipe, self.runner, _tile_shape(chunks, Destination.tile_multiple))
        self._bars: list[Progress] = []

    @property
    def plan(self) -> Plan:
        return self.chain.plan

    @contextmanager
    def _resumable(self, destination: Destination, scratch: str) -> Iterator[None]:
        """Make scratch ready. After an error it stays, if a later run can use any of it."""
        folder = open_folder(scratch)
        folder.make("")
        has_begun = bool(folder.sizes())
        try:
            if not has_begun:  # else each run asks for the room that it still needs
                Scratch(scratch, self.plan.tile).require_room(self.plan.scratch)
            self.chain = self.chain.as_begun(scratch)
            yield
        except (InputChangedError, NodataTakenError, ConvergenceError):  # their fixes start afresh
            folder.remove()
            destination.discard()
            raise
        except BaseException:
            if not (has_begun or any(bar.resumable for bar in self._bars)):
                with suppress(RunError):
                    folder.remove()
            raise
        folder.remove()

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
        return [_VALID_NOT_KEPT] if masked_as_nodata and "valid" in last else []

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

        self.chain.tidy(scratch)
        with Progress(self.chain.tiles, self.plan.passes, progress) as bar:
            self._bars.append(bar)
            self.chain.run(scratch, bar, begin)
            bar.describe("assembling")
            ((_, unmarked),) = self.runner.run(_assemble, sinks[0], [None], "assemble")
            bar.describe("done")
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
        start = time.perf_counter()
        inputs = [*self.paths, *protect]
        destination = Destination(path, overwrite=overwrite, inputs=inputs, compress=compress)
        warn_of([*self._doubts, *destination.check(self.template)])
        if self.plan.memory > self.plan.memory_limit:  # planning refuses our own tiles, not Dask's
            warnings.warn(
                f"Dask may need {format_bytes(self.plan.memory)} for the chunks behind this image, "
                f"and has {format_bytes(self.plan.memory_limit)}. Give it smaller chunks.",
                stacklevel=3,
            )
        folder = f"{destination.workspace}/scratch"
        if scratch is not None:
            root = os.fspath(scratch)
            is_remote = remote.is_remote(root)
            root = root.rstrip("/") if is_remote else str(Path(root).expanduser().resolve())
            folder = f"{root}/bandmorph-{digest(destination.path)}"
            with as_bad_place("Name a writable folder with --scratch."):
                open_folder(folder).make("")
        is_here = self.runner.cluster is None and current_worker() is None
        with stalls.watched() if is_here else nullcontext(), destination:
            with self._resumable(destination, folder):
                notes = self._stage(destination, folder, progress, masked_as_nodata)
            destination.commit()
        warn_of(notes)
        convergence = tuple(
            {"method": "seams"}
            if history is None
            else {"method": "rounds", "changed_tiles": [len(tiles) for tiles in history]}
            for history in self.chain.convergence
        )
        shown, seconds = remote.redact(destination.path), time.perf_counter() - start
        return Summary(shown, self.plan, seconds, self.chain.resumed_tiles, convergence)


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
        The side of a tile, rounded up to a multiple of 16. By default it is chosen to fit.
    scratch
        A folder that all workers see, for staged tiles. By default they lie beside the output.
    progress
        Show a progress bar. By default only in a terminal or a notebook.
    masked_as_nodata
        Write every invalid pixel as nodata, for tools that do not look at masks. If the image has
        no nodata value, one that no valid pixel has is chosen.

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
