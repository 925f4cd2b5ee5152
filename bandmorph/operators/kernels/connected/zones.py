"""Union-find over flat zones. A spectrum is a row of 64-bit words."""

import numpy as np

from bandmorph.operators.kernels.statistics.tallies import same
from bandmorph.operators.kernels.support.compiler import Flags, Ints, Words, helper, kernel


@helper
def _root(parents: Ints, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@helper
def _unite(parents: Ints, a: int, b: int) -> bool:
    a, b = _root(parents, a), _root(parents, b)
    parents[max(a, b)] = min(a, b)
    return a != b


@helper
def _flatten(parents: Ints) -> None:
    for node in range(len(parents)):
        if parents[node] >= 0:
            parents[node] = parents[parents[node]]


@kernel
def label_flat_zones(spectra: Words, valid: Flags, width: int, diagonals: bool) -> tuple[Ints, int]:
    """Label each pixel with its zone's first pixel, or -1 if invalid; and count the zones."""
    parents = np.full(len(valid), -1, np.int64)
    count, reach = 0, int(diagonals)
    for y in range(len(valid) // width):
        for x in range(width):
            pixel = y * width + x
            if not valid[pixel]:
                continue
            parents[pixel] = pixel
            count += 1
            if x > 0 and valid[pixel - 1] and same(spectra, pixel, spectra, pixel - 1):
                count -= _unite(parents, pixel, pixel - 1)
            if y == 0:
                continue
            for column in range(max(x - reach, 0), min(x + reach + 1, width)):
                above = (y - 1) * width + column
                if valid[above] and same(spectra, pixel, spectra, above):
                    count -= _unite(parents, pixel, above)
    _flatten(parents)
    return parents, count


@kernel
def join_flat_zones(
    pixels: Ints, spectra: Words, zones: Ints, width: int, diagonals: bool
) -> tuple[Ints, int]:
    """Unite the zones of equal neighbours among sorted pixels; return each one's root, and the
    number of unions."""
    parents = np.arange(len(zones))
    unions, reach, above = 0, int(diagonals), 0
    for here in range(1, len(pixels)):
        x = pixels[here] % width
        if (
            x > 0
            and pixels[here - 1] == pixels[here] - 1
            and same(spectra, here, spectra, here - 1)
        ):
            unions += _unite(parents, zones[here], zones[here - 1])
        while pixels[above] < pixels[here] - width - min(reach, x):
            above += 1
        other = above
        while pixels[other] <= pixels[here] - width + min(reach, width - 1 - x):
            if same(spectra, here, spectra, other):
                unions += _unite(parents, zones[here], zones[other])
            other += 1
    _flatten(parents)
    return parents, unions
