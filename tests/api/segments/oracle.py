"""The sequence of merges as the manual tells it, on the whole image, one region at a time."""

import itertools
import math
from fractions import Fraction

import numpy as np

SINGLE = np.float32


def scrambled(number):
    mixed = number * 0x9E3779B1 % 2**32
    return (mixed ^ mixed >> 15) * 0x85EBCA6B % 2**32 >> 11


class Regions:
    """A region is known by its first pixel."""

    def __init__(self, pixels, valid, weights):
        kind = np.promote_types(pixels.dtype, SINGLE)
        counted = [band for band, weight in enumerate(weights) if weight]
        values = pixels[counted].astype(kind) * np.array(weights, kind)[counted, None, None]
        values = np.pad(values, ((0, -len(values) % 4), (0, 0), (0, 0)))
        self.width = valid.shape[1]
        self.of = {at: at for at in map(tuple, np.argwhere(valid).tolist())}
        self.members = {at: [at] for at in self.of}
        self.means = {at: values[:, *at] for at in self.of}

    def size(self, region):
        return len(self.members[region])

    def cost(self, a, b):
        lanes = sum(((self.means[a] - self.means[b]) ** 2).reshape(-1, 4))
        squared = SINGLE((lanes[0] + lanes[2]) + (lanes[1] + lanes[3]))
        return squared / (1 / SINGLE(self.size(a)) + 1 / SINGLE(self.size(b)))

    def rank(self, a, b):
        """The cost to three binary digits, then a hash of the pair, then the neighbour."""
        fraction, power = math.frexp(self.cost(a, b))
        lots = [scrambled(y * self.width + x) for y, x in (a, b)]
        return math.ldexp(int(8 * fraction), power), lots[0] ^ lots[1], b

    def merge(self, pairs):
        groups = {}
        for pair in pairs:
            group = set().union(*(groups.get(region, {region}) for region in pair))
            groups.update(dict.fromkeys(group, group))
        for region in sorted(groups):
            if region != (first := min(groups[region])):
                kind, size = self.means[first].dtype.type, self.size(region)
                share = kind(size) / kind(size + self.size(first))
                self.means[first] = (
                    self.means[first] + (self.means[region] - self.means[first]) * share
                )
                self.of.update(dict.fromkeys(self.members[region], first))
                self.members[first] += self.members.pop(region)


def merge_square(regions, contacts, waiting, limit, least):
    """Rounds, until nothing moves. `waiting` are pixels. Gives the contacts that are left."""
    while True:
        contacts = {(regions.of[a], regions.of[b]) for a, b in contacts}
        contacts = {
            (a, b)
            for a, b in contacts
            if a != b
            and float(regions.cost(a, b)) < limit
            and min(regions.size(a), regions.size(b)) < least
        }
        offers, is_open = {}, {regions.of[at] for at in waiting}
        for a, b in [*contacts, *(pair[::-1] for pair in contacts)]:
            offers.setdefault(a, []).append(regions.rank(a, b))
        choices = {a: min(ranks)[-1] for a, ranks in offers.items() if a not in is_open}
        moves = [
            (a, b)
            for a, b in choices.items()
            if regions.size(a) < least
            and (choices.get(b) == a or regions.size(b) >= min(2 * regions.size(a), least))
        ]
        if not moves:
            return contacts
        regions.merge(moves)


def merged(pixels, valid, zones, weights, side, limit=math.inf, least=math.inf):
    regions, (height, width) = Regions(pixels, valid, weights), valid.shape
    unseen = [((y, x), to) for y, x in regions.of for to in ((y, x + 1), (y + 1, x))]
    contacts = set()
    while True:

        def square(at, side=side):
            return at[0] // side, at[1] // side

        inside = [(a, b) for a, b in unseen if b in regions.of and square(a) == square(b)]
        unseen = [(a, b) for a, b in unseen if square(a) != square(b)]
        same = [(a, b) for a, b in inside if (zones[:, *a] == zones[:, *b]).all()]
        regions.merge([(regions.of[a], regions.of[b]) for a, b in same])
        waiting = [
            (y, x)
            for y, x in regions.of
            for to in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1))
            if 0 <= to[0] < height and 0 <= to[1] < width and square(to) != square((y, x))
        ]
        contacts = merge_square(regions, {*contacts, *inside}, waiting, limit, least)
        if side >= max(height, width):
            break
        side *= 2
    labels = np.zeros(valid.shape, np.uint32)
    for number, region in enumerate(sorted(regions.members), 1):
        labels[*np.transpose(regions.members[region])] = number
    return labels


def segments(pixels, valid, side, scale, min_size=1, weights=None):
    weights = weights or [1] * len(pixels)
    labels = merged(pixels, valid, pixels[np.flatnonzero(weights)], weights, side, limit=scale**2)
    if min_size > 1:
        labels = merged(pixels, valid, labels[None], weights, side, least=min_size)
    return labels


def filled(pixels, labels, weights=None):
    """Each segment with its first pixel nearest to the mean, in exact arithmetic."""
    result, weights = pixels.copy(), weights or itertools.repeat(1)
    for number in range(1, labels.max() + 1):
        own = pixels[:, labels == number]
        gaps = [0] * own.shape[1]
        for band, weight in zip(own.tolist(), weights, strict=False):
            values = [Fraction(value) * Fraction(weight) for value in band]
            mean = sum(values) / len(values)
            gaps = [gap + (value - mean) ** 2 for gap, value in zip(gaps, values, strict=True)]
        result[:, labels == number] = own[:, [gaps.index(min(gaps))]]
    return result
