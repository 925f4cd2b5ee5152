"""The morphological operators, each composed from the primitives of `expression`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bandmorph.operators.connected.protocol import Rounds
from bandmorph.operators.expression import Extremum, Mapped, Node, Rank
from bandmorph.operators.footprints import Footprint, as_footprint
from bandmorph.operators.local import pixelwise
from bandmorph.operators.local.majority import majority
from bandmorph.operators.orders import GraphOrder, Order, as_order
from bandmorph.operators.validity import can_be_invalid

BOOLEAN = np.dtype(bool)


@dataclass(frozen=True)
class Lattice:
    """Operators under one order. `dual=True` gives the dilation, the closing and so on."""

    order: Order
    connectivity: int = 8
    rounds: Rounds | None = None

    @property
    def neighbours(self) -> Footprint:
        return as_footprint(3 if self.connectivity == 8 else "cross:1")

    def layers(self, image: Node) -> int:
        return image.spectrum[0] if self.order.is_marginal else 1

    def _extremum(
        self, image: Node, footprint: Footprint, high: bool, fallback: Node | None
    ) -> Node:
        self.order.codec(*image.spectrum)  # refuses an order that holds only within a window
        window = footprint._reflected if high else footprint
        return Extremum(image, self.order, window, high, None if window._holds_origin else fallback)

    def _in_window(self, image: Node, footprint: Footprint, which: str) -> Node:
        arguments = footprint, self.order, which
        return Mapped(pixelwise.graph_filter, (image,), arguments, footprint.reach)

    def erosion(self, image: Node, footprint: Footprint, dual: bool = False) -> Node:
        if isinstance(self.order, GraphOrder):
            window = footprint._reflected if dual else footprint
            return self._in_window(image, window, "greatest" if dual else "least")
        return self._extremum(image, footprint, dual, image)

    def opening(self, image: Node, footprint: Footprint, dual: bool = False) -> Node:
        # The second window only meets pixels whose first window held this one, so never an
        # empty one.
        first = self._extremum(image, footprint, dual, None)
        return self._extremum(first, footprint, not dual, image)

    def rank(self, image: Node, footprint: Footprint, quantile: float) -> Node:
        if isinstance(self.order, GraphOrder) and quantile == 0.5:
            return self._in_window(image, footprint, "median")
        self.order.codec(*image.spectrum)
        return Rank(image, self.order, footprint, quantile)

    def majority(self, image: Node, footprint: Footprint) -> Node:
        self.order.codec(*image.spectrum)
        return Mapped(majority, (image,), (self.order, footprint), footprint.reach)

    def grow(self, seed: Node, mask: Node, dual: bool = False) -> Node:
        """Reconstruction, for a seed with a valid pixel in each of the mask's valid regions."""
        from bandmorph.operators.connected.reconstruction import Reconstruction

        self.order.codec(*mask.spectrum)
        return Reconstruction(mask, self.order, self.connectivity, dual, seed, self.rounds)

    def reconstruction(self, seed: Node, mask: Node, dual: bool = False) -> Node:
        """Reconstruction from any seed. A region that no valid seed reaches keeps its pixels."""
        grown = self.grow(seed, mask, dual)
        bands, dtype = seed.spectrum
        if not can_be_invalid(seed.marking, dtype):
            return grown
        layers = bands if mask.marking and mask.marking.rule == "each" else 1
        sown, ground = (
            Mapped(pixelwise.valid_of, (image,), (layers,), changes=(layers, BOOLEAN))
            for image in (seed, mask)
        )
        flags = Lattice(as_order("marginal"), self.connectivity, self.rounds)
        return Mapped(pixelwise.choose, (mask, grown, flags.grow(sown, ground)))

    def opening_by_reconstruction(
        self, image: Node, footprint: Footprint, dual: bool = False
    ) -> Node:
        return self.grow(self._extremum(image, footprint, dual, image), image, dual)

    def asf(self, image: Node, footprints: Sequence[Footprint], reconstruct: bool) -> Node:
        step = self.opening_by_reconstruction if reconstruct else self.opening
        # Each published filter has its own sequence: closing first only with reconstruction.
        for footprint in footprints:
            image = step(step(image, footprint, reconstruct), footprint, not reconstruct)
        return image

    def area_opening(self, image: Node, area: int, dual: bool = False) -> Node:
        from bandmorph.operators.connected.area import AreaOpening

        self.order.codec(*image.spectrum)
        return AreaOpening(image, self.order, self.connectivity, dual, area)

    def is_less(self, first: Node, second: Node) -> Node:
        layers = self.layers(first)
        return Mapped(pixelwise.is_less, (first, second), (self.order,), changes=(layers, BOOLEAN))

    def vector_median(self, image: Node, footprint: Footprint, method: str = "vmf") -> Node:
        return Mapped(pixelwise.vector_median, (image,), (footprint, method), footprint.reach)

    def leveling(self, image: Node, marker: Node) -> Node:
        """Two reconstructions, which equal the synchronous iteration of Angulo and Serra (2003)."""
        marker = Mapped(pixelwise.stand_in, (image, marker))
        below, above = (
            self.grow(self._extremum(marker, self.neighbours, not dual, None), image, dual)
            for dual in (False, True)
        )
        return Mapped(pixelwise.choose, (below, above, self.is_less(image, marker)))


def difference(first: Node, second: Node, norm: bool) -> Node:
    bands, dtype = first.spectrum
    changes = 1 if norm else bands, pixelwise.difference_type(dtype, norm)
    return Mapped(pixelwise.difference, (first, second), (norm,), changes=changes)
