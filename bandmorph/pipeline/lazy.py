"""A recipe as a Dask array: a few tasks per tile and stage, made only when Dask asks for them."""

import functools
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected import flooded
from bandmorph.operators.expression import Connected, Node, digest, wants_rounds
from bandmorph.pipeline.tiles import rounds, tile_work
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window, parent
from bandmorph.pipeline.tiles.recipe import Feed, Recipe, as_planes, read
from bandmorph.pipeline.tiles.stages import Stage, split
from bandmorph.pipeline.tiles.tile_work import Piece


class _StageTask:
    """Runs a stage on a tile. Each leaf is read from its files, or from the blocks handed in."""

    def __init__(
        self, stage: Stage, grid: TileGrid, origins: dict[Node, Any], by_rounds: bool
    ) -> None:
        self.stage, self.grid, self.origins, self.by_rounds = stage, grid, origins, by_rounds

    def handed(self, tile: Tile) -> Iterator[tuple[Node, Tile]]:
        """The blocks that a tile needs, in the sequence of the arguments."""
        window = self.stage.window(self.grid, tile)
        for leaf, origin in self.origins.items():
            if isinstance(origin, TileGrid):
                index = tile[: len(origin.extra)]
                yield from ((leaf, other) for other in origin.covering(index, window))

    def __call__(self, tile: Tile, *blocks: Any) -> Any:
        def fetch(leaf: Node, window: Window) -> Block:
            origin = self.origins[leaf]
            if not isinstance(origin, TileGrid):
                return Block(read(origin, tile, window))
            pieces = [
                block if isinstance(block, Piece) else Piece(origin.window(other), as_planes(block))
                for (node, other), block in zip(self.handed(tile), blocks, strict=True)
                if node == leaf
            ]
            return tile_work.assemble(leaf, window, pieces)

        if not self.stage.drafts:
            (block,) = tile_work.evaluate_tile(self.stage, self.grid, tile, fetch)
            out = np.empty((*(1 for _ in tile[:-2]), block.bands, *block.shape), block.dtype)
            block.write_pixels(out.reshape(out.shape[-3:]))
            return out
        return [
            rounds.start(node, source, seed)
            if self.by_rounds and wants_rounds(node)
            else tile_work.draft_tile(node, source, seed, self.grid, tile)
            for node, source, seed in tile_work.sources_of_targets(
                self.stage, self.grid, tile, fetch
            )
        ]


def _seam(drafts: list[Any], position: int) -> Any:
    return drafts[position][1]


def _join(node: Connected, level: TileGrid, tile: Tile, *parts: Any) -> Any:
    return tile_work.join_seams(node, level, tile, list(parts))


def _solve(node: Connected, level: TileGrid, tile: Tile, outer: Any, *parts: Any) -> Any:
    return tile_work.solve_seams(node, level, tile, list(parts), outer)


def _patch(node: Connected, drafts: list[Any], position: int, values: Any) -> Piece:
    piece, _, basins = drafts[position]
    return piece._replace(patch=flooded.patch_of(node, basins, values))


