"""A recipe as a Dask array: a few tasks for each tile and stage."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from bandmorph.io.sources.base import Source
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import (
    Draft,
    GlobalOperator,
    Iterative,
    Record,
    State,
    wants_rounds,
)
from bandmorph.operators.expression import Node, Part, digest, walk
from bandmorph.pipeline import graphs, spilling
from bandmorph.pipeline.runtime.runners import listen_to_workers
from bandmorph.pipeline.spilling import Kept, Spill
from bandmorph.pipeline.tiles import rounds, seam_tree, tile_work
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window
from bandmorph.pipeline.tiles.recipe import Recipe, computed_planes, read
from bandmorph.pipeline.tiles.stages import Stage, split
from bandmorph.pipeline.tiles.tile_work import StoredTile

Chunks = Sequence[Sequence[int]]
_Drafted = list[list[Kept]]  # what the task of a tile gives: for each operator, a seam and a draft
_TASK_NAMES = {"seams": "reduce", "values": "solve", "patches": "patch"}


@dataclass(frozen=True)
class _StageTask:
    """Runs a stage on a tile. Each leaf is read from its files, or handed in by its chunks."""

    stage: Stage
    grid: TileGrid
    origins: dict[Node, Source | TileGrid]
    by_rounds: bool
    spill: Spill

    def handed(self, tile: Tile) -> Iterator[tuple[Node, Tile]]:
        """The chunks that a tile needs, in the sequence of the arguments."""
        window = self.stage.window(self.grid, tile)
        for leaf, origin in self.origins.items():
            if isinstance(origin, TileGrid):
                index = tile[: len(origin.extra)]
                yield from ((leaf, other) for other in origin.covering(index, window))

    def __call__(self, tile: Tile, *chunks: np.ndarray | Kept) -> np.ndarray | Kept:
        handed = list(zip(self.handed(tile), chunks, strict=True))

        def fetch(leaf: Node, window: Window) -> Block:
            origin = self.origins[leaf]
            if not isinstance(origin, TileGrid):
                return Block(read(origin, tile, window))
            tiles = [
                _stored(leaf, origin.window(at), chunk)
                for (node, at), chunk in handed
                if node == leaf
            ]
            return tile_work.assemble(leaf, window, tiles)

        if self.stage.operators:
            self.spill.watch()
            drafts = tile_work.draft_tile(self.stage, self.grid, tile, fetch, self.by_rounds)
            return [self._kept(node, draft) for node, draft in drafts]
        (block,) = tile_work.evaluate_tile(self.stage, self.grid, tile, fetch)
        out = np.empty((*(1 for _ in tile[:-2]), block.bands, *block.shape), block.dtype)
        block.write_pixels(out.reshape(out.shape[-3:]))
        self.spill.watch(out)
        return out

    def _kept(self, node: GlobalOperator, draft: Draft | State) -> Kept:
        if isinstance(draft, State):
            return self.spill.keep(draft)
        block, seam, notes = draft
        stored = block and self.spill.keep([block.planes(node.codec), block.valid])
        return [self.spill.keep(record) for record in (seam, [stored, *notes])]


def _stored(node: Node, window: Window, chunk: np.ndarray | Kept) -> StoredTile:
    if not isinstance(chunk, list):
        return StoredTile(window, computed_planes(chunk, node.spectrum[1]))
    stored, *patch = spilling.load(chunk)
    planes, valid = spilling.load(stored)
    return StoredTile(window, planes, valid, patch)


def _step(function: Callable[..., Record], spill: Spill, *records: Kept) -> Kept:
    return spill.keep(function(*map(spilling.load, records)))


def _seam(drafted: _Drafted, position: int) -> Kept:
    seam, _ = drafted[position]
    return seam


def _patch(
    patch: Callable[..., Record], spill: Spill, position: int, drafted: _Drafted, values: Kept
) -> Kept:
    _, draft = drafted[position]
    return _step(patch, spill, draft, values)


def _turn(
    node: Iterative, grid: TileGrid, tile: Tile, offers: rounds.Borders, spill: Spill, kept: Kept
) -> tuple[Kept, rounds.Borders]:
    state, borders = rounds.turn(node, grid, tile, offers, State(*spilling.load(kept)))
    return spill.keep(state) if offers else kept, borders


def _last_state(grid: TileGrid, tile: Tile, kept: Kept) -> Kept:
    done = rounds.finished(grid, tile, State(*spilling.load(kept)))
    return [[done.planes, done.valid]]


def _boxed(seam: Record) -> np.ndarray:
    box = np.empty(1, object)
    box[0] = spilling.load(seam)
    return box


class _Builder:
    """Lists the tasks. With `by_rounds`, it computes each operator that asks for rounds.

    The result is cut as `chunks`, and so is the `grid` of the drafts, if their operators allow.
    """

    def __init__(self, recipe: Recipe, chunks: Chunks, by_rounds: bool = False) -> None:
        listen_to_workers()
        self.recipe = recipe = recipe.for_later()
        self.chunks = grid = TileGrid.of_chunks(recipe.extra, [[*filter(None, n)] for n in chunks])
        self.grid = grid
        if recipe.square_side:
            rows, columns = map(max, grid.chunks)
            self.grid = TileGrid.regular(
                recipe.extra, recipe.shape, recipe.allowed((rows, columns))
            )
        self.tasks: graphs.Graph = {}
        self.arrays = {
            node: given.array if given.source else _in_planes(given.array)
            for node, given in recipe.inputs.items()
            if not isinstance(given.array, np.ndarray)
        }
        names = tuple(array.name for array in self.arrays.values())
        for node, given in recipe.inputs.items():
            if isinstance(given.plane, da.Array):  # which spares a task for each chunk
                self.arrays[node] = _in_planes(given.plane)
        self._salt = digest(grid.extra, grid.rows, grid.columns, by_rounds, names)
        self._by_rounds = by_rounds

    @functools.cached_property
    def spill(self) -> Spill:
        """Nothing waits between passes if there is one tile, and what is in memory fits there."""
        nodes = [node for node in walk(self.recipe.targets) if isinstance(node, GlobalOperator)]
        image = max(self.recipe.inputs.items(), key=lambda item: item[0].pixel_bytes)[1].array
        if not nodes or self.grid.counts == (1, 1) or graphs.is_in_memory(image):
            return Spill(0, 0)
        pixels, chunk = (
            math.prod(self.recipe.extra + self.recipe.shape),
            math.prod(map(max, self.grid.chunks)),
        )
        return Spill(
            pixels * max(node.pixel_bytes for node in nodes),
            chunk * max(node.working_bytes for node in nodes),
        )

    def name(self, what: str, *nodes: object) -> str:
        return f"{what}-{digest(self._salt, nodes)}"

    def _add(
        self, key: graphs.TaskKey, function: Callable[..., object], *arguments: object
    ) -> None:
        self.tasks[key] = graphs.task(key, function, *arguments)

    def _origin(self, leaf: Node) -> tuple[Source | TileGrid, Callable[[Tile], graphs.TaskKey]]:
        """Where a leaf comes from, and the key of each of its chunks."""
        if isinstance(leaf, GlobalOperator):
            patches = self._slots(leaf, "patches")
            return self.grid, lambda tile: (patches, *tile)
        array, source, *_ = self.recipe.inputs[leaf]
        if isinstance(array, np.ndarray):
            name, grid = self.name("array", leaf), self.grid.with_extra(array.shape[:-3])
            for tile in grid:
                part = array[tile[:-2]][..., *grid.window(tile).slices]
                self.tasks[name, *tile] = graphs.constant((name, *tile), part)
            return grid, lambda tile: (name, *tile)
        name, band = self.arrays[leaf].name, (0,) * (self.arrays[leaf].ndim > 2)
        grid = TileGrid.of_chunks(array.shape[:-3], self.arrays[leaf].chunks)
        return source or grid, lambda tile: (name, *tile[:-2], *band, *tile[-2:])

    def _add_stage(self, stage: Stage, name: str, grid: TileGrid) -> None:
        found = {leaf: self._origin(leaf) for leaf in stage.leaves}
        origins = {leaf: origin for leaf, (origin, _) in found.items()}
        keys = {leaf: key for leaf, (_, key) in found.items()}
        # Up to nine tasks share a chunk, and so its reference: fewer objects to collect.
        chunk = functools.cache(lambda leaf, tile: graphs.result_of(keys[leaf](tile)))
        task = _StageTask(stage, grid, origins, self._by_rounds, self.spill)
        for tile in grid:
            chunks = [chunk(leaf, other) for leaf, other in task.handed(tile)]
            index = tile if stage.operators else (*tile[:-2], 0, *tile[-2:])
            self._add((name, *index), task, tile, *chunks)

    def _add_last(self, stage: Stage, name: str) -> None:
        if not stage.is_global or self.chunks == self.grid:
            self._add_stage(stage, name, self.chunks)
            return
        self._add_stage(stage, whole := self.name("whole", *stage.targets), self.grid)
        for tile in self.chunks:
            index, part = tile[:-2], (..., *self.chunks.window(tile).slices)
            key = name, *index, 0, *tile[-2:]
            self._add(key, operator.itemgetter(part), graphs.result_of((whole, *index, 0, 0, 0)))

    def build(self, name: str, to_root: bool = False) -> graphs.Graph:
        """The tasks of the result; or with `to_root`, those of each slice's topmost seam."""
        target = self.recipe.node
        targets = target.sources if isinstance(target, Part) else self.recipe.targets
        *drafting, last = split(targets, self.grid.counts == (1, 1), to_root)
        for stage in drafting:
            drafts = self.name("-".join(["draft", *stage.labels]), *stage.operators)
            self._add_stage(stage, drafts, self.grid)
            for position, node in enumerate(stage.operators):
                if self._by_rounds and wants_rounds(node):
                    self._add_rounds(node, drafts, position)
                else:
                    self._add_tree(node, drafts, position, not to_root or stage is not drafting[-1])
        if isinstance(target, Part):  # the graphs of the other parts have the same tasks
            self._add_last(last, whole := self.name("parts", target.source))
            for at in ((*tile[:-2], 0, *tile[-2:]) for tile in self.chunks):
                self._add((name, *at), target.of, graphs.result_of((whole, *at)))
            return self.tasks
        if not to_root:
            self._add_last(last, name)
            return self.tasks
        seams, depth = self._slots(drafting[-1].operators[0], "seams"), len(self.grid.tree) - 1
        for number, root in enumerate(self.grid.tree[-1]):
            self._add((name, number), _boxed, graphs.result_of((seams, depth, *root)))
        return self.tasks

    def _slots(self, node: GlobalOperator, kind: str) -> str:
        """The name of the tasks that fill an operator's slots of one kind."""
        return self.name(f"{_TASK_NAMES[kind]}-{node.label}", node)

    def _add_tree(self, node: GlobalOperator, drafts: str, position: int, solve: bool) -> None:
        names = {"drafts": drafts, **{kind: self._slots(node, kind) for kind in _TASK_NAMES}}
        for tile in self.grid:  # a task of its own, so that a seam travels without its tile
            drafted = graphs.result_of((drafts, *tile))
            self._add((names["seams"], 0, *tile), _seam, drafted, position)
        for wave in seam_tree.visits(self.grid, np.ndindex(self.grid.extra), solve):
            for at in wave:
                for (kind, place), function, reads in seam_tree.steps(node, self.grid, at):
                    records = [graphs.result_of((names[read.kind], *read.place)) for read in reads]
                    key = names[kind], *place
                    if kind == "patches":
                        self._add(key, _patch, function, self.spill, position, *records)
                    else:
                        self._add(key, _step, function, self.spill, *records)

    @functools.cached_property
    def _fused_inputs(self) -> list[da.Array]:
        """A scheduler remembers their tasks, and can hang if they come again fused differently."""
        return [dask.optimize(array)[0] for array in self.arrays.values()]

    def _add_rounds(self, node: Iterative, drafts: str, position: int) -> None:
        held: dict[Tile, Any] = {}

        def run(offers: dict[Tile, rounds.Borders]) -> Iterator[tuple[Tile, rounds.Borders]]:
            before = [held[tile] for tile in offers] if held else self._fused_inputs
            graph, keys = graphs.tasks_of(before) | ({} if held else self.tasks), []
            for tile, offered in offers.items():
                old, part = (held[tile].key, 0) if held else ((drafts, *tile), position)
                keys.append(key := self.name(f"round-{node.label}", node, old))
                arguments = node, self.grid, tile, offered, self.spill
                graph[key] = graphs.task(key, _turn, *arguments, graphs.item_of(old, part))
            held.update(zip(offers, graphs.persist(graph, keys), strict=True))
            return zip(offers, dask.compute(*(held[tile][1] for tile in offers)), strict=True)

        rounds.converge(node, self.grid, run)
        self.tasks |= graphs.tasks_of(held.values())
        for tile, turn in held.items():
            key = self._slots(node, "patches"), *tile
            self._add(key, _last_state, self.grid, tile, graphs.item_of(turn.key, 0))


