"""All that a write has to do, when Dask computes between our operators.

Each of our results in such a graph is staged to scratch by a run of its own, and Dask reads it from
there. Runs are known by their inputs' files or pixels, never by Dask's names alone, which outlast a
change to a user's function. So on resuming, Dask's part is computed again, and ours is not.
"""

from __future__ import annotations

import functools
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from bandmorph.errors import InputError
from bandmorph.io.storage.folders import open_folder
from bandmorph.io.storage.scratch import FORMAT, Scratch
from bandmorph.operators.expression import Node, digest
from bandmorph.pipeline import graphs
from bandmorph.pipeline.runtime.machine import PROCESS_BYTES
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Runner
from bandmorph.pipeline.staged.driver import Driver
from bandmorph.pipeline.staged.outputs import Output, ScratchImage, ScratchOutput
from bandmorph.pipeline.staged.planning import Cost, Plan, Planner, with_earlier
from bandmorph.pipeline.staged.spooling import Spool
from bandmorph.pipeline.staged.tasks import Work
from bandmorph.pipeline.tiles import rounds
from bandmorph.pipeline.tiles.grid import Area, Tile, TileGrid
from bandmorph.pipeline.tiles.recipe import Reader, Recipe, content_digest
from bandmorph.pipeline.tiles.stages import Stage, split, tiles_to_run

_INPUTS, _RESULTS, _SHAPES = "inputs", "results", "shapes"
_MOST_RECYCLERS = 16  # more threads would only race for the same spare files
_Shapes = Mapping[str, tuple[int, int]]  # of the tiles, by the key of their run
_DepthAndShape = tuple[int, tuple[int, ...], tuple[int, int]]

# Takes a run's name, and gives its output and whether that holds tiles already.
Begin = Callable[[str], tuple[Output, bool]]


class InputChangedError(InputError):
    """The tiles so far may hold pixels from before and after the change."""


