"""Plans a staged job: its tiles, and what they cost in memory and scratch space."""

import dataclasses
import functools
import html
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.utils import format_bytes

from bandmorph.errors import InputError
from bandmorph.operators.expression import Input
from bandmorph.pipeline.runtime.machine import PROCESS_BYTES, Machine, core_count
from bandmorph.pipeline.staged import memory
from bandmorph.pipeline.tiles import seam_tree
from bandmorph.pipeline.tiles.grid import TileGrid, Tiles
from bandmorph.pipeline.tiles.recipe import Recipe
from bandmorph.pipeline.tiles.stages import Stage, split, staged_bytes, tiles_to_run

_THREAD_BYTES = 4 << 20  # its stack, and the small tables of kernels
_WORTH_SHRINKING = 0.9  # smaller tiles are slower, so they must need at most this share
_USABLE = 0.8  # Dask pauses a worker that passes this share of its limit
_TILE_BYTES = 32 << 20  # of pixels; larger tiles gain nothing, and leave the cache
_LARGEST_TILE = 1 << 28  # pixels; keeps a tile's pixel numbers within 32 bits
MOST_TILES = 1 << 22  # of one pass, over all slices
# Each tile costs the client time, so those of a vast scene grow: while they are many, in all and
# for each thread, and up to this many times their side.
_VAST_PIXELS, _MANY_TILES, _MANY_FOR_A_THREAD, _MOST_GROWTH = 1 << 30, 1 << 14, 32, 4
_SIDES = (1024, 512, 256, 128, 64, 32, 16)


@dataclass(frozen=True, repr=False)
class Plan:
    """What writing a result will take. `plan` makes one.

    Attributes
    ----------
    shape, dtype
        Of the result.
    tile, tiles
        The rows and columns of a tile, and the number of tiles.
    halo
        The most rows and columns that a tile reads to each side.
    passes, tasks
        Passes over the data, and tasks in all. Rounds of convergence come on top, and a few that
        free scratch. A cluster sends up to 16 quick tasks to a worker as one.
    memory, memory_limit
        Bytes for one worker: the most that it is expected to need, and what it has.
    scratch
        Bytes of staged tiles at the peak.
    """

    shape: tuple[int, ...]
    dtype: str
    tile: tuple[int, int]
    tiles: int
    halo: tuple[int, int]
    passes: int
    tasks: int
    memory: int
    memory_limit: int
    scratch: int

    def to_dict(self) -> dict[str, Any]:
        """The plan as JSON values."""
        return dataclasses.asdict(self)

    def _rows(self) -> dict[str, str]:
        memory, limit = format_bytes(self.memory), format_bytes(self.memory_limit)
        return {
            "result": f"{' × '.join(map(str, self.shape))} {self.dtype}",
            "tiles": f"{self.tiles} of {self.tile[0]} × {self.tile[1]}",
            "halo": f"{self.halo[0]} × {self.halo[1]}",
            "passes": str(self.passes),
            "tasks": str(self.tasks),
            "memory": f"up to {memory} of a worker's {limit}",
            "scratch": format_bytes(self.scratch),
        }

    def __repr__(self) -> str:
        return "\n".join(f"{name:<8} {value}" for name, value in self._rows().items())

    def _repr_html_(self) -> str:
        rows = (f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in self._rows().items())
        return f"<table>{''.join(rows)}</table>"


def _scratch_bytes(stages: Sequence[Stage]) -> int:
    """The most scratch bytes for each pixel. A stage is deleted once no later one reads it."""
    last_read = {leaf: number for number, stage in enumerate(stages) for leaf in stage.leaves}
    changes = [0] * (len(stages) + 1)
    for number, stage in enumerate(stages):
        for node in last_read.keys() & stage.operators:
            changes[number] += staged_bytes(node)
            changes[last_read[node] + 1] -= staged_bytes(node)
    return max(itertools.accumulate(changes))


class Cost(NamedTuple):
    """Of work that comes before a plan's own. It leaves `kept` bytes in scratch for that."""

    passes: int
    tasks: int
    memory: int
    kept: int
    scratch: int = 0
    halo: tuple[int, int] = (0, 0)


def with_earlier(plan: Plan, earlier: Cost) -> Plan:
    """A plan that also covers some earlier work."""
    rows, columns = map(max, plan.halo, earlier.halo)
    return dataclasses.replace(
        plan,
        halo=(rows, columns),
        passes=plan.passes + earlier.passes,
        tasks=plan.tasks + earlier.tasks,
        memory=max(plan.memory, earlier.memory),
        scratch=earlier.kept + max(plan.scratch, earlier.scratch),
    )


