"""Runs a job stage by stage through scratch space, so that memory follows the tile."""

import logging
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from bandmorph.io.storage.scratch import RECYCLED, Later
from bandmorph.operators.expression import Node, Reconstruction, wants_rounds
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Call, Runner
from bandmorph.pipeline.staged.tasks import Work
from bandmorph.pipeline.tiles import rounds
from bandmorph.pipeline.tiles.grid import Tile

log = logging.getLogger("bandmorph")

# A crash damages the newest tiles, if any. While their sources last, only they are made again.
_KEPT_TILES = 16


@dataclass
class StagedRun:
    """`works` are the job's stages, in sequence."""

    works: Sequence[Work]
    runner: Runner
    progress: Progress
    resumed_tiles: int = 0
    # For each connected filter: None for seams, else the tiles that ran in each round.
    convergence: list[list[list[Tile]] | None] = field(default_factory=list)

    def _each(self, function: Call, work: Work, items: Iterable[Any]) -> None:
        deque(self.runner.run(function, work, items), maxlen=0)

    def _remaining(self, resume: bool) -> list[tuple[list[Tile], list[Tile]]]:
        """For each stage, the tiles to draft and to finish.

        Going backwards, a tile matters only if a later stage has yet to read it, so tiles that
        were used up and deleted are rebuilt only when a damaged one calls for them.
        """
        if not resume:
            return [(list(work.grid),) * 2 for work in self.works]
        remaining: list[tuple[list[Tile], list[Tile]]] = []
        wanted: dict[Node, set[Tile]] = defaultdict(set)
        wanted[self.works[-1].stage.targets[0]].update(self.works[-1].grid)
        for work in reversed(self.works):
            tiles = {tile for target in work.stage.targets for tile in wanted.pop(target, ())}
            found = dict(self.runner.run(Work.check, work, tiles))
            if not all(finished for _, finished in found.values()):  # its seams need every tile
                found.update(self.runner.run(Work.check, work, set(work.grid) - tiles))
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
        function = Work.draft if work.stage.drafts else Work.output
        # Workers cache the blocks of files, but scratch is used up sooner along a single front.
        for tile, _ in self.runner.run(function, work, tiles, not last_read):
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
            work, coming = self.works[number], self.works[number + 1 :]
            done = len(work.grid) - len(undrafted)
            log.info("pass %d of %d: %d tiles to run", number + 1, len(self.works), len(undrafted))
            self.progress.describe(f"pass {number + 1}/{len(self.works)}")
            self.resumed_tiles += done
            self.progress.advance(done)
            last_read = set(work.stage.leaves).difference(
                work.readers, *(other.stage.leaves for other in coming)
            )
            if work.stage.drafts and unfinished:
                work.prepare()
            self._pass(work, undrafted, last_read, later)
            if work.stage.drafts and unfinished:
                self._converge(work)
                if any(map(wants_rounds, work.stage.targets)):
                    self._each(Work.end_rounds, work, unfinished)
            for leaf in last_read if coming else ():
                for tile in work.grid if len(coming) > 1 else ():
                    later(work.release, leaf, tile)
                later(work.scratch.drop, leaf.token)
            if len(coming) == 1:
                later(work.scratch.drop, RECYCLED)

    def _converge(self, work: Work) -> None:
        for position, node in enumerate(work.stage.targets):
            self.convergence.append(self._rounds(work, position) if wants_rounds(node) else None)
        if all(map(wants_rounds, work.stage.targets)):
            return
        levels = list(enumerate(work.grid.tree))[1:]
        for function, sequence in ((Work.join, levels[:-1]), (Work.solve, levels[::-1])):
            for depth, level in sequence:
                self._each(function, work, ((depth, tile) for tile in level))

    def _rounds(self, work: Work, position: int) -> list[list[Tile]]:
        def run(offers: dict[Tile, rounds.Borders]) -> list[tuple[Tile, rounds.Borders]]:
            turns = [(position, tile, offered) for tile, offered in offers.items()]
            return [(turn[1], edges) for turn, edges in self.runner.run(Work.round, work, turns)]

        node = work.stage.targets[position]
        assert isinstance(node, Reconstruction)
        return rounds.converge(node, dict(sorted(run({tile: {} for tile in work.grid}))), run)