class _Run:
    """One recipe through scratch: the tiles that cover some `areas`, or all."""

    def __init__(
        self,
        recipe: Recipe,
        runner: Runner,
        tile: tuple[int, int] | None,
        begun: _Shapes,
        areas: Iterable[Area] | None = None,
    ) -> None:
        self.recipe, self._runner = recipe, runner
        self._sources = [given.source for given in recipe.inputs.values() if given.source]
        blocks = [source.block_shape for source in self._sources]
        self._planner = Planner(recipe, blocks, *runner.memory(), runner.threads, runner.machine())
        self.key, self.tile = digest(recipe.targets, recipe.shape), self._planner.choose(tile)
        with suppress(KeyError, InputError):  # it has not begun, or those tiles no longer fit
            self.tile = self._planner.choose(begun[self.key])
        self.grid = grid = TileGrid.regular(recipe.extra, recipe.shape, self.tile)
        self._wanted = grid.touching(areas)
        self._stages = split(recipe.targets, grid.counts == (1, 1))
        self._tiles = tiles_to_run(self._stages, grid, self._wanted)
        read = [
            (tile[:-2], stage.window(grid, tile))
            for stage, tiles in zip(self._stages, self._tiles, strict=True)
            for tile in (() if areas is None else tiles)
        ]
        self.spools = {
            node: Spool(node, given.array, grid, read or None)
            for node, given in recipe.inputs.items()
            if given.source is None and (given.is_lazy or runner.cluster)
        }

    @property
    def tiles(self) -> int:
        """Over all passes."""
        return sum(map(len, self._tiles)) + sum(spool.tiles for spool in self.spools.values())

    @property
    def result_bytes(self) -> int:
        pixels = len(self._wanted) * math.prod(self.tile)
        return pixels * sum(node.pixel_bytes for node in self.recipe.targets)

    @property
    def plan(self) -> Plan:
        plan, spools = self._planner.plan(self.tile, self._wanted), self.spools.values()
        if not spools:
            return plan
        threads = min(self._planner.threads_per_worker, max(len(each.blocks) for each in spools))
        pixel_bytes = sum(node.pixel_bytes * each.tiles for node, each in self.spools.items())
        cost = Cost(
            passes=1,
            tasks=sum(len(each.blocks) for each in spools),
            memory=PROCESS_BYTES + threads * max(each.thread_bytes for each in spools),
            kept=pixel_bytes * math.prod(self.tile),
        )
        return with_earlier(plan, cost)

    def scratch(self, folder: str, stages: Sequence[Stage] = ()) -> Scratch:
        """A folder for tiles that these stages will read."""
        rims = ((s.halo[0] + s.overlap, s.halo[1] + s.overlap) for s in stages)
        rows, columns = map(max, zip((0, 0), *rims, strict=True))
        return Scratch(folder, self.tile, (rows, columns))

    def _inputs(
        self, folder: str, progress: Progress, staged: graphs.Graph
    ) -> tuple[dict[Node, Reader | np.ndarray], list[str]]:
        """A reader for each input, and digests of the pixels of those that Dask computes."""
        readers, contents = {}, []
        scratch = self.scratch(f"{folder}/{_INPUTS}-{uuid.uuid4().hex}", self._stages)
        if self.spools:
            progress.begin_pass(sum(spool.tiles for spool in self.spools.values()))
        for node, given in self.recipe.inputs.items():
            reader = given.reader
            if node in self.spools:
                reader, content = self.spools[node].fill(scratch, self._runner, progress, staged)
                contents += [content] if given.is_lazy else []
            assert reader is not None
            readers[node] = reader
        return readers, contents

    def _identity(self, target: Node) -> object:
        """An array in memory is known by its address, which means nothing to the next run."""
        given = self.recipe.inputs.get(target)
        return content_digest(given.array) if given and not given.is_lazy else target  # type: ignore[arg-type]

    def run(self, folder: str, progress: Progress, staged: graphs.Graph, begin: Begin) -> Driver:
        fingerprints = [source.fingerprint() for source in self._sources]
        readers, contents = self._inputs(folder, progress, staged)
        targets = map(self._identity, self.recipe.targets)
        name = digest(FORMAT, self.tile, (*targets, *fingerprints, *contents))
        kept = name, _INPUTS, _RESULTS, _SHAPES
        found = open_folder(folder).clear(keep=lambda entry: entry.startswith(kept))
        output, holds_tiles = begin(name)
        shared = self.grid, readers, self.scratch(f"{folder}/{name}", self._stages[1:]), output
        habits = bool(self._runner.cluster), self._runner.threads <= _MOST_RECYCLERS
        works = [Work(stage, *shared, *habits) for stage in self._stages]
        driver = Driver(works, self._runner, progress, self._wanted)
        driver.run(resume=holds_tiles or name in found)
        if fingerprints != [source.fingerprint() for source in self._sources]:
            raise InputChangedError("An input changed while it was being read. Run the job again.")
        return driver


def _chunk_keys(result: graphs.OwnTasks) -> Iterator[tuple[graphs.TaskKey, Tile]]:
    return (((result.name, *tile[:-2], 0, *tile[-2:]), tile) for tile in result.grid)


