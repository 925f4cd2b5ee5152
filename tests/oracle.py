"""The operators from their definitions, on Python integers. Slow, and sharing nothing with the
package. An image is a dict from the (y, x) of each valid pixel to its code."""

import heapq
import math
from fractions import Fraction

import numpy as np

FOUR = [(0, 1), (1, 0), (0, -1), (-1, 0)]
NEIGHBOURS = {4: FOUR, 8: [*FOUR, (1, 1), (1, -1), (-1, 1), (-1, -1)]}


def sortable_bits(bits, dtype):
    """The bits of one value as text, mapped so that the text sorts as the values do."""
    if dtype.kind == "b":
        return str(bits)
    text = format(bits, f"0{8 * dtype.itemsize}b")
    flip = str.maketrans("01", "10")
    if dtype.kind == "u":
        return text
    if dtype.kind == "f" and text[0] == "1":
        return text.translate(flip)
    return text[0].translate(flip) + text[1:]


def code(bits, dtype, order):
    bands = [sortable_bits(value, dtype) for value in bits]
    parts = bands if order == "lexicographic" else map("".join, zip(*bands, strict=True))
    return int("".join(parts), 2)


def raw(pixels):
    return np.ascontiguousarray(pixels).view(f"u{pixels.itemsize}")


def codes(pixels, valid, order="bitmix"):
    rows = raw(pixels).transpose(1, 2, 0).tolist()
    return {(y, x): code(rows[y][x], pixels.dtype, order) for y, x in np.argwhere(valid).tolist()}


def validity(pixels, nodata=None, invalid="any"):
    missing = pixels != pixels
    if nodata is not None:
        missing |= pixels == nodata
    return ~missing if invalid == "each" else ~getattr(missing, invalid)(axis=0)


def apply(function, images, valids, order="bitmix"):
    """`function` of the images' codes, as pixels. The first image gives the invalid ones."""
    if order == "marginal":
        valids = [np.broadcast_to(valid, images[0].shape) for valid in valids]
        bands = [
            apply(function, [image[b : b + 1] for image in images], [valid[b] for valid in valids])
            for b in range(len(images[0]))
        ]
        return np.concatenate(bands)
    coded = [codes(image, valid, order) for image, valid in zip(images, valids, strict=True)]
    where = {value: (n, place) for n, image in enumerate(coded) for place, value in image.items()}
    bits, result = [raw(image) for image in images], raw(images[0]).copy()
    for (y, x), value in function(*coded).items():
        n, (row, column) = where[value]
        result[:, y, x] = bits[n][:, row, column]
    return result.view(images[0].dtype)