class _Graph:
    """Builds the tasks. With `by_rounds`, it computes each filter that asks for rounds."""

    def __init__(self, recipe: Recipe, grid: TileGrid, by_rounds: bool) -> None:
        self.grid, self.by_rounds = grid, by_rounds
        self.tasks: dict[Hashable, Any] = {}
        self._feeds = {node: _in_tiles(feed, grid) for node, feed in recipe.feeds.items()}
        # No task needs the arrays of files, but they show `write` which files it must not replace.
        self.arrays = [feed.array for feed in self._feeds.values()]
        # An expression knows a NumPy input by its address, which other pixels may take over.
        contents = tuple(array.name for array in self.arrays)
        self._salt = digest(grid.extra, grid.rows, grid.columns, by_rounds, contents)
        self.stages = split([recipe.node], grid.counts == (1, 1))
        self.name = self._name("bandmorph", recipe.node)

    def _name(self, what: str, *nodes: Any) -> str:
        return f"{what}-{digest(self._salt, nodes)}"

    def _add(self, key: tuple[Any, ...], function: Any, *arguments: Any) -> None:
        self.tasks[key] = Task(key, function, *arguments)

    def _origin(self, leaf: Node) -> Any:
        if leaf not in self._feeds:
            return self.grid
        array, source = self._feeds[leaf]
        return TileGrid.of_chunks(array.shape[:-3], array.chunks) if source is None else source

    def build(self) -> dict[Hashable, Any]:
        for stage in self.stages:
            origins = {leaf: self._origin(leaf) for leaf in stage.leaves}
            task = _StageTask(stage, self.grid, origins, self.by_rounds)
            names = {leaf: self._name("patch", leaf) for leaf in stage.leaves}
            names |= {leaf: feed.array.name for leaf, feed in self._feeds.items()}
            band = {leaf: (0,) for leaf, feed in self._feeds.items() if feed.array.ndim > 2}
            name = self._name("draft", *stage.targets) if stage.drafts else self.name
            for tile in self.grid:
                blocks = [
                    TaskRef((names[leaf], *other[:-2], *band.get(leaf, ()), *other[-2:]))
                    for leaf, other in task.handed(tile)
                ]
                index = tile if stage.drafts else (*tile[:-2], 0, *tile[-2:])
                self._add((name, *index), task, tile, *blocks)
            for position, node in enumerate(stage.targets if stage.drafts else ()):
                finish = (
                    self._run_rounds if self.by_rounds and wants_rounds(node) else self._add_seams
                )
                finish(node, name, position)
        return self.tasks

    def _add_seams(self, node: Any, drafts: str, position: int) -> None:
        levels = self.grid.tree
        ups = [self._name("seam", node, depth) for depth in range(len(levels))]
        downs = [self._name("solve", node, depth) for depth in range(len(levels))]
        patches = self._name("patch", node)
        for tile in self.grid:
            draft, values = TaskRef((drafts, *tile)), TaskRef((downs[1], *parent(tile)))
            self._add((ups[0], *tile), _seam, draft, position)
            self._add((patches, *tile), _patch, node, draft, position, values)
        for depth, level in enumerate(levels[1:], 1):
            for tile in level:
                children = levels[depth - 1].covering(tile[:-2], level.window(tile))
                parts, outer = [TaskRef((ups[depth - 1], *child)) for child in children], None
                if level is not levels[-1]:
                    self._add((ups[depth], *tile), _join, node, level, tile, *parts)
                    outer = TaskRef((downs[depth + 1], *parent(tile)))
                self._add((downs[depth], *tile), _solve, node, level, tile, outer, *parts)

    def _persist(self, tasks: Sequence[Task], graph: Any) -> list[Delayed]:
        """Compute and hold `tasks`, on top of `graph`."""
        graph = {**graph, **{task.key: task for task in tasks}}
        whole = HighLevelGraph({"rounds": graph}, {"rounds": set()})
        return list(dask.persist(*(Delayed(task.key, whole, layer="rounds") for task in tasks)))

    def _run_rounds(self, node: Any, drafts: str, position: int) -> None:
        states: dict[Tile, Delayed] = {}

        def run(tasks: dict[Tile, Task], graph: Any) -> list[tuple[Tile, rounds.Borders]]:
            states.update(zip(tasks, self._persist(list(tasks.values()), graph), strict=True))
            edges = [dask.delayed(_Borders(self.grid, tile))(states[tile]) for tile in tasks]
            return list(zip(tasks, dask.compute(*edges), strict=True))

        def advance(offers: dict[Tile, rounds.Borders]) -> list[tuple[Tile, rounds.Borders]]:
            tasks, graph = {}, {}
            for tile, offered in offers.items():
                old = states[tile].key
                graph.update(states[tile].dask)
                key = f"round-{digest(old)}"
                tasks[tile] = Task(
                    key, rounds.advance, node, self.grid, tile, TaskRef(old), offered
                )
            return run(tasks, graph)

        name = self._name("state", node)
        first = {
            tile: Task((name, *tile), operator.getitem, TaskRef((drafts, *tile)), position)
            for tile in self.grid
        }
        rounds.converge(node, dict(run(first, self._everything())), advance)
        patches = self._name("patch", node)
        for tile, state in states.items():
            self.tasks.update(state.dask)
            self._add((patches, *tile), rounds.finish, self.grid, tile, TaskRef(state.key))

    def _everything(self) -> dict[Hashable, Any]:
        return {
            key: task
            for part in (*(a.dask for a in self.arrays), self.tasks)
            for key, task in part.items()
        }


