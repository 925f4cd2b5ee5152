"""Runs a job stage by stage through scratch space, so that memory follows the tile."""

import logging
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from bandmorph.operators.expression import Node, Reconstruction, wants_rounds
from bandmorph.pipeline import rounds
from bandmorph.pipeline.progress import Progress
from bandmorph.pipeline.runners import Call, Runner
from bandmorph.pipeline.staged_tasks import Work
from bandmorph.pipeline.tiling import Tile

log = logging.getLogger("bandmorph")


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

        Going backwards, a stage is looked at only if a later one has to read it, so stages
        that were used up and deleted are rebuilt only when a damaged tile calls for them.
        """
        remaining: list[tuple[list[Tile], list[Tile]]] = []
        wanted: set[Node] = set(self.works[-1].stage.targets)
        for work in reversed(self.works):
            undrafted = unfinished = list(work.grid) if wanted & set(work.stage.targets) else []
            if resume and unfinished:
                found = dict(self.runner.run(Work.check, work, unfinished))
                undrafted, unfinished = ([t for t in work.grid if not found[t][i]] for i in (0, 1))
            wanted.update(work.stage.leaves if undrafted else ())
            remaining.insert(0, (undrafted, unfinished))
        return remaining

    def run(self, resume: bool = False) -> None:
        remaining = self._remaining(resume)
        for number, (work, (undrafted, unfinished)) in enumerate(
            zip(self.works, remaining, strict=True)
        ):
            done = len(work.grid) - len(undrafted)
            log.info("pass %d of %d: %d tiles to run", number + 1, len(self.works), len(undrafted))
            self.progress.describe(f"pass {number + 1}/{len(self.works)}")
            self.resumed_tiles += done
            self.progress.advance(done)
            if work.stage.drafts and unfinished:
                work.prepare()
            for _ in self.runner.run(
                Work.draft if work.stage.drafts else Work.output, work, undrafted
            ):
                self.progress.advance()
            if work.stage.drafts and unfinished:
                self._converge(work)
                self._each(Work.patch, work, unfinished)
            later = {leaf for other in self.works[number + 1 :] for leaf in other.stage.leaves}
            for leaf in set(work.stage.leaves) - later - set(work.readers) if later else ():
                work.release(leaf)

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
