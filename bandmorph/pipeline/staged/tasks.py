"""The tasks of a staged job. Each reads what it needs from scratch and leaves its result there,
so any can run anywhere, again, and no pixel passes through the client."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected import flooded, seams
from bandmorph.operators.expression import Connected, Node, wants_rounds
from bandmorph.pipeline.tiles import rounds, tile_work
from bandmorph.pipeline.tiles.grid import Tile, TileGrid, Window, parent
from bandmorph.pipeline.tiles.recipe import read
from bandmorph.pipeline.tiles.stages import Stage
from bandmorph.pipeline.tiles.tile_work import Piece


def _name(node: Node, part: str) -> str:
    return f"{node.token}/{part}"


class ArraySink:
    """Collects the result in memory."""

    extras: tuple[str, ...] = ()

    def __init__(self, array: np.ndarray) -> None:
        self.array = array


@dataclass(frozen=True)
class Work:
    """One stage of a job, as its workers need it.

    A cluster repeats the whole batch of a lost worker. `skips_finished` spares its finished tiles.
    """

    stage: Stage
    grid: TileGrid
    readers: dict[Node, Any]
    scratch: Scratch
    sink: Any
    skips_finished: bool = False

    def prepare(self) -> None:
        for node in self.stage.targets:
            assert isinstance(node, Connected)
            codec, plane = flooded.codec_of(node), self.grid.whole.shape
            layers = node.spectrum[0] if codec.separate else 1
            for part, count, dtype in (
                ("codes", codec.planes, codec.word),
                ("valid", layers, bool),
            ):
                shape = (*self.grid.extra, count, *plane)
                self.scratch.create_array(_name(node, part), shape, np.dtype(dtype))
            for part in ("seams", "values", "drafts", "patches", "states"):
                self.scratch.create_records(_name(node, part))

    def _fetch(self, tile: Tile) -> tile_work.Fetch:
        def fetch(leaf: Node, window: Window) -> Block:
            if not isinstance(leaf, Connected):
                return Block(read(self.readers[leaf], tile, window))
            pieces = [self._piece(leaf, other) for other in self.grid.covering(tile[:-2], window)]
            return tile_work.assemble(leaf, window, pieces)

        return fetch

    def _piece(self, node: Connected, tile: Tile) -> Piece:
        codec = flooded.codec_of(node)
        checksums, *patch = self.scratch.load(_name(node, "patches"), tile)
        codes = self.scratch.read_tile(_name(node, "codes"), tile, codec.planes, codec.word)
        valid = None
        if len(checksums) > 1:
            layers = node.spectrum[0] if codec.separate else 1
            valid = self.scratch.read_tile(_name(node, "valid"), tile, layers, np.dtype(bool))
        return Piece(self.grid.window(tile), codes, valid, seams.Patch(*patch))

    def _store(self, node: Connected, tile: Tile, piece: Piece) -> np.ndarray:
        """Write a tile, and return its checksums for the record that declares it finished."""
        checksums = [self.scratch.write_tile(_name(node, "codes"), tile, piece.data)]
        if piece.valid is not None:
            layers = len(piece.data) if flooded.codec_of(node).separate else 1
            valid = piece.valid if len(piece.valid) <= layers else piece.valid.any(0, keepdims=True)
            valid = np.broadcast_to(valid, (layers, *piece.window.shape))
            checksums.append(self.scratch.write_tile(_name(node, "valid"), tile, valid))
        return np.array(checksums)

    def _is_intact(self, node: Node, tile: Tile, record: str) -> bool:
        found = self.scratch.find(_name(node, record), tile)
        return found is not None and all(
            self.scratch.tile_checksum(_name(node, part), tile) == checksum
            for part, checksum in zip(("codes", "valid"), found[0], strict=False)
        )

    def check(self, tile: Tile) -> tuple[bool, bool]:
        """Whether an earlier run made this tile's draft, and whether it finished the tile."""
        if not self.stage.drafts:
            window = self.grid.window(tile)
            return (self.sink.holds(tile[:-2], window.top, window.left),) * 2
        drafted = all(
            self.scratch.find(_name(node, "states"), tile) is not None
            if wants_rounds(node)
            else self._is_intact(node, tile, "drafts")
            and self.scratch.find(_name(node, "seams"), (0, *tile)) is not None
            for node in self.stage.targets
        )
        return drafted, drafted and all(
            self._is_intact(n, tile, "patches") for n in self.stage.targets
        )

    def reads(self, tile: Tile) -> list[Tile]:
        """The tiles of earlier stages that this one's window touches."""
        return self.grid.covering(tile[:-2], self.stage.window(self.grid, tile))

    def release(self, leaf: Node, tile: Tile) -> None:
        alike = any(target.spectrum == leaf.spectrum for target in self.stage.targets)
        self.scratch.drop_tile(_name(leaf, "codes"), tile, recycle=self.stage.drafts and alike)
        self.scratch.drop_tile(_name(leaf, "valid"), tile, recycle=False)

    def _confirm_reads(self, tile: Tile) -> None:
        """A worker that was given up for dead may wake after its sources were recycled."""
        for leaf in set(self.stage.leaves) - set(self.readers):
            for other in self.reads(tile):
                self.scratch.confirm(_name(leaf, "codes"), other)

    def draft(self, tile: Tile) -> None:
        if self.skips_finished and self.check(tile)[0]:
            return
        fetch = self._fetch(tile)
        for node, source, seed in tile_work.sources_of_targets(self.stage, self.grid, tile, fetch):
            if wants_rounds(node):
                state = rounds.start(node, source, seed)
                self._confirm_reads(tile)
                self._save_state(node, tile, state)
                continue
            piece, seam, basins = tile_work.draft_tile(node, source, seed, self.grid, tile)
            self._confirm_reads(tile)
            self.scratch.save(_name(node, "seams"), (0, *tile), seam)
            self.scratch.save(
                _name(node, "drafts"), tile, [self._store(node, tile, piece), *basins]
            )

    def _children(self, depth: int, tile: Tile) -> list[Tile]:
        finer, level = self.grid.tree[depth - 1 : depth + 1]
        return finer.covering(tile[:-2], level.window(tile))

    def _child_seams(self, node: Connected, depth: int, tile: Tile) -> list[seams.Seam]:
        def load(child: Tile) -> seams.Seam:
            return seams.Seam(*self.scratch.load(_name(node, "seams"), (depth - 1, *child)))

        return self.scratch.each(load, self._children(depth, tile))

    def _by_seams(self) -> list[Any]:
        return [node for node in self.stage.targets if not wants_rounds(node)]

    def join(self, place: tuple[int, Tile]) -> None:
        depth, tile = place
        for node in self._by_seams():
            parts = self._child_seams(node, depth, tile)
            seam = tile_work.join_seams(node, self.grid.tree[depth], tile, parts)
            self.scratch.save(_name(node, "seams"), (depth, *tile), seam)

    def solve(self, place: tuple[int, Tile]) -> None:
        """Hand the final values down: to coarse children as a record, to tiles as their patches."""
        depth, tile = place
        for node in self._by_seams():
            parts, outer = self._child_seams(node, depth, tile), None
            if depth + 1 < len(self.grid.tree):
                record = self.scratch.load(_name(node, "values"), (depth + 1, *parent(tile)))
                outer = seams.Values(*record)
            values = tile_work.solve_seams(node, self.grid.tree[depth], tile, parts, outer)
            if depth > 1:
                self.scratch.save(_name(node, "values"), (depth, *tile), values)
            else:
                self.scratch.each(partial(self._patch, node, values), self._children(depth, tile))

    def _patch(self, node: Connected, values: seams.Values, tile: Tile) -> None:
        checksums, *basins = self.scratch.load(_name(node, "drafts"), tile)
        patch = flooded.patch_of(node, seams.Basins(*basins), values)
        self.scratch.save(_name(node, "patches"), tile, [checksums, *patch])

    def end_rounds(self, tile: Tile) -> None:
        """Store the tile as seams would, with an empty patch."""
        for node in filter(wants_rounds, self.stage.targets):
            assert isinstance(node, Connected)
            piece = rounds.finish(self.grid, tile, self._state(node, tile))
            patch = seams.Patch(np.empty(0, np.int64), piece.data[:, 0, :0])
            self.scratch.save(
                _name(node, "patches"), tile, [self._store(node, tile, piece), *patch]
            )

    def _save_state(self, node: Node, tile: Tile, state: rounds.State) -> None:
        self.scratch.save(_name(node, "states"), tile, [part for part in state if part is not None])

    def _state(self, node: Node, tile: Tile) -> rounds.State:
        codes, mask, *valid = self.scratch.load(_name(node, "states"), tile)
        return rounds.State(codes, mask, valid[0] if valid else None)

    def round(self, turn: tuple[int, Tile, rounds.Borders]) -> rounds.Borders:
        position, tile, offers = turn
        node = self.stage.targets[position]
        assert isinstance(node, Connected)
        state = self._state(node, tile)
        if offers:
            state = rounds.advance(node, self.grid, tile, state, offers)
            self._save_state(node, tile, state)
        return rounds.borders(self.grid, tile, state)

    def output(self, tile: Tile) -> None:
        if self.skips_finished and self.check(tile)[0]:
            return
        result, *extras = tile_work.evaluate_tile(self.stage, self.grid, tile, self._fetch(tile))
        window = self.grid.window(tile)
        if isinstance(self.sink, ArraySink):
            result.write_pixels(self.sink.array[tile[:-2]][:, *window.slices])
        else:
            named = {
                name: block.pixels[0] for name, block in zip(self.sink.extras, extras, strict=True)
            }
            self.sink.write(tile[:-2], window.top, window.left, result.pixels, named)