def offsets(footprint):
    footprint = np.ones((footprint, footprint)) if isinstance(footprint, int) else footprint
    height, width = footprint.shape
    return [(y - height // 2, x - width // 2) for y, x in np.argwhere(footprint).tolist()]


def window_filter(image, steps, pick, fallback):
    result = {}
    for y, x in image:
        seen = [image[y + dy, x + dx] for dy, dx in steps if (y + dy, x + dx) in image]
        result[y, x] = pick(seen) if seen else fallback[y, x]
    return result


def erosion(image, footprint, fallback=None):
    return window_filter(image, offsets(footprint), min, fallback or image)


def dilation(image, footprint, fallback=None):
    reflected = [(-dy, -dx) for dy, dx in offsets(footprint)]
    return window_filter(image, reflected, max, fallback or image)


def opening(image, footprint):
    return dilation(erosion(image, footprint), footprint, image)


def closing(image, footprint):
    return erosion(dilation(image, footprint), footprint, image)


def rank(image, footprint, quantile):
    def pick(seen):
        return sorted(seen)[math.floor(Fraction(str(quantile)) * (len(seen) - 1))]

    return window_filter(image, offsets(footprint), pick, image)


def median(image, footprint):
    return rank(image, footprint, 0.5)


def negated(image):
    return {place: -value for place, value in image.items()}


def reconstruction(seed, mask, method="dilation", connectivity=8):
    """Each pixel gets the best, over all paths from a seed, of the least value on the path."""
    if method == "erosion":
        return negated(reconstruction(negated(seed), negated(mask), "dilation", connectivity))
    heap = [(-min(value, mask[place]), place) for place, value in seed.items() if place in mask]
    heapq.heapify(heap)
    reached = {}
    while heap:
        value, (y, x) = heapq.heappop(heap)
        if (y, x) not in reached:
            reached[y, x] = -value
            for dy, dx in NEIGHBOURS[connectivity]:
                if (near := (y + dy, x + dx)) in mask and near not in reached:
                    heapq.heappush(heap, (max(value, -mask[near]), near))
    return mask | reached


def opening_by_reconstruction(image, footprint, connectivity=8):
    return reconstruction(erosion(image, footprint), image, "dilation", connectivity)


def closing_by_reconstruction(image, footprint, connectivity=8):
    return reconstruction(dilation(image, footprint), image, "erosion", connectivity)


def asf(image, sizes, connectivity=8):
    for size in sizes:
        image = closing_by_reconstruction(image, size, connectivity)
        image = opening_by_reconstruction(image, size, connectivity)
    return image


def leveling(image, marker, connectivity=8):
    steps, now = (
        [(0, 0), *NEIGHBOURS[connectivity]],
        {p: marker.get(p, v) for p, v in image.items()},
    )
    while True:
        low, high = (window_filter(now, steps, pick, now) for pick in (min, max))
        new = {place: max(min(value, high[place]), low[place]) for place, value in image.items()}
        if new == now:
            return now
        now = new


def area_opening(image, area, connectivity=8):
    """Grow a region from each pixel, highest neighbour first, until it is large enough."""
    result = {}
    for start, lowest in image.items():
        heap, seen, size = [(-lowest, start)], {start}, 0
        while heap and size < area:
            value, (y, x) = heapq.heappop(heap)
            lowest, size = min(lowest, -value), size + 1
            for dy, dx in NEIGHBOURS[connectivity]:
                if (near := (y + dy, x + dx)) in image and near not in seen:
                    seen.add(near)
                    heapq.heappush(heap, (-image[near], near))
        result[start] = lowest
    return result


def area_closing(image, area, connectivity=8):
    return negated(area_opening(negated(image), area, connectivity))


def asf_of_a_scene(pixels, valid, sizes):
    """`asf` at a speed that suits real scenes: Python integers rank the spectra, and SciPy and
    scikit-image, which are exact on numbers as small as ranks, filter them."""
    from scipy import ndimage
    from skimage import morphology

    assert pixels.dtype.kind == "u"
    spectra, bands = pixels[:, valid], len(pixels)
    # A value's bits, spread so that those of the other bands fit between them.
    spread = [
        int(("0" * (bands - 1)).join(f"{value:b}"), 2) for value in range(int(spectra.max()) + 1)
    ]
    numbers = sum(np.array(spread, object)[band] << bands - 1 - n for n, band in enumerate(spectra))
    holder = {number: position for position, number in enumerate(numbers)}
    rank_of = {number: rank for rank, number in enumerate(sorted(holder))}
    ascending = np.array([holder[number] for number in rank_of])
    ranks, far = np.zeros(valid.shape), float(len(rank_of))
    ranks[valid] = [rank_of[number] for number in numbers]
    for size in sizes:
        for sign in (-1, 1):
            eroded = ndimage.minimum_filter(
                np.where(valid, sign * ranks, far), size, mode="nearest"
            )
            seed, mask = (np.where(valid, image, -far) for image in (eroded, sign * ranks))
            ranks = sign * morphology.reconstruction(seed, mask)
    result = pixels.copy()
    result[:, valid] = spectra[:, ascending[ranks[valid].astype(int)]]
    return result
