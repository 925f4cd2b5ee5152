"""The public operators and `write`. Importing this package fills `OPERATORS`."""

from bandmorph.api import (  # noqa: F401
    areas,
    band_maths,
    codes,
    composites,
    differences,
    distances,
    extrema,
    gaps,
    labels,
    masks,
    medians,
    profiles,
    reconstructions,
    regions,
    segments,
    spikes,
    watersheds,
    windows,
)
from bandmorph.api.declaration import OPERATORS as OPERATORS
