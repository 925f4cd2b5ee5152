"""What writing a raster and writing a table share: the plan, scratch, resuming and publishing."""

from __future__ import annotations

import html
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.utils import format_bytes

from bandmorph.errors import ConvergenceError, InputError, RunError, warn_of
from bandmorph.io.output import Claim, Destination
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import as_bad_place, open_folder
from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.expression import digest
from bandmorph.pipeline.arrays.images import Image
from bandmorph.pipeline.graphs import input_paths
from bandmorph.pipeline.runtime import stalls
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Runner, Threads, current_runner, current_worker
from bandmorph.pipeline.staged.chain import Begin, Chain, InputChangedError
from bandmorph.pipeline.staged.finishing import NodataTakenError
from bandmorph.pipeline.staged.planning import Plan
from bandmorph.pipeline.tiles.recipe import Recipe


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


class Delivery:
    """A recipe on its way through scratch to a file. Making one touches nothing."""

    def __init__(
        self,
        recipe: Recipe,
        images: Iterable[Image],
        runner: Runner | None,
        chunks: int | Sequence[int] | None,
    ) -> None:
        arrays = (given.array for given in recipe.inputs.values())
        stated = (image.stated_paths for image in images)
        self.paths = set[str]().union(*stated, *map(input_paths, arrays))
        self.runner = runner or (current_runner() if recipe.is_lazy else Threads())
        self.chain = Chain(recipe, self.runner, _tile_shape(chunks, Destination.tile_multiple))
        self._bars: list[Progress] = []

    @property
    def plan(self) -> Plan:
        return self.chain.plan

    @contextmanager
    def _resumable(self, destination: Claim, scratch: str) -> Iterator[None]:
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

    @contextmanager
    def _run_passes(self, scratch: str, progress: bool | None, begin: Begin) -> Iterator[Progress]:
        """Run all tiles, and keep the bar for what follows."""
        self.chain.tidy(scratch)
        with Progress(self.chain.tiles, self.plan.passes, progress) as bar:
            self._bars.append(bar)
            self.chain.run(scratch, bar, begin)
            yield bar
            bar.describe("done")

    def _deliver(
        self,
        destination: Claim,
        scratch: str | os.PathLike[str] | None,
        stage: Callable[[str], list[str]],
    ) -> Summary:
        """Publish what `stage` makes with a scratch folder, and warn of the sentences it gives."""
        start = time.perf_counter()
        if self.plan.memory > self.plan.memory_limit:  # planning refuses our own tiles, not Dask's
            warnings.warn(
                f"Dask may need {format_bytes(self.plan.memory)} for the chunks behind this image, "
                f"and has {format_bytes(self.plan.memory_limit)}. Give it smaller chunks.",
                stacklevel=4,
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
                notes = stage(folder)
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
