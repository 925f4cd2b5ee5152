"""The area opening, and its dual."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from bandmorph._stored_names import stored_as
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected import propagation
from bandmorph.operators.connected.flooded import Flooded, FloodFilter
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.kernels.connected.flooding import NEVER


@stored_as("bandmorph.operators.expression.AreaOpening")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AreaOpening(FloodFilter):
    """Each pixel sinks to the highest level at which its region has `area` pixels."""

    area: int

    best_side = 256  # a flood jumps about, and is several times faster in cache

    @property
    def enough(self) -> int:
        return min(self.area, NEVER - 1)  # at NEVER, a flood would not record how regions grow

    def _events(self, border: int, pixels: int) -> int:
        """An estimate. A region adds an event at each level at which it grows, until it is large
        enough. On imagery, terrain and noise, that is within a fifth of its side from a border."""
        grown = min(border * math.isqrt(self.area) // 5, pixels)
        bits = 8 * self.held_bytes // self._images
        if bits <= 16:  # few levels, of which sensors fill 12 bits
            grown = min(grown, 2 * border + (16 << min(bits, 12)))
        return border + grown

    def working_memory(self, shape: tuple[int, int]) -> int:
        seam = self.joining_memory(2 * sum(shape), math.prod(shape))
        return super().working_memory(shape) + seam

    def flood(self, blocks: Sequence[Block], place: Place | None) -> Iterator[Flooded]:
        (source,) = blocks
        place = place or Place.alone(source.shape)
        for band, (image, valid) in enumerate(self.canvases(source)):
            left = propagation.open_by_area(
                image, valid, self.connectivity, self.enough, place, band
            )
            yield image.result(), left
