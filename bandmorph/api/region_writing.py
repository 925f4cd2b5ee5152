"""The regions of a label raster on their way to a file, in batches of neighbouring labels."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bandmorph.api.delivery import Delivery, Summary
from bandmorph.api.surveying import Regions
from bandmorph.io.output import TableDestination
from bandmorph.io.output.tables import Outlines, Rows
from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.regions.surveys import LABEL, Survey
from bandmorph.operators.regions.table import outlines_of
from bandmorph.operators.regions.tallies import Tally, merged
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.runtime.runners import Runner
from bandmorph.pipeline.staged.outputs import Output
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window

_BATCH_BYTES = 8 << 20  # of tallies; tracing takes several times as much
_MOST_BATCHES = 8  # that are made at once, and then wait in this process for their turn


class _Batch(NamedTuple):
    """The regions of one slice from one label to another, and the tiles that they touch."""

    first: int
    last: int
    tiles: list[Tile]


@dataclass(frozen=True)
class _StagedTallies(Output):
    """The tally of each tile, in scratch. Each has an index: its labels, and the bytes of each."""

    survey: Survey
    scratch: Scratch

    def _name(self, part: str) -> str:
        return f"{self.survey.token}/{part}"

    def prepare(self) -> None:
        for part in ("tallies", "indexes"):
            self.scratch.create_records(self._name(part))

    def put(self, tile: Tile, window: Window, blocks: Iterator[Block]) -> None:
        place = Place(window.top, window.left, window.shape, self.survey.ground.shape)
        tally = self.survey.tally(list(blocks), place)
        self.scratch.save(self._name("tallies"), tile, tally)
        self.scratch.save(self._name("indexes"), tile, [tally.labels, tally.sizes()])

    def holds(self, tile: Tile, window: Window) -> bool:
        records = (self.scratch.find(self._name(part), tile) for part in ("indexes", "tallies"))
        return all(records)

    def batches(self, tiles: list[Tile]) -> list[_Batch]:
        """At least one."""
        indexes = self.scratch.each(lambda at: self.scratch.load(self._name("indexes"), at), tiles)
        labels, sizes = map(np.concatenate, zip(*indexes, strict=True))
        if not len(labels):
            return [_Batch(0, 0, tiles[:1])]
        sequence = np.argsort(labels, kind="stable")
        ends = np.flatnonzero(np.diff(sizes[sequence].cumsum() // _BATCH_BYTES))
        lasts = np.unique(labels[sequence[[*ends, -1]]])
        touched = defaultdict(list)
        for tile, (own, _) in zip(tiles, indexes, strict=True):
            for number in np.unique(lasts.searchsorted(own)).tolist():
                touched[number].append(tile)
        bounds = [0, *lasts.tolist()]
        return [_Batch(bounds[n] + 1, bounds[n + 1], touched[n]) for n in range(len(lasts))]

    def rows(self, batch: _Batch) -> Rows:
        def part(tile: Tile) -> Tally:
            whole = Tally(*self.scratch.load(self._name("tallies"), tile))
            return whole.between(batch.first, batch.last)

        survey, tally = self.survey, merged(self.scratch.each(part, batch.tiles))
        outlines = Outlines(*outlines_of(tally, survey.ground, True)) if survey.outlined else None
        return Rows({LABEL: tally.labels, **survey.columns(tally)}, outlines)


class RegionWriter(Delivery):
    """`options` are those of `regions`. Without `outlined`, it writes only formats with none."""

    def __init__(
        self,
        labels: object,
        image: object = None,
        runner: Runner | None = None,
        chunks: int | Sequence[int] | None = None,
        outlined: bool = True,
        **options: Any,
    ) -> None:
        self._regions = regions = Regions(labels, image, options)
        # Copies give arrays in memory a name that a later run can trust.
        recipe = regions.call.recipe(regions.survey(outlined)).for_later()
        assert isinstance(recipe.node, Survey)
        self._survey, self._recipe = recipe.node, recipe
        parts = recipe.of(recipe.node.sources, recipe.inputs, recipe.extra, recipe.shape)
        super().__init__(parts, regions.images, runner, chunks)
        record = provenance.record_of(getattr(labels, "attrs", {}))
        step = {"operator": "regions", **({} if image is None else {"image": "given"})}
        self._record = record | {"steps": [*record["steps"], step]}

    def check(self, destination: TableDestination) -> None:
        """Raise if the destination cannot hold this table."""
        regions = self._regions
        names = [*(str(values.name) for values in regions.slices), LABEL, *regions.column_names]
        destination.check(regions.crs, names)

    def _rows(self, staged: _StagedTallies) -> Iterator[Rows]:
        regions, step = self._regions, min(self.runner.threads, _MOST_BATCHES)
        grid = TileGrid.regular(self._recipe.extra, self._recipe.shape, self.plan.tile)
        for index in np.ndindex(grid.extra):
            batches = staged.batches(grid.of_slices([index]))
            for first in range(0, len(batches), step):
                made = self.runner.run(_StagedTallies.rows, staged, batches[first:][:step], "trace")
                for _, (columns, outlines) in sorted(made, key=lambda done: done[0].first):
                    labels = columns[LABEL].astype(regions.label_type)
                    slices = {
                        str(values.name): values[[at]].repeat(len(labels)).to_numpy()
                        for values, at in zip(regions.slices, index, strict=True)
                    }
                    yield Rows(slices | columns | {LABEL: labels}, outlines)

    def _stage(
        self, destination: TableDestination, scratch: str, progress: bool | None
    ) -> list[str]:
        outputs = []

        def begin(name: str) -> tuple[Output, bool]:
            outputs.append(
                _StagedTallies(self._survey, Scratch(f"{scratch}/{name}", self.plan.tile))
            )
            outputs[0].prepare()
            return outputs[0], False

        with self._run_passes(scratch, progress, begin) as bar:
            bar.describe("writing")
            destination.stage(self._rows(outputs[0]), self._regions.crs, self._record)
        return []

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        scratch: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        protect: Iterable[str] = (),
    ) -> Summary:
        """`protect` names more files that the output must not replace."""
        destination = TableDestination(path, overwrite=overwrite, inputs=[*self.paths, *protect])
        assert self._survey.outlined or not destination.holds_outlines
        self.check(destination)
        return self._deliver(
            destination, scratch, lambda folder: self._stage(destination, folder, progress)
        )
