"""The public operators. Importing this package fills `OPERATORS`."""

from bandmorph.api import (
    codes,
    composites,
    differences,
    extrema,
    masks,
    medians,
    profiles,
    reconstructions,
    regions,
    windows,
)
from bandmorph.api.declaration import OPERATORS

__all__ = [
    "OPERATORS",
    "codes",
    "composites",
    "differences",
    "extrema",
    "masks",
    "medians",
    "profiles",
    "reconstructions",
    "regions",
    "windows",
]