class Chain:
    """The runs behind a recipe, and last its own. Making one reads no pixel."""

    def __init__(
        self,
        recipe: Recipe,
        runner: Runner,
        tile: tuple[int, int] | None,
        begun: _Shapes | None = None,
    ) -> None:
        self._runner, self._tile = runner, tile
        self._last = _Run(recipe, runner, tile, begun or {})
        self._earlier: list[tuple[_Run, list[graphs.OwnTasks]]] = []
        self.resumed_tiles = 0
        self.convergence: list[rounds.History | None] = []
        asked: dict[str, set[Area]] = defaultdict(set)
        self._note_reads(self._last, asked)
        for group in _groups(recipe):
            if results := [result for result in group if result.name in asked]:
                recipes = [result.recipe for result in results if result.recipe]
                areas = set().union(*(asked[result.name] for result in results))
                run = _Run(Recipe.together(recipes), runner, tile, begun or {}, areas)
                self._earlier.insert(0, (run, results))
                self._note_reads(run, asked)

    @staticmethod
    def _note_reads(run: _Run, asked: dict[str, set[Area]]) -> None:
        """Note the chunks of our results that Dask reads for a run: a crop needs only some."""
        for spool in run.spools.values():
            results = graphs.results_in(spool.array)
            areas = {
                key: result.grid.area(tile)
                for result in results
                for key, tile in _chunk_keys(result)
            }
            keys = ((spool.array.name, *at) for at in spool.blocks)
            ends = {key: graphs.constant(key, None) for key in areas}
            for key in graphs.needed(spool.array, keys, ends).keys() & areas if areas else ():
                asked[key[0]].add(areas[key])

    @functools.cached_property
    def plan(self) -> Plan:
        plan = self._last.plan
        for run, _ in reversed(self._earlier):
            own = run.plan
            cost = Cost(own.passes, own.tasks, own.memory, run.result_bytes, own.scratch, own.halo)
            plan = with_earlier(plan, cost)
        return plan

    @property
    def tiles(self) -> int:
        return self._last.tiles + sum(run.tiles for run, _ in self._earlier)

    @property
    def _shapes(self) -> _Shapes:
        return {run.key: run.tile for run in (*(run for run, _ in self._earlier), self._last)}

    def as_begun(self, folder: str) -> Chain:
        """This chain, in the tiles that an earlier write to this scratch folder chose.

        The choice follows the workers and their memory, which a second try may well change.
        """
        if self._tile is not None:
            return self
        notes, chain = self._last.scratch(folder), self
        if found := notes.find(_SHAPES, (0,)):
            begun = {
                key: (rows, columns)
                for key, (rows, columns) in zip(*(a.tolist() for a in found), strict=True)
            }
            if begun == self._shapes:
                return self
            chain = Chain(self._last.recipe, self._runner, None, begun)
        notes.create_records(_SHAPES)
        notes.save(
            _SHAPES, (0,), [np.array([*each]) for each in (chain._shapes, chain._shapes.values())]
        )
        return chain

    def tidy(self, folder: str) -> None:
        """Remove from scratch what an earlier write left, and no later one can use."""
        ours = {f"{_RESULTS}-{number}" for number in range(len(self._earlier))}
        open_folder(folder).clear(
            keep=lambda entry: entry in ours or not entry.startswith((_INPUTS, _RESULTS))
        )
        for entry in ours:
            open_folder(f"{folder}/{entry}").clear(keep=lambda entry: not entry.startswith(_INPUTS))

    def run(self, folder: str, progress: Progress, begin: Begin) -> None:
        staged: graphs.Graph = {}
        self.resumed_tiles, self.convergence = 0, []
        for number, (run, results) in enumerate(self._earlier):
            images = self._stage(run, f"{folder}/{_RESULTS}-{number}", progress, staged)
            for result in results:
                assert result.recipe is not None
                read = images[result.recipe.node].chunk
                for key, tile in _chunk_keys(result):
                    staged[key] = graphs.task(key, read, *result.grid.area(tile))
        self._count(self._last.run(folder, progress, staged, begin))

    def _stage(
        self, run: _Run, folder: str, progress: Progress, staged: graphs.Graph
    ) -> dict[Node, ScratchImage]:
        """Leave a run's results in scratch, and nothing else of it."""
        images: dict[Node, ScratchImage] = {}

        def begin(name: str) -> tuple[Output, bool]:
            scratch = run.scratch(f"{folder}/{name}")
            for node in run.recipe.targets:
                images[node] = ScratchImage(
                    scratch, f"{_RESULTS}/{node.token}", run.grid, *node.spectrum
                )
                scratch.create_records(images[node].name)
            return ScratchOutput(tuple(images.values())), False

        driver = self._count(run.run(folder, progress, staged, begin))
        driver.works[0].scratch.folder.clear(keep=_RESULTS.__eq__)
        open_folder(folder).clear(keep=lambda entry: not entry.startswith(_INPUTS))
        return images

    def _count(self, driver: Driver) -> Driver:
        self.resumed_tiles += driver.resumed_tiles
        self.convergence += driver.convergence
        return driver


def _groups(recipe: Recipe) -> list[Sequence[graphs.OwnTasks]]:
    """Our results behind a recipe, last first. Those that can share their passes are together."""
    depths: dict[str, int] = {}
    groups: dict[_DepthAndShape, list[graphs.OwnTasks]] = defaultdict(list)

    def depth_behind(recipe: Recipe) -> int:
        behind = [r for given in recipe.inputs.values() for r in graphs.results_in(given.array)]
        for result in behind:
            if result.name not in depths and (own := result.recipe):
                depths[result.name] = depth_behind(own)
                groups[depths[result.name], own.extra, own.shape].append(result)
        return max((1 + depths[result.name] for result in behind), default=0)

    depth_behind(recipe)
    return [sorted(groups[key], key=lambda own: own.name) for key in sorted(groups, reverse=True)]