def _in_planes(array: da.Array) -> da.Array:
    """The array in chunks that hold all bands of one slice, and are never empty."""
    plane = [tuple(filter(None, sizes)) for sizes in array.chunks[-2:]]
    chunks = (*((1,) * n for n in array.shape[:-3]), *((n,) for n in array.shape[-3:-2]), *plane)
    return graphs.settled(array if chunks == array.chunks else array.rechunk(chunks))


def as_dask(recipe: Recipe, chunks: Chunks, by_rounds: bool) -> da.Array:
    """The result in these row and column chunks. With `by_rounds` it is computed, and held."""
    builder = _Builder(recipe, chunks, by_rounds)
    name, (bands, dtype) = builder.name("bandmorph", builder.recipe.node), recipe.node.spectrum
    built = builder.build(name) if by_rounds else None
    arrays, grid = list(builder.arrays.values()), builder.chunks
    tasks = graphs.OwnTasks(
        name, lambda: built or builder.build(name), arrays, grid, None if built else builder.recipe
    )
    array = tasks.as_array((*((1,) * n for n in recipe.extra), (bands,), *grid.chunks), dtype)
    return array.persist() if built and not builder.spill.is_on else array


def root_seams(recipe: Recipe, chunks: Chunks) -> da.Array:
    """For a global operator that gives a figure: each slice's topmost seam, as an object."""
    builder = _Builder(recipe, chunks)
    name, arrays = builder.name("root", builder.recipe.node), list(builder.arrays.values())
    tasks = graphs.OwnTasks(name, lambda: builder.build(name, True), arrays, builder.grid, None)
    return tasks.as_array(((1,) * len(builder.grid.tree[-1]),), np.dtype(object))


def remember(result: da.Array, alias: Hashable) -> None:
    """Note that `alias` names `result` as it was handed to the user: transposed, say."""
    for own in graphs.results_in(result):
        if own.array_name == result.name:
            own.known_as.add(alias)


def recall(array: da.Array, alias: Hashable) -> Recipe | None:
    """The recipe of the result named `alias`, if `array` comes from it."""
    return next((own.recipe for own in graphs.results_in(array) if alias in own.known_as), None)
