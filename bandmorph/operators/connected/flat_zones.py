"""The count of flat zones: the connected regions of valid pixels with one spectrum."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.expression import Node
from bandmorph.operators.kernels.connected.zones import join_flat_zones, label_flat_zones
from bandmorph.operators.kernels.statistics.tallies import spectra_of


class Zones(NamedTuple):
    """The seam of a rectangle: its count of zones, and the valid pixels of its border."""

    total: np.ndarray
    pixels: np.ndarray
    spectra: np.ndarray
    zones: np.ndarray  # for each pixel, the number of a pixel that stands for its zone


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FlatZones(GlobalOperator):
    """Counts flat zones. It gives no image: the count is the `total` of the root's seam."""

    source: Node
    valid: Node
    connectivity: int

    @property
    def working_bytes(self) -> int:
        return self.pixel_bytes + 16

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        spectra, valid = spectra_of(blocks[0].pixels), blocks[1].pixels[0].copy()
        width = place.shape[1]
        first, count = label_flat_zones(spectra, valid.ravel(), width, self.connectivity == 8)
        valid[1:-1, 1:-1] = False
        border = np.flatnonzero(valid)
        pixels, zones = (place.numbers(*np.divmod(at, width)) for at in (border, first[border]))
        return Draft(None, Zones(np.array([count]), pixels, spectra[border], zones))

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        parts = Zones(*map(np.concatenate, zip(*seams, strict=True)))
        sequence = np.argsort(parts.pixels, kind="stable")
        pixels, spectra = parts.pixels[sequence], parts.spectra[sequence]
        names, zones = np.unique(parts.zones[sequence], return_inverse=True)
        roots, unions = join_flat_zones(
            pixels, spectra, zones, place.scene[1], self.connectivity == 8
        )
        (rows, columns), (height, width) = place.positions(pixels), place.shape
        kept = (rows == 0) | (rows == height - 1) | (columns == 0) | (columns == width - 1)
        total = parts.total.sum(keepdims=True) - unions
        return Zones(total, pixels[kept], spectra[kept], names[roots[zones[kept]]])
