"""All that knows what a Dask graph is made of: layers, or with query planning, expressions."""

import functools
import graphlib
import math
import operator
import threading
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.blockwise import Blockwise
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, Task, TaskRef

from bandmorph.io.sources.base import Source, source_named
from bandmorph.io.sources.foreign import location_of
from bandmorph.pipeline.runtime.runners import R, Runner
from bandmorph.pipeline.tiles.grid import TileGrid
from bandmorph.pipeline.tiles.recipe import Pixels, Recipe

if TYPE_CHECKING:
    import xarray as xr

TaskKey = Any  # a name, or a name and a position
Graph = dict[TaskKey, Any]  # of tasks
task, constant, result_of = Task, DataNode, TaskRef  # each takes a key first

_LARGEST_REDUCTION = 16 << 20  # bytes
_REDUCES_BY = 16


def item_of(key: TaskKey, position: int) -> Task:
    """As an argument of a task: an item of another's result."""
    return Task(None, operator.getitem, TaskRef(key), position)


class OwnTasks(Mapping[Hashable, object]):
    """The tasks of a lazy result, made only when Dask asks for them.

    With `recipe`, the next operator can fuse with the result, and `write` can stage it. Its chunks
    are the tiles of `grid`, and `arrays` are the Dask arrays behind it.
    """

    def __init__(
        self,
        name: str,
        build: Callable[[], Graph],
        arrays: Sequence[da.Array],
        grid: TileGrid,
        recipe: Recipe | None,
    ) -> None:
        self.name, self.arrays, self.grid, self.recipe = name, arrays, grid, recipe
        self.array_name = self._expected_name = name  # query planning has names of its own
        self.known_as: set[Hashable] = set()
        self._build = build
        self._computed = [array for array in arrays if source_named(array.name) is None]

    @functools.cached_property
    def _tasks(self) -> Graph:
        tasks = self._build()
        if not da.array_expr_enabled():
            return tasks
        # An expression that is made from tasks has no operands, so it brings its inputs' along.
        own = (key for key in tasks if isinstance(key, tuple) and key[0] == self.name)
        keys = {(self._expected_name, *key[1:]): key for key in own}
        return (
            tasks | tasks_of(self._computed) | {new: Alias(new, old) for new, old in keys.items()}
        )

    def __getitem__(self, key: Hashable) -> object:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (self._tasks,)

    def __dask_tokenize__(self) -> str:
        return self.name

    def as_array(self, chunks: tuple[tuple[int, ...], ...], dtype: np.dtype) -> da.Array:
        meta = np.empty((0,) * len(chunks), dtype)
        if not da.array_expr_enabled():
            behind: Sequence[Any] = self.arrays
            layers = HighLevelGraph.from_collections(self.name, MaterializedLayer(self), behind)
            # Tasks read files by themselves. Those arrays stay, to show `write` which files it must
            # not replace, but Dask would not fuse their reads with others if it saw a need.
            needs = {array.name for array in self._computed}
            layers = HighLevelGraph(layers.layers, {**layers.dependencies, self.name: needs})
            return da.Array(layers, self.name, chunks, meta=meta)
        alike = da.map_blocks(
            np.empty, name=f"{self.name}-as", chunks=chunks, dtype=dtype, meta=meta
        )
        self._expected_name = alike.name
        rebuild, arguments = alike.__dask_postpersist__()
        self.array_name = (array := rebuild(self, *arguments)).name
        return array


def settled(array: da.Array) -> da.Array:
    """The same array, with the name that the keys of its tasks have."""
    return array.optimize() if hasattr(array, "expr") else array  # type: ignore[attr-defined]


def tasks_of(collections: Iterable[da.Array | Delayed]) -> Graph:
    return {key: value for each in collections for key, value in each.__dask_graph__().items()}