@dataclass(frozen=True)
class Planner:
    """`blocks` are the storage blocks of the recipe's inputs."""

    recipe: Recipe
    blocks: Sequence[tuple[int, int]]
    memory_limit: int
    threads_per_worker: int
    threads: int
    machine: Machine | None = None

    @functools.cached_property
    def _tiled_stages(self) -> list[Stage]:
        return split(self.recipe.targets, one_tile=False)

    def _count(self, tile: tuple[int, int]) -> int:
        along = (-(-n // step) for n, step in zip(self.recipe.shape, tile, strict=True))
        return math.prod((*self.recipe.extra, *along))

    def plan(self, tile: tuple[int, int], wanted: Tiles | None = None) -> Plan:
        """The plan for the `wanted` tiles of this shape, or for all, and for fitting orders."""
        fitting = Cost(0, 0, PROCESS_BYTES + memory.fitting_bytes(self.recipe), 0)
        return with_earlier(self._passes(tile, wanted), fitting)

    @functools.cached_property
    def _needs(self) -> dict[tuple[int, int], set[tuple[int, int]]]:
        """By tile: how many tasks of a kind there are, and the most that one holds."""
        return {}

    def _passes(self, tile: tuple[int, int], wanted: Tiles | None = None) -> Plan:
        shape = self.recipe.shape
        tile = min(tile[0], shape[0]), min(tile[1], shape[1])
        grid = TileGrid.regular(self.recipe.extra, shape, tile)
        stages = split(self.recipe.targets, one_tile=True) if tile == shape else self._tiled_stages
        counts = list(map(len, tiles_to_run(stages, grid, wanted or grid)))
        visits = seam_tree.visit_count(grid) * counts[0] // len(grid)
        if tile not in self._needs:
            self._needs[tile] = {
                (len(grid), memory.tile_bytes(self.recipe, s, tile)) for s in stages
            }
            self._needs[tile].add((1, memory.assembly_bytes(self.recipe, tile)))
            self._needs[tile].update(*(memory.visit_bytes(stage, grid) for stage in stages))
        threads = min(self.threads_per_worker, counts[0])
        tasks = max(min(threads, n) * (size + _THREAD_BYTES) for n, size in self._needs[tile])
        return Plan(
            shape=self.recipe.result_shape,
            dtype=str(np.dtype(self.recipe.node.spectrum[1])),
            tile=tile,
            tiles=len(grid),
            halo=(max(s.halo[0] for s in stages), max(s.halo[1] for s in stages)),
            passes=len(stages),
            tasks=sum(counts) + (len(stages) - 1) * visits,
            memory=PROCESS_BYTES + tasks,
            memory_limit=self.memory_limit,
            scratch=_scratch_bytes(stages) * counts[0] * math.prod(tile),
        )

    def _candidates(self) -> list[tuple[int, int]]:
        """Tile shapes from best to smallest."""
        stages, width = self._tiled_stages, self.recipe.shape[1]
        # A composite reads many inputs for one result.
        read = (sum(n.pixel_bytes for n in s.leaves if isinstance(n, Input)) for s in stages)
        pixel = max(*read, *(node.pixel_bytes for stage in stages for node in stage.targets))
        halo = max(max(stage.halo) for stage in stages)
        pixels = math.prod((*self.recipe.extra, *self.recipe.shape))
        side = next((n for n in _SIDES if n * n * pixel <= _TILE_BYTES), _SIDES[-1])
        while side > 256 and side * side * self.threads > pixels and pixels * pixel > 8 << 20:
            side //= 2  # a tile for every thread, if the scene is worth sharing out
        many, largest = max(_MANY_TILES, _MANY_FOR_A_THREAD * self.threads), _MOST_GROWTH * side
        while side < max(self.recipe.shape) and self._count((side, side)) > (
            many if pixels > _VAST_PIXELS and side < largest else MOST_TILES
        ):
            side *= 2
        rows, columns = map(max, zip((1, 1), *self.blocks, strict=True))
        striped = columns >= width > side >= rows
        # A tile smaller than a storage block decodes that block again and again.
        wanted = max(6 * halo, 0 if striped else min(max(rows, columns), 4096))
        while side < wanted:
            side *= 2
        squares = [(n, n) for n in (side >> shift for shift in range(side.bit_length())) if n >= 16]
        heights = [n for n, _ in squares if n * width <= 4 * side * side or n <= 256]
        strips = [(n, width) for n in heights if striped and n >= max(6 * halo, 64)]
        return list(dict.fromkeys(map(self.recipe.allowed, strips + squares)))

    def _fits(self, plan: Plan) -> bool:
        if self.machine and not self.machine.holds(plan.memory):
            return False
        return plan.memory <= _USABLE * self.memory_limit and math.prod(plan.tile) <= _LARGEST_TILE

    def _too_many(self, tile: tuple[int, int]) -> InputError:
        sides = (16 << shift for shift in range(_LARGEST_TILE.bit_length() // 2 - 3))
        side = next((n for n in sides if self._count((n, n)) <= MOST_TILES), None)
        fix = "Work on a part of the scene at a time."
        if side is not None:
            plans = (
                self._passes(each) for each in self._candidates() if each[0] == each[1] >= side
            )
            plan = next(filter(self._fits, plans), None) or self._passes((side, side))
            limit = "" if self._fits(plan) else f" and {_limit_for(plan)}"
            fix = f"It would work with --chunks {max(side, min(plan.tile))}{limit}."
        return InputError(
            f"Tiles of {tile[0]} × {tile[1]} would be {self._count(tile):,} in each pass, and the "
            f"limit is {MOST_TILES:,}. {fix}"
        )

    def _shrinking(self, candidates: list[tuple[int, int]]) -> Iterator[Plan]:
        """The plans of those tiles that save memory. Smaller ones only multiply the work: below
        the size of the halo, or where storage blocks or seams set the need."""
        least = None
        for tile in (each for each in candidates if self._count(each) <= MOST_TILES):
            plan = self._passes(tile)
            need = plan.memory - PROCESS_BYTES
            if least is None or (
                need <= _WORTH_SHRINKING * least and max(plan.tile) >= max(plan.halo)
            ):
                least = need if math.prod(plan.tile) <= _LARGEST_TILE else None
                yield plan

    def choose(self, tile: tuple[int, int] | None) -> tuple[int, int]:
        """`tile`, or the best tile that fits; else an error with what would."""
        tile = tile and self.recipe.allowed(tile)
        if tile is not None and self._count(tile) > MOST_TILES:
            raise self._too_many(tile)
        asked = None if tile is None else self._passes(tile)
        if asked is not None and self._fits(asked):
            return asked.tile
        candidates = self._candidates()
        if all(self._count(each) > MOST_TILES for each in candidates):
            raise self._too_many(candidates[0])
        best = next(filter(self._fits, self._shrinking(candidates)), None)
        if asked is None and best is not None:
            return best.tile
        refused = asked or [*self._shrinking(candidates)][-1]
        fixes = [_limit_for(refused)] if math.prod(refused.tile) <= _LARGEST_TILE else []
        cause = (
            f"need up to {format_bytes(refused.memory)} for {self.threads_per_worker} thread(s), "
            f"and a worker may fill {_USABLE:.0%} of its {format_bytes(self.memory_limit)}"
        )
        if self.machine and not self.machine.holds(refused.memory):
            workers = min(self.machine.memory // refused.memory, core_count())
            fixes = [f"--workers {workers} {fix}" for fix in fixes if workers]
            cause = f"in {self.machine.shortage(refused.memory)}"
        fixes += [f"--chunks {min(best.tile)}"] if best else []
        alone = dataclasses.replace(self, threads_per_worker=1)._passes(refused.tile)
        fixes += ["one thread (--workers 1)"] if self._fits(alone) else []
        raise InputError(
            f"The job does not fit in memory: tiles of {refused.tile[0]} × {refused.tile[1]} with "
            f"a halo of {max(refused.halo)} {cause}. "
            f"It would fit with {' or '.join(fixes) or 'a smaller footprint'}.",
            *self._other_causes(refused),
        )

    def _other_causes(self, plan: Plan) -> Iterator[str]:
        """What takes much of the plan's memory, and would with any tile."""
        much = plan.memory / 3 / min(self.threads_per_worker, plan.tiles)
        sources = (given.source for given in self.recipe.inputs.values() if given.source)
        blocks = ((source.reading_bytes((1, 1)), source.block_shape) for source in sources)
        decoding, (rows, columns) = max(blocks, default=(0, (0, 0)))
        if decoding >= much:
            yield (
                f"An input is stored in blocks of {rows} × {columns}, and each takes "
                f"{format_bytes(decoding)} to decode. A copy in small blocks needs far less, such "
                "as `gdal_translate -of COG` makes."
            )
        grid = TileGrid.regular(self.recipe.extra, self.recipe.shape, plan.tile)
        visits = (
            visit for stage in self._tiled_stages for visit in memory.visit_bytes(stage, grid)
        )
        if (joining := max((size for _, size in visits), default=0)) >= much:
            yield (
                f"Joining the seams between tiles takes up to {format_bytes(joining)}. That grows "
                "with the scene's side, and with the area of an area filter."
            )


def _limit_for(plan: Plan) -> str:
    return f"--memory-limit {-(-int(plan.memory / _USABLE + 1) // (128 << 20)) * 128}MiB"
