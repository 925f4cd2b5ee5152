"""Measures of what a filter did to an image, and of how well an order suits one.

A measure of two images covers the pixels that are valid in both. Each computes when called, in
bounded memory, and gives the same digits for any chunking. Along extra dimensions, such as time,
each slice is an image of its own, and the figures are pooled.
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