class _Part(NamedTuple):
    """One of the arrays on the way to another."""

    name: str
    needs: Iterable[str]
    held: Sequence[object]  # what it was given besides arrays
    nbytes: float
    chunk_bytes: float
    kind: str  # of its type, or "" if that is not known


def _part(
    name: str, needs: Iterable[str], held: Sequence[object], facts: Mapping[str, Any]
) -> _Part:
    size = (dtype := np.dtype(facts.get("dtype"))).itemsize
    whole, chunk = (size * math.prod(facts.get(key, [math.nan])) for key in ("shape", "chunksize"))
    return _Part(name, needs, held, whole, chunk, dtype.kind if "dtype" in facts else "")


def _parts(array: object) -> Iterator[_Part]:
    if not isinstance(array, da.Array):
        return
    if hasattr(array, "expr"):
        for each in array.expr.walk():
            facts = {key: getattr(each, key) for key in ("dtype", "shape", "chunksize")}
            needs = [other.name for other in each.dependencies()]
            for own in (held for held in each.operands if isinstance(held, OwnTasks)):
                needs += [given.name for given in own.arrays]
                yield from (part for given in own.arrays for part in _parts(given))
            yield _part(each.name, needs, each.operands, facts)
        return
    for name, layer in array.dask.layers.items():
        held = [getattr(layer, "mapping", None)]
        # What `from_array` was given is an argument of its reads, or else a layer of its own.
        if isinstance(layer, Blockwise):
            held = [argument for argument, axes in layer.indices if axes is None]
        elif str(name).startswith("original-"):
            held = list(layer.values())
        yield _part(name, array.dask.dependencies[name], held, layer.collection_annotations or {})


def steps_to(array: da.Array) -> list[_Part]:
    """The arrays on the way to one, each after those that it needs. Our own results need none."""
    parts = {
        part.name: part._replace(needs=())
        if any(isinstance(held, OwnTasks) for held in part.held)
        else part
        for part in _parts(array)
    }
    sorter = graphlib.TopologicalSorter({name: part.needs for name, part in parts.items()})
    return [parts[name] for name in sorter.static_order() if name in parts]


def results_in(array: object) -> list[OwnTasks]:
    """Our lazy results, anywhere in the graph of an array."""
    held = (each for part in _parts(array) for each in part.held)
    return list(
        {own.name: own for own in held if isinstance(own, OwnTasks) and own.recipe}.values()
    )


def sources_in(array: object) -> list[Source]:
    """Every source anywhere in the graph of an array."""
    return list(filter(None, map(source_named, sorted({str(part.name) for part in _parts(array)}))))


def input_paths(array: object) -> set[str]:
    """Every file and store that computing an array would read, as far as its graph tells."""
    foreign = (location_of(held) for part in _parts(array) for held in part.held)
    return {path for source in sources_in(array) for path in source.paths} | set(
        filter(None, foreign)
    )


def raster_paths(raster: "xr.DataArray") -> set[str]:
    """The `input_paths` of a raster's pixels, and of its coordinates, such as its mask."""
    return {path for each in (raster, *raster.coords.values()) for path in input_paths(each.data)}


def is_in_memory(array: Pixels) -> bool:
    """Whether an array is NumPy's, or its graph holds as many bytes of pixels."""

    def is_pixels(held: object) -> bool:
        return isinstance(
            next(iter(held.values()), None) if type(held) is dict else held, np.ndarray
        )

    size = math.prod(array.shape) * array.dtype.itemsize
    held = (each for part in _parts(array) if part.nbytes >= size for each in part.held)
    return any(map(is_pixels, [array, *held]))


def largest_chunk(array: da.Array) -> int:
    """The bytes of the largest chunk on the way to an array."""
    return int(max((part.chunk_bytes for part in _parts(array) if part.chunk_bytes > 0), default=0))


