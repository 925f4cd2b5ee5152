"""Patches, and the sieve, by their definitions and in plain Python."""

from collections import defaultdict

import numpy as np
from scipy import ndimage


def patches_of(pixels, valid, connectivity):
    """Numbers the patches of (band, y, x) pixels from 1, in raster order."""
    numbers, structure = np.zeros(valid.shape, int), ndimage.generate_binary_structure(2, 1)
    structure |= connectivity == 8
    for y, x in np.argwhere(valid):
        if not numbers[y, x]:
            own = pixels[:, y, x, None, None]
            equal = ((pixels == own) | ((pixels != pixels) & (own != own))).all(axis=0)
            found, _ = ndimage.label(equal & valid, structure)
            numbers[found == found[y, x]] = numbers.max() + 1
    return numbers


def touching(numbers, connectivity):
    """The pairs of patches that touch, as a scan in raster order first meets them."""
    steps = [(-1, 0), (-1, -1), (-1, 1), (0, -1)] if connectivity == 8 else [(-1, 0), (0, -1)]
    padded = np.pad(numbers, 1).tolist()
    pairs = (
        (padded[y][x], padded[y + down][x + right])
        for y, x in (np.argwhere(numbers) + 1).tolist()
        for down, right in steps
    )
    return list(dict.fromkeys((min(pair), max(pair)) for pair in pairs if 0 != pair[1] != pair[0]))


def sieve(pixels, valid, area, connectivity):
    """The sieved pixels, and where the islands are."""
    numbers = patches_of(pixels, valid, connectivity)
    areas, pairs = np.bincount(numbers.ravel()), touching(numbers, connectivity)
    patches = range(1, len(areas))

    def largest(some):
        return max(some, key=lambda patch: (areas[patch], -patch))

    neighbours = defaultdict(list)
    for a, b in pairs:
        neighbours[a].append(b), neighbours[b].append(a)
    leaders = {p: p if areas[p] >= area else largest([p, *neighbours[p]]) for p in patches}
    leaders = {patch: leader for patch, leader in leaders.items() if areas[leader] >= area}
    groups = {patch: {patch} for patch in patches}
    for a, b in sorted(pairs, key=lambda p: (-areas[list(p)].max(), -areas[list(p)].min())):
        if not (groups[a] & leaders.keys() and groups[b] & leaders.keys()):
            groups.update(dict.fromkeys(joined := groups[a] | groups[b], joined))
    result, islands = pixels.copy(), np.zeros(valid.shape, bool)
    for patch, group in groups.items():
        leader = largest([leaders.get(member, member) for member in group])
        result[:, numbers == patch] = pixels[:, numbers == leader][:, :1]
        islands[numbers == patch] = areas[list(group | {leader})].sum() < area
    return result, islands
