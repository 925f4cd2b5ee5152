"""Outputs that are written tile by tile, from any number of workers, and appear only when whole."""

from bandmorph.io.output.destination import Destination
from bandmorph.io.output.published import recorded
from bandmorph.io.output.sink import Sink

__all__ = ["Destination", "Sink", "recorded"]
