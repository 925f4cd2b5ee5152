"""The area opening, and its dual."""

import dataclasses
from collections.abc import Iterator, Sequence

from bandmorph._stored_names import stored_as
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected import propagation, seams
from bandmorph.operators.connected.flooded import Flooded, FloodFilter
from bandmorph.operators.connected.protocol import Place


@stored_as("bandmorph.operators.expression.AreaOpening")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AreaOpening(FloodFilter):
    """Each pixel sinks to the highest level at which its region has `area` pixels."""

    area: int

    best_side = 256  # a flood jumps about, and is several times faster in cache

    @property
    def enough(self) -> int:
        return min(self.area, seams.NEVER)

    def flood(self, blocks: Sequence[Block], place: Place | None) -> Iterator[Flooded]:
        (source,) = blocks
        place = place or Place.alone(source.shape)
        for band, (image, valid) in enumerate(self.canvases(source)):
            left = propagation.open_by_area(
                image, valid, self.connectivity, self.enough, place, band
            )
            yield image.result(), left
