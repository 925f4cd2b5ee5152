"""Lists of runs of pixels: those that a flood covers, those that wait, and those that change."""

import numpy as np

from bandmorph.operators.kernels.connected.flooding import DRY, LABEL, LAST_LEVEL
from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    at,
    get,
    lanes,
    lanes_less,
    least,
    lowest_bit,
    put,
)

# A pixel of a tile is named by one number: its first plane, row and column, in fields this wide.
POSITION_BITS = 24
LONGEST_RUN = 255  # so that a length is one byte
_OFFERED, _REACHED = range(2)  # the columns of `marks`


@helper
def _offer(marks: Ints, stack: Ints, depth: int, vector: int, bits: int) -> int:
    """Offer some lanes of a vector to the search, and return the new depth of its stack."""
    v = np.uint64(vector)
    bits &= ~marks[v, _REACHED]
    stack[np.uint64(depth)] = vector
    depth += (bits != 0) & (marks[v, _OFFERED] == 0)
    marks[v, _OFFERED] |= bits
    return depth


@helper
def _down(bits: int, step: int) -> int:
    """Lanes moved towards the first, with no copies of the sign."""
    return bits >> step & ~(-1 << 63 - step << 1)


@kernel
def reach_below_mask(
    image: Planes, mask: Planes, starts: Ints, diagonal: bool, marks: Ints, stack: Ints
) -> None:
    """Mark the pixels below the mask that such pixels connect to `starts`.

    `marks` comes as zeros, and has a row of words for each vector, with a bit for each lane.
    """
    width, depth = lanes(mask), 0
    row = mask.width // width
    for pixel in starts:
        depth = _offer(marks, stack, depth, pixel // width, 1 << pixel % width)
    while depth:
        depth -= 1
        v = stack[depth]
        up = down = lanes_less(at(image, 0, v * width), at(mask, 0, v * width))
        new, marks[v, _OFFERED] = marks[v, _OFFERED] & up & ~marks[v, _REACHED], 0
        if not new:
            continue
        for step in (1, 2, 4, 8, 16, 32):  # along the row, twice as far each time
            new |= (new << step & up) | (_down(new, step) & down)
            up, down = up & up << step, down & _down(down, step)
        marks[v, _REACHED] |= new
        wide = new | (new << 1 | _down(new, 1)) * diagonal
        for other in (v - row, v, v + row):
            if other != v:
                depth = _offer(marks, stack, depth, other, wide)
            if other == v or diagonal:
                depth = _offer(marks, stack, depth, other - 1, (new & 1) << width - 1)
                depth = _offer(marks, stack, depth, other + 1, _down(new, width - 1))


@kernel
def list_runs(
    mask: Planes, starts: Ints, marks: Ints, turn: Planes, pixels: Ints, lengths: Ints
) -> int:
    """List the marked pixels as runs, in which each of `starts` is alone, and count them.

    They and their neighbours become `DRY` in `turn`, of which no flood reads the rest. The spent
    offers in `marks` serve to mark `starts`.
    """
    width, count, open_end = lanes(mask), 0, -1
    for pixel in starts:
        marks[pixel // width, _OFFERED] |= 1 << pixel % width
        put(turn, 0, pixel, DRY)
    for v in range(len(marks)):
        reached, alone, first = marks[v, _REACHED], marks[v, _OFFERED], v * width
        if not reached:
            continue
        for row in (-mask.width, 0, mask.width):
            for x in range(-1, width + 1):
                put(turn, 0, first + row + x, DRY)
        here, left = at(mask, 0, first), at(mask, 0, first - 1)
        apart = lanes_less(here, left) | lanes_less(left, here) | alone | alone << 1
        begins = reached & (apart | ~(reached << 1))
        ends = _down(begins | ~reached, 1) | 1 << width - 1
        # A run goes on from the vector before, if its length has room.
        if open_end == first and begins & ~apart & 1 and lengths[count - 1] <= LONGEST_RUN - width:
            lengths[count - 1] += lowest_bit(ends) + 1
            begins &= ~1
        while begins:
            lane = lowest_bit(begins)
            begins &= begins - 1
            pixels[np.uint64(count)] = first + lane
            lengths[np.uint64(count)] = lowest_bit(ends >> lane) + 1
            count += 1
        open_end = first + width if _down(reached & ~alone, width - 1) else -1
    return count


@kernel
def list_settled(
    pixels: Ints, turn: Planes, queue: Ints, sets: Ints, sources: Ints, labels: Ints
) -> None:
    """For each flooded run, list a pixel of the level at which it settled, and its label."""
    for run in range(len(pixels)):
        now = get(turn, 0, pixels[run])
        sources[run], labels[run] = queue[np.uint64(sets[now, LAST_LEVEL])], sets[now, LABEL]


@kernel
def lower(canvas: Planes, pixels: Ints, sources: Ints, moves: Ints) -> None:
    """Copy to each pixel the code of its source, as many at a time as `moves` has columns."""
    to, origin = moves[0], moves[1]
    for start in range(0, len(pixels), len(to)):
        count = 0
        for i in range(start, min(start + len(to), len(pixels))):
            pixel, source = pixels[np.uint64(i)], sources[np.uint64(i)]
            to[np.uint64(count)], origin[np.uint64(count)] = pixel, source
            count += pixel != source
        for plane in range(canvas.count):
            for i in range(count):
                put(canvas, plane, to[i], get(canvas, plane, origin[i]))


@kernel
def keep_waiting(
    pixels: Ints, lengths: Ints, sources: Ints, labels: Ints, tile: tuple[int, int, int, int]
) -> np.int64:
    """Move to the front the runs of a tile that wait on a terminal, and count them.

    `tile` is its first pixel on the canvas, pitch, height and width. Pixels become positions in it.
    """
    (corner, pitch, height, width), count = tile, np.uint64(0)
    for i in range(len(pixels)):
        if labels[i] > 0:
            y = np.int64(np.uint64(pixels[i] - corner) // np.uint64(pitch))
            x = pixels[i] - corner - y * pitch
            pixels[count], lengths[count] = y << POSITION_BITS | x, lengths[i]
            sources[count], labels[count] = sources[i], labels[i]
            count += np.uint64(y < height and x < width)
    return np.int64(count)


@kernel
def settle(codes: Planes, runs: Ints, levels: Planes, owners: Ints, final: Planes) -> None:
    """List for each of `runs` the lesser of its level and the final code of its owner."""
    for i, run in enumerate(runs):
        least(at(codes, 0, i), at(levels, 0, run), at(final, 0, owners[run]))


@kernel
def scatter(out: Planes, pixels: Ints, lengths: Ints, codes: Planes, top: int, left: int) -> None:
    """Write `codes` to the runs of a tile, as far as they lie in `out`, its part from (top, left).

    Without `lengths`, each run is one pixel.
    """
    field = (1 << POSITION_BITS) - 1
    for i in range(len(pixels)):
        y, x = ((pixels[i] >> POSITION_BITS) & field) - top, (pixels[i] & field) - left
        length = np.int64(lengths[i]) if len(lengths) else 1
        if 0 <= y < out.height:
            row, first = at(out, y, 0), pixels[i] >> (2 * POSITION_BITS)
            for plane in range(codes.count):
                code = get(codes, plane, i)
                for column in range(max(x, 0), min(x + length, out.width)):
                    put(row, first + plane, column, code)
