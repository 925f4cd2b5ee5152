"""Runs stages in turn through scratch space, so that memory follows the tile."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from bandmorph.io.storage.scratch import RECYCLED, Later
from bandmorph.operators.connected.protocol import wants_rounds
from bandmorph.operators.expression import Node
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Call, R, Runner, T
from bandmorph.pipeline.staged.tasks import Work
from bandmorph.pipeline.tiles import rounds, seam_tree
from bandmorph.pipeline.tiles.grid import Tile, Tiles
from bandmorph.pipeline.tiles.stages import tiles_to_run

# A crash damages the newest tiles, if any. While their sources last, only they are made again.
_KEPT_TILES = 16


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

    def _remaining(self, resume: bool) -> list[tuple[list[Tile], list[Tile]]]:
        """For each stage, the tiles to draft and to finish.

        Going backwards, a tile matters only if a later stage has yet to read it, so tiles that
        were used up and deleted are rebuilt only when a damaged one calls for them.
        """
        if not resume:
            return [(list(tiles),) * 2 for tiles in self._tiles]
        remaining: list[tuple[list[Tile], list[Tile]]] = []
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

    def _pass(self, work: Work, tiles: list[Tile], last_read: set[Node], later: Later) -> None:
        """Run the tiles, and delete those of `last_read` soon after their last reader."""
        readers = Counter(other for tile in tiles for other in work.reads(tile) if last_read)
        used_up: deque[Tile] = deque()
        action, function = ("draft", Work.draft) if work.stage.operators else ("write", Work.write)
        # Workers cache the blocks of files, but scratch is used up sooner along a single front.
        for tile, _ in self._run(action, function, work, tiles, apart=not last_read):
            self.progress.advance()
            readers.subtract(work.reads(tile) if last_read else ())
            used_up.extend(other for other in work.reads(tile) if last_read and not readers[other])
            while len(used_up) > _KEPT_TILES:
                oldest = used_up.popleft()
                for leaf in last_read:
                    later(work.release, leaf, oldest)

    def run(self, resume: bool = False) -> None:
        with self.works[0].scratch.in_background() as later:
            self._stages(resume, later)

    def _stages(self, resume: bool, later: Later) -> None:
        for number, (undrafted, unfinished) in enumerate(self._remaining(resume)):
            work, coming, every = self.works[number], self.works[number + 1 :], self._tiles[number]
            self.resumed_tiles += (done := len(every) - len(undrafted))
            self.progress.begin_pass(len(undrafted), done)
            last_read = set(work.stage.leaves).difference(
                work.readers, *(other.stage.leaves for other in coming)
            )
            if unfinished:
                work.prepare()
            self._pass(work, undrafted, last_read, later)
            if work.stage.operators and unfinished:
                self._converge(work, every, unfinished)
            for leaf in last_read if coming else ():
                for tile in every if len(coming) > 1 else ():
                    later(work.release, leaf, tile)
                later(work.scratch.drop, leaf.token)
            if len(coming) == 1:
                later(work.scratch.drop, RECYCLED)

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
