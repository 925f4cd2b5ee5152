"""The public operators. Importing this package fills `OPERATORS`."""

from bandmorph.pipeline.api import differences, medians, reconstructions, regions, windows
from bandmorph.pipeline.api.declaration import OPERATORS

__all__ = ["OPERATORS", "differences", "medians", "reconstructions", "regions", "windows"]
