"""The sieve: small patches take the values of their neighbours.

Which neighbour is the largest depends on whole areas, so a first pass measures the patches that
cross tiles. With those known, the second needs only seams that follow the length of their borders.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.borders import Joined
from bandmorph.operators.connected.components import ComponentOperator, Components, Runs, paint_runs
from bandmorph.operators.connected.patch_graph import Forest
from bandmorph.operators.connected.protocol import Draft, Place, Record
from bandmorph.operators.expression import Marking
from bandmorph.operators.needs import needs, per_pixel


class Measures(NamedTuple):
    """For components that are known by `parts`, the first pixel and area of their whole patch."""

    parts: np.ndarray
    firsts: np.ndarray
    areas: np.ndarray

    def of(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.searchsorted(self.parts, parts)
        return self.firsts[at], self.areas[at]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Measured(ComponentOperator):
    """The image as it is. Each tile hands on the first pixels and areas of its open patches."""

    hands_on_patches = True

    @functools.cached_property
    def marking(self) -> Marking | None:
        return self.source.marking

    def whole(self, blocks: Sequence[Block]) -> Block:
        return blocks[0]

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        (block,) = blocks
        border, _ = Components(block, self.connectivity).border(place)
        return Draft(Block(block.pixels, block.valid), border, [border.firsts])

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        joined = Joined(seams, place, self.connectivity)
        return joined.border.keeping(joined.open)

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        joined = Joined(seams, place, self.connectivity)
        parts = joined.border.firsts
        firsts, areas = parts.copy(), joined.border.areas
        if outer is not None:
            firsts[joined.open], areas[joined.open] = Measures(*outer).of(parts[joined.open])
        return Measures(parts, firsts[joined.roots], areas[joined.roots])

    def patch(self, notes: Record, solution: Record) -> Record:
        return Measures(*solution).of(notes[0])


class Fates(NamedTuple):
    """The final spectra of the patches with these first pixels, which are sorted."""

    firsts: np.ndarray
    spectra: np.ndarray

    def of(self, firsts: np.ndarray) -> np.ndarray:
        return self.spectra[np.searchsorted(self.firsts, firsts)]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sieve(ComponentOperator):
    """Sieves a `Measured` source. Islands take `fill`, in those bands for which it is not None."""

    area: int
    fill: tuple[float | None, ...]

    @functools.cached_property
    def marking(self) -> Marking | None:
        marking = self.source.marking
        is_plain_mask = self.spectrum[1].kind == "b" and marking and not any(marking.nodata)
        return marking if is_plain_mask or not self.fill else None

    @property
    def working_bytes(self) -> int:
        """A pixel of noise is a patch, with up to four edges."""
        return super().working_bytes + 128

    @property
    def record_bytes(self) -> int:
        return 12

    def joining_memory(self, border: int, pixels: int) -> int:
        """A pixel of the border may bring the patches of an edge, and two leaders."""
        return 3 * super().joining_memory(border, pixels)

    def _spectra(self, forest: Forest) -> np.ndarray:
        """What each node ends as, unless its root waits."""
        spectra = forest.border.spectra.take(forest.leaders[forest.roots], axis=0)
        fills = {band: value for band, value in enumerate(self.fill) if value is not None}
        if fills:
            values, islands = spectra.view(self.spectrum[1]), forest.islands()
            for band, value in fills.items():
                values[islands, band] = value
        return spectra

    def _sieved(self, block: Block, place: Place) -> tuple[Block, Forest, Runs]:
        """A tile's result so far, its forest, and the runs of its small patches."""
        found = Components(block, self.connectivity)
        border, _ = found.border(place, only_open=False)
        pixels = border.areas.copy()
        if place.shape != place.scene:
            entries = border.open()
            border.firsts[entries], border.areas[entries] = block.patches[place.top, place.left]
        forest = Forest.of_tile(found, border, pixels, self.area)
        small, result = found.runs.where(border.areas < self.area), block.pixels.copy()
        self.finish(result, [np.array([found.width]), *small, self._spectra(forest)], 0, 0)
        return Block(result, block.valid), forest, small

    def whole(self, blocks: Sequence[Block]) -> Block:
        return self._sieved(blocks[0], Place.alone(blocks[0].shape))[0]

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        block, forest, small = self._sieved(blocks[0], place)
        border, graph = forest.seam()
        pixels, steps = np.divmod(graph.contacts, 4)
        contacts = 4 * place.numbers(*np.divmod(pixels, place.shape[1])) + steps
        starts, lengths, roots = small._replace(owners=forest.roots[small.owners]).where(
            forest.waits
        )
        waiting = Runs(starts, lengths, forest.waits.cumsum(dtype=np.int32)[roots] - 1)
        notes = np.array([place.shape[1]]), *waiting, forest.border.firsts[forest.waits]
        return Draft(block, [*border, *graph._replace(contacts=contacts)], notes)

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        border, graph = Forest.of_parts(seams, place, self.connectivity, self.area).seam()
        return [*border, *graph]

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        forest = Forest.of_parts(seams, place, self.connectivity, self.area)
        firsts, spectra = forest.border.firsts, self._spectra(forest)
        if outer is not None:
            waiting = forest.waits[forest.roots]
            spectra[waiting] = Fates(*outer).of(firsts[forest.roots[waiting]])
        return Fates(firsts, spectra)

    def patch(self, notes: Record, solution: Record) -> Record:
        *waiting, firsts = notes
        return [*waiting, Fates(*solution).of(firsts)] if len(firsts) else []

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        paint_runs(planes, patch, top, left)


@needs(per_pixel())
def without_validity_band(block: Block) -> np.ndarray:
    return block.pixels[:-1]


@needs(per_pixel())
def validity_band(block: Block) -> np.ndarray:
    return block.pixels[-1:] != 0
