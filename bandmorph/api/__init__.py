"""The public operators and `write`. Importing this package fills `OPERATORS`."""

from bandmorph.api import (  # noqa: F401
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
from bandmorph.api.declaration import OPERATORS as OPERATORS