def needed(array: da.Array, keys: Iterable[TaskKey], instead: Graph) -> Graph:
    """The tasks behind some keys of an array, where those of `instead` replace its own."""
    graph, pending = array.__dask_graph__(), list(keys)
    graph = dict(graph.cull(set(pending)) if isinstance(graph, HighLevelGraph) else graph)  # type: ignore[arg-type]
    return _culled(graph | instead, pending)


def _culled(graph: Graph, keys: Iterable[TaskKey]) -> Graph:
    found: Graph = {}
    pending = list(keys)
    while pending:
        if (key := pending.pop()) not in found and key in graph:  # else a cluster holds it
            found[key] = graph[key]
            pending += get_dependencies(graph, key)
    return found


def _reductions(array: da.Array) -> list[str]:
    """The small arrays that sum up large ones and go back into large ones, first things first."""
    parts = {part.name: part for part in _parts(array)}
    behind: dict[str, float] = {}  # the size of the largest array that each is made from
    found: set[str] = set()
    for name in graphlib.TopologicalSorter({n: p.needs for n, p in parts.items()}).static_order():
        part = parts[name]
        behind[name] = max([0, part.nbytes, *(behind[other] for other in part.needs)])
        for other in map(parts.__getitem__, part.needs):
            is_small = other.nbytes * _REDUCES_BY <= min(part.nbytes, behind[other.name])
            if is_small and other.nbytes <= _LARGEST_REDUCTION:
                found.add(other.name)
    return [name for name in behind if name in found]


def _compute(
    runner: Runner, graph: Graph, keys: list[TaskKey], consume: Callable[[TaskKey, Any], None]
) -> None:
    graph = da.Array.__dask_optimize__(_culled(graph, keys), keys)
    if runner.cluster is not None:
        for key, result in runner.cluster.compute(graph, keys):
            consume(key, result)
        return
    lock = threading.Lock()

    def deliver(position: int, result: object) -> None:
        with lock:
            consume(keys[position], result)

    ends = {
        ("deliver", n): Task(("deliver", n), deliver, n, TaskRef(k)) for n, k in enumerate(keys)
    }
    if runner.threads == 1:
        dask.get({**graph, **ends}, list(ends))
        return
    with ThreadPoolExecutor(runner.threads, "bandmorph") as pool:  # so that no task outlives it
        dask.threaded.get({**graph, **ends}, list(ends), pool=pool)


def for_each_block(
    name: str,
    function: Callable[..., R],
    arrays: Sequence[da.Array],
    runner: Runner,
    consume: Callable[[R], None],
    blocks: Iterable[tuple[int, ...]] | None = None,
    instead: Graph | None = None,
) -> None:
    """Hand each `function(position, *blocks there)` to `consume`, in this process, one by one.

    Reductions are computed first. Else Dask would hold all of `x` for the sake of `x - x.mean()`.
    """
    positions = list(np.ndindex(arrays[0].numblocks) if blocks is None else blocks)
    arrays, name = list(map(settled, arrays)), f"{name}-{uuid.uuid4().hex}"
    graph: Graph = {}
    for array in arrays:
        graph |= needed(array, ((array.name, *at) for at in positions), instead or {})
    for small in dict.fromkeys(each for array in arrays for each in _reductions(array)):
        keys = [key for key in graph if isinstance(key, tuple) and key[0] == small]
        _compute(runner, graph, keys, lambda key, value: graph.update({key: DataNode(key, value)}))
    keys = [(name, *at) for at in positions]
    for key, at in zip(keys, positions, strict=True):
        graph[key] = Task(key, function, at, *(TaskRef((array.name, *at)) for array in arrays))
    _compute(runner, graph, keys, lambda _, result: consume(result))


def persist(graph: Graph, keys: Sequence[TaskKey]) -> list[Delayed]:
    """Compute some tasks, and hold their results as `Delayed` values."""
    whole = HighLevelGraph({"rounds": graph}, {"rounds": set()})
    return list(dask.persist(*(Delayed(key, whole, layer="rounds") for key in keys)))
