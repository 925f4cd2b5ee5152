"""Outputs that appear only when whole: rasters, which workers write tile by tile, and tables."""

from bandmorph.io.output.claims import Claim
from bandmorph.io.output.destination import Destination
from bandmorph.io.output.published import recorded
from bandmorph.io.output.sink import Sink
from bandmorph.io.output.table_destination import TableDestination

__all__ = ["Claim", "Destination", "Sink", "TableDestination", "recorded"]
