"""The tasks of a staged run. Each reads what it needs from scratch and leaves its result there,
so any can run anywhere, again, and no pixel passes through the client."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bandmorph.io.storage.scratch import RECYCLED, Scratch
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import GlobalOperator, Record, State, wants_rounds
from bandmorph.operators.expression import Node
from bandmorph.pipeline.staged.outputs import Output
from bandmorph.pipeline.tiles import rounds, seam_tree, tile_work
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window
from bandmorph.pipeline.tiles.recipe import Reader, read
from bandmorph.pipeline.tiles.seam_tree import Branch, SeamStep, Slot
from bandmorph.pipeline.tiles.stages import Stage
from bandmorph.pipeline.tiles.tile_work import StoredTile

Spent = Sequence[tuple[str, Tile]]  # tiles that nothing will read again, by their operator's token
_TILE_RECORDS = ("drafts", "patches", "states")


def _name(node: Node, part: str) -> str:
    return f"{node.token}/{part}"


def _arrays(node: GlobalOperator) -> dict[str, tuple[int, np.dtype]]:
    """The planes and type of each array in which a node's drafts are stored."""
    codec = node.codec
    layers = codec.planes if codec and codec.separate else 1
    planes = (codec.planes, codec.word) if codec else node.spectrum
    return {"codes": planes, "valid": (layers, np.dtype(bool))}


