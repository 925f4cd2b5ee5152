"""Runs stages in turn through scratch space, so that memory follows the tile."""

import itertools
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from bandmorph.io.storage.scratch import RECYCLED
from bandmorph.operators.connected.protocol import wants_rounds
from bandmorph.operators.expression import Node
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Call, R, Runner, T
from bandmorph.pipeline.staged.tasks import Spent, Work
from bandmorph.pipeline.tiles import rounds, seam_tree
from bandmorph.pipeline.tiles.grid import Tile, Tiles
from bandmorph.pipeline.tiles.stages import staged_bytes, tiles_to_run

# A crash damages the newest tiles, if any. While their sources last, only they are made again.
_KEPT_TILES = 16
_FREED_AT_ONCE = 8
_Remaining = list[tuple[list[Tile], list[Tile]]]  # for each stage, the tiles to draft and to finish


class _Turns:
    """The tiles of a pass. As each is sent, it takes along some spent ones for its worker to free.

    The tiles of `last_read` are spent soon after their last reader has finished.
    """

    def __init__(self, work: Work, tiles: list[Tile], last_read: set[Node]) -> None:
        self._work, self._tiles, self._last_read = work, tiles, last_read
        self._readers = Counter(other for tile in tiles if last_read for other in work.reads(tile))
        self._spent: deque[Tile] = deque()

    def __len__(self) -> int:
        return len(self._tiles)

    def __iter__(self) -> Iterator[tuple[Tile, Spent]]:
        return ((tile, self._take(_KEPT_TILES)) for tile in self._tiles)

    def _take(self, kept: int) -> Spent:
        count = min(len(self._spent) - kept, _FREED_AT_ONCE)
        tiles = [self._spent.popleft() for _ in range(count)]
        return [(leaf.token, tile) for tile in tiles for leaf in self._last_read]

    def finish(self, tile: Tile) -> None:
        for other in self._work.reads(tile) if self._last_read else ():
            self._readers[other] -= 1
            if not self._readers[other]:
                self._spent.append(other)

    def rest(self, kept: int) -> list[Spent]:
        """What no turn took along, but for the `kept` newest tiles."""
        return list(iter(lambda: self._take(kept), []))


@dataclass
class Driver:
    """`works` are the stages, in sequence. Of the last, it runs the `wanted` tiles, or all."""

    works: Sequence[Work]
    runner: Runner
    progress: Progress
    wanted: Tiles | None = None
    resumed_tiles: int = 0
    # For each global operator: None for seams, else its rounds.
    convergence: list[rounds.History | None] = field(default_factory=list)

    def __post_init__(self) -> None:
        grid, stages = self.works[0].grid, [work.stage for work in self.works]
        self._tiles = tiles_to_run(stages, grid, self.wanted or grid)

    def _run(
        self,
        action: str,
        function: Call[Work, T, R],
        work: Work,
        items: Iterable[T],
        apart: bool = False,
    ) -> Iterator[tuple[T, R]]:
        name = "-".join([self.progress.task_name(action), *work.stage.labels])
        return self.runner.run(function, work, items, name, apart)

    def _remaining(self, resume: bool) -> _Remaining:
        """Going backwards, a tile matters only if a later stage has yet to read it, so tiles that
        were spent and deleted are rebuilt only when a damaged one calls for them."""
        if not resume:
            return [(list(tiles),) * 2 for tiles in self._tiles]
        remaining: _Remaining = []
        wanted: dict[Node, set[Tile]] = defaultdict(set)
        wanted[self.works[-1].stage.targets[0]].update(self._tiles[-1])
        for work, every in reversed(list(zip(self.works, self._tiles, strict=True))):
            tiles = {tile for target in work.stage.targets for tile in wanted.pop(target, ())}
            found = dict(self.runner.run(Work.check, work, tiles, "check"))
            if not all(finished for _, finished in found.values()):  # its seams need every tile
                found.update(self.runner.run(Work.check, work, set(every) - tiles, "check"))
            undrafted, unfinished = ([t for t in sorted(found) if not found[t][i]] for i in (0, 1))
            read = {other for tile in undrafted for other in work.reads(tile)}
            for leaf in work.stage.leaves:
                wanted[leaf] |= read
            remaining.insert(0, (undrafted, unfinished))
        return remaining

    def _last_read(self) -> list[set[Node]]:
        """For each stage, the earlier ones' operators that no later one reads."""
        last = {leaf: n for n, work in enumerate(self.works) for leaf in work.stage.leaves}
        return [
            {leaf for leaf in work.stage.leaves if last[leaf] == n and leaf not in work.readers}
            for n, work in enumerate(self.works)
        ]

    def _room(self, remaining: _Remaining, last_read: list[set[Node]]) -> int:
        """The most bytes that scratch has yet to grow by, counted as the plan counts them."""
        changes = []
        for work, (undrafted, _), spent in zip(self.works, remaining, last_read, strict=True):
            changes.append(len(undrafted) * sum(map(staged_bytes, work.stage.operators)))
            changes.append(-len(undrafted) * sum(map(staged_bytes, spent)))
        return max(itertools.accumulate(changes)) * math.prod(self.works[0].scratch.tile)

    def run(self, resume: bool = False) -> None:
        remaining, last_read = self._remaining(resume), self._last_read()
        scratch = self.works[0].scratch
        if room := self._room(remaining, last_read):
            scratch.require_room(room, resume or bool(self.progress.resumable))
        # All passes at once, so that the time left is that of the tiles which have yet to run.
        self.resumed_tiles = sum(map(len, self._tiles)) - sum(len(each) for each, _ in remaining)
        self.progress.resume(self.resumed_tiles)
        for number, (undrafted, unfinished) in enumerate(remaining):
            work, every = self.works[number], self._tiles[number]
            coming = len(remaining) - number - 1
            self.progress.begin_pass(len(undrafted))
            if unfinished:
                work.prepare()
            turns = _Turns(work, undrafted, last_read[number])
            action = "draft" if work.stage.operators else "write"
            # Workers cache the blocks of files, but scratch is spent sooner along a single front.
            for (tile, _), _ in self._run(action, Work.turn, work, turns, not last_read[number]):
                self.progress.advance()
                turns.finish(tile)
            if work.stage.operators and unfinished:
                self._converge(work, every, unfinished)
            if rest := turns.rest(0 if coming else _KEPT_TILES):
                deque(self._run("free", Work.free, work, rest), maxlen=0)
            for leaf in last_read[number] if coming else ():
                scratch.drop(leaf.token)
            if coming == 1:
                scratch.drop(RECYCLED)

    def _converge(self, work: Work, tiles: Tiles, unfinished: list[Tile]) -> None:
        histories = [self._rounds(work, at, tiles) for at in range(len(work.stage.operators))]
        self.convergence += histories
        slices = dict.fromkeys(tile[:-2] for tile in tiles)
        for wave in seam_tree.visits(work.grid, slices) if None in histories else ():
            deque(self._run(wave[0].action, Work.visit, work, wave), maxlen=0)
        if any(histories):
            deque(self._run("finish", Work.end_rounds, work, unfinished), maxlen=0)

    def _rounds(self, work: Work, position: int, tiles: Tiles) -> rounds.History | None:
        def run(offers: dict[Tile, rounds.Borders]) -> list[tuple[Tile, rounds.Borders]]:
            turns = [(position, tile, offered) for tile, offered in offers.items()]
            results = self._run("round", Work.round, work, turns)
            return [(tile, borders) for (_, tile, _), borders in results]

        node = work.stage.operators[position]
        return rounds.converge(node, tiles, run) if wants_rounds(node) else None
