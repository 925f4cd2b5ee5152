"""Measures of what a filter did to an image, and of how well an order suits one.

A measure of two images covers the pixels that are valid in both. Each computes when called, in
bounded memory, and gives the same digits for any chunking. Along extra dimensions, such as time,
each slice is an image of its own, and the figures are pooled.

The images need the same bands, in the same sequence, on the same grid. Their types may differ, but
for 64-bit integers beside floats. Errors are in stored units, without scale and offset. A lazy
result is computed again for each pass, so write an expensive one first.
"""

from bandmorph.measures.functions import (
    compare,
    false_spectra,
    false_spectra_map,
    flat_zone_reduction,
    flat_zones,
    mae,
    mse,
    ncd,
    snr,
)
from bandmorph.measures.orders import neighbourhood_preservation, order_cost

__all__ = [
    "compare",
    "false_spectra",
    "false_spectra_map",
    "flat_zone_reduction",
    "flat_zones",
    "mae",
    "mse",
    "ncd",
    "neighbourhood_preservation",
    "order_cost",
    "snr",
]