@dataclass(frozen=True)
class Work:
    """One stage of a run, as its workers need it.

    A cluster repeats the whole batch of a lost worker. `skips_finished` spares its finished tiles.
    With `recycles`, the files of spent tiles are kept for new ones to overwrite.
    """

    stage: Stage
    grid: TileGrid
    readers: Mapping[Node, Reader | np.ndarray]
    scratch: Scratch
    output: Output
    skips_finished: bool = False
    recycles: bool = False

    def prepare(self) -> None:
        if self.recycles and self.stage.operators:
            self.scratch.create_records(RECYCLED)
        for node in self.stage.operators:
            for part, (count, dtype) in _arrays(node).items():
                shape = (*self.grid.extra, count, *self.grid.whole.shape)
                self.scratch.create_array(_name(node, part), shape, dtype)
            for part in ("seams", "values", *_TILE_RECORDS):
                self.scratch.create_records(_name(node, part))

    def _fetch(self, tile: Tile, leaf: Node, window: Window) -> Block:
        if not isinstance(leaf, GlobalOperator):
            return Block(read(self.readers[leaf], tile, window))
        tiles = self.grid.covering(tile[:-2], window)
        return tile_work.assemble(leaf, window, (self._stored(leaf, at, window) for at in tiles))

    def _stored(self, node: GlobalOperator, tile: Tile, wanted: Window) -> StoredTile:
        seals, *patch = self.scratch.load(_name(node, "patches"), tile)
        own = self.grid.window(tile)
        part = wanted.overlap(own).within(own)
        planes, *valid = (
            self.scratch.read_tile(
                _name(node, array), tile, ((count, *self.scratch.tile), dtype), seal, part
            )
            for (array, (count, dtype)), seal in zip(_arrays(node).items(), seals, strict=False)
        )
        return StoredTile(own, planes, valid[0] if valid else None, patch)

    def _store(
        self, node: GlobalOperator, tile: Tile, planes: np.ndarray, valid: np.ndarray | None
    ) -> np.ndarray:
        """Write a tile, and return its seals for the record that declares it finished."""
        seals = [self.scratch.write_tile(_name(node, "codes"), tile, planes)]
        if valid is not None:
            layers, _ = _arrays(node)["valid"]
            flags = valid if len(valid) <= layers else valid.any(0, keepdims=True)
            valid = np.broadcast_to(flags, (layers, *planes.shape[1:]))
            seals.append(self.scratch.write_tile(_name(node, "valid"), tile, valid))
        return np.array(seals)

    def _is_intact(self, node: Node, tile: Tile, record: str) -> bool:
        found = self.scratch.find(_name(node, record), tile)
        return found is not None and all(
            self.scratch.is_intact(_name(node, part), tile, seal)
            for part, seal in zip(("codes", "valid"), found[0], strict=False)
        )

    def check(self, tile: Tile) -> tuple[bool, bool]:
        """Whether an earlier run made this tile's draft, and whether it finished the tile."""
        if not self.stage.operators:
            return (self.output.holds(tile, self.grid.window(tile)),) * 2
        drafted = all(
            self.scratch.find(_name(node, "states"), tile) is not None
            if wants_rounds(node)
            else self._is_intact(node, tile, "drafts")
            and self.scratch.find(_name(node, "seams"), (0, *tile)) is not None
            for node in self.stage.operators
        )
        return drafted, drafted and all(
            self._is_intact(node, tile, "patches") for node in self.stage.operators
        )

    def reads(self, tile: Tile) -> list[Tile]:
        """The tiles of earlier stages that this one's window touches."""
        return self.grid.covering(tile[:-2], self.stage.window(self.grid, tile))

    def free(self, spent: Spent) -> None:
        made = {node.spectrum for node in self.stage.operators if self.recycles}
        leaves = {leaf.token: leaf for leaf in self.stage.leaves}
        for token, tile in spent:
            if (leaf := leaves[token]).spectrum in made:
                self.scratch.recycle(_name(leaf, "codes"), tile)
            records = {_name(leaf, part): tile for part in _TILE_RECORDS}
            records[_name(leaf, "seams")] = (0, *tile)
            self.scratch.free(tile, [_name(leaf, "codes"), _name(leaf, "valid")], records)

    def turn(self, given: tuple[Tile, Spent]) -> None:
        """Free some tiles, and make one."""
        tile, spent = given
        self.free(spent)
        if not (self.skips_finished and self.check(tile)[0]):
            (self.draft if self.stage.operators else self.write)(tile)

    def _confirm_reads(self, tile: Tile) -> None:
        """A worker that was given up for dead may wake after its sources were recycled."""
        for leaf in set(self.stage.leaves) - set(self.readers):
            for other in self.reads(tile):
                self.scratch.confirm(_name(leaf, "codes"), other)

    def draft(self, tile: Tile) -> None:
        fetch = partial(self._fetch, tile)
        for node, draft in tile_work.draft_tile(self.stage, self.grid, tile, fetch):
            self._confirm_reads(tile)
            if isinstance(draft, State):
                self._save_state(node, tile, draft)
                continue
            assert draft.block is not None
            self.scratch.save(_name(node, "seams"), (0, *tile), draft.seam)
            seals = self._store(node, tile, draft.block.planes(node.codec), draft.block.valid)
            self.scratch.save(_name(node, "drafts"), tile, [seals, *draft.notes])

    def visit(self, branch: Branch) -> None:
        """Run the steps at one node of the seam tree."""
        for node in self.stage.operators:
            if not wants_rounds(node):
                first, *patches = seam_tree.steps(node, self.grid, branch)
                known = {first.writes: self._step(node, {}, first, is_kept=not patches)}
                self.scratch.each(partial(self._step, node, known), patches)

    def _step(
        self, node: Node, known: Mapping[Slot, Record], step: SeamStep, is_kept: bool = True
    ) -> Record:
        def load(slot: Slot) -> Record:
            return known.get(slot) or self.scratch.load(_name(node, slot.kind), slot.place)

        record = step.function(*(map if known else self.scratch.each)(load, step.reads))
        if not is_kept:
            return record
        self.scratch.save(_name(node, step.writes.kind), step.writes.place, record)
        return ()

    def _save_state(self, node: Node, tile: Tile, state: State) -> None:
        self.scratch.save(_name(node, "states"), tile, [part for part in state if part is not None])

    def _state(self, node: Node, tile: Tile) -> State:
        return State(*self.scratch.load(_name(node, "states"), tile))

    def round(self, turn: tuple[int, Tile, rounds.Borders]) -> rounds.Borders:
        position, tile, offers = turn
        node = self.stage.operators[position]
        assert wants_rounds(node)
        state, borders = rounds.turn(node, self.grid, tile, offers, self._state(node, tile))
        if offers:
            self._save_state(node, tile, state)
        return borders

    def end_rounds(self, tile: Tile) -> None:
        """Store the tile as seams would, with no patch."""
        for node in filter(wants_rounds, self.stage.operators):
            done = rounds.finished(self.grid, tile, self._state(node, tile))
            seals = self._store(node, tile, done.planes, done.valid)
            self.scratch.save(_name(node, "patches"), tile, [seals])

    def write(self, tile: Tile) -> None:
        blocks = tile_work.evaluate_tile(self.stage, self.grid, tile, partial(self._fetch, tile))
        self.output.put(tile, self.grid.window(tile), blocks)