class _Borders:
    def __init__(self, grid: TileGrid, tile: Tile) -> None:
        self.grid, self.tile = grid, tile

    def __call__(self, state: rounds.State) -> rounds.Borders:
        return rounds.borders(self.grid, self.tile, state)


def _in_tiles(feed: Feed, grid: TileGrid) -> Feed:
    """A feed whose Dask chunks hold all bands of one slice, and are never empty."""
    if feed.source is not None:
        return feed
    array = feed.array
    plane = (
        [tuple(filter(None, sizes)) for sizes in array.chunks[-2:]] if feed.is_lazy else grid.chunks
    )
    chunks = (*(1 for _ in array.shape[:-3]), *array.shape[-3:-2], *plane)
    return Feed(array.rechunk(chunks) if feed.is_lazy else da.from_array(array, chunks))


class _Tasks(Mapping[Hashable, Any]):
    """The tasks of a result. It keeps the recipe, so that the next operator can fuse with it."""

    def __init__(self, recipe: Recipe, graph: _Graph) -> None:
        self.recipe, self._graph = recipe, graph
        self.known_as: set[Hashable] = set()

    @functools.cached_property
    def _built(self) -> dict[Hashable, Any]:
        return self._graph.build()

    def __getitem__(self, key: Hashable) -> Any:
        return self._built[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._built)

    def __len__(self) -> int:
        return len(self._built)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._built,)


def as_dask(recipe: Recipe, chunks: Sequence[Sequence[int]], by_rounds: bool) -> da.Array:
    """The result in these row and column chunks. With `by_rounds` it is computed, and held."""
    grid = TileGrid.of_chunks(recipe.extra, [tuple(filter(None, sizes)) for sizes in chunks])
    graph = _Graph(recipe, grid, by_rounds)
    layer = MaterializedLayer(graph.build() if by_rounds else _Tasks(recipe, graph))
    bands, dtype = recipe.node.spectrum
    array = da.Array(
        HighLevelGraph.from_collections(graph.name, layer, graph.arrays),
        graph.name,
        (*((1,) * size for size in recipe.extra), (bands,), *grid.chunks),
        meta=np.empty((0,) * len(recipe.result_shape), dtype),
    )
    return array.persist() if by_rounds else array


def _task_layers(array: da.Array) -> Iterator[_Tasks]:
    mappings = (getattr(layer, "mapping", None) for layer in array.dask.layers.values())
    return (mapping for mapping in mappings if isinstance(mapping, _Tasks))


def remember(result: da.Array, alias: Hashable) -> None:
    """Note that `alias` names `result` as it was handed to the user: transposed, say."""
    tasks = getattr(result.dask.layers.get(result.name), "mapping", None)
    if isinstance(tasks, _Tasks):
        tasks.known_as.add(alias)


def recall(array: da.Array, alias: Hashable) -> Recipe | None:
    """The recipe of the result named `alias`, if `array` comes from it."""
    return next((tasks.recipe for tasks in _task_layers(array) if alias in tasks.known_as), None)
