"""Reconstruction and area filters of one tile, and the seam that each leaves for the others."""

import numpy as np

from bandmorph.operators.connected import seams
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.footprints import as_footprint
from bandmorph.operators.kernels.codes.pointwise import less, single
from bandmorph.operators.kernels.codes.sorting import sort_codes
from bandmorph.operators.kernels.connected import basins, flooding, sweeps
from bandmorph.operators.kernels.connected.basins import LONGEST_RUN
from bandmorph.operators.kernels.connected.flooding import AREA, DRY, GAIN, LABEL, LEVEL, NEVER
from bandmorph.operators.kernels.support import tuning
from bandmorph.operators.kernels.support.planes import (
    VECTOR_BYTES,
    Planes,
    aligned_empty,
    mask_planes,
)
from bandmorph.operators.kernels.support.vectors import REGISTER_BYTES
from bandmorph.operators.kernels.windows.extremum import window_extremum

# A corridor that fills the image takes less. Past this, waves are chasing each other along it,
# and one sorted flood is cheaper than more sweeps.
_MOST_VISITS_PER_PIXEL = 0.9
_FEW_PLANES = 4
_MOVES_AT_ONCE = 1024  # of codes, plane by plane, from a list that stays in cache


class Canvas:
    """Codes in a frame of least codes, so that every pixel has all its neighbours."""

    def __init__(
        self, codes: np.ndarray, mixed: bool, valid: np.ndarray | None, invert: bool
    ) -> None:
        count, height, width = codes.shape
        self.mixed, self.invert = mixed, invert
        self.lanes = lanes = VECTOR_BYTES // codes.itemsize
        self.pitch = ((-(-width // lanes) + 2) | 1) * lanes
        self.flat = aligned_empty((count, ((height + 2) | 1) * self.pitch), codes.dtype)
        self.framed = self.flat.reshape(count, -1, self.pitch)[:, : height + 2]
        self.inside = self.framed[:, 1:-1, lanes : lanes + width]
        if codes.strides[2] != codes.itemsize:
            codes = np.ascontiguousarray(codes)
        planes = count, self.flat.shape[1], codes.strides[0] // codes.itemsize
        firsts = Planes(self.framed[:1], mixed), Planes(codes[:1], mixed)
        sweeps.paste(*firsts, mask_planes(valid), invert, planes)

    def steps(self, connectivity: int) -> np.ndarray:
        return flooding.NEIGHBOURS[:connectivity] @ (self.pitch, 1)

    def pixels(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows + 1) * self.pitch + columns + self.lanes

    def where(self, chosen: np.ndarray | None) -> np.ndarray:
        """The pixels at which a (y, x) array is true; for None, all."""
        framed = np.zeros(self.framed.shape[1:], bool)
        framed[1:-1, self.lanes :][:, : self.inside.shape[2]] = True if chosen is None else chosen
        return np.flatnonzero(framed)

    def position(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifted = pixels - (self.pitch + self.lanes)
        rows = shifted // self.pitch
        return rows, shifted - rows * self.pitch

    def take(self, pixels: np.ndarray) -> np.ndarray:
        return self.flat.take(pixels, axis=1)

    def result(self) -> np.ndarray:
        """The codes in their own order again. The canvas is spent."""
        if self.invert:
            np.invert(self.flat, out=self.flat)
        return self.inside


class _Flood:
    """Floods the runs of `mask` that start at `pixels` from `terminals`, which are labelled from 1.

    `order` sorts the runs, and is used up. Each run gets a label, and in `sources` a pixel of the
    level at which it settles. Of terminals that the flood joins, one is among the `leaders`.
    """

    def __init__(
        self,
        mask: Canvas,
        pixels: np.ndarray,
        lengths: np.ndarray,
        order: np.ndarray,
        turn: Planes,
        terminals: np.ndarray,
        connectivity: int,
        enough: int = NEVER,
        weightless: np.ndarray | None = None,
    ) -> None:
        self._mask, self.pixels, self.lengths, count = mask, pixels, lengths, len(pixels)
        queue = np.empty(count, np.int64)
        sets = np.empty((count + 1, 4), np.int32)  # the last row takes what is not flooded
        flooding.take_turns(order, pixels, lengths, turn, queue, sets)
        turns = turn.array[0, 0]
        sets[np.minimum(turns[terminals], count), LABEL] = np.arange(1, len(terminals) + 1)
        if weightless is not None:
            sets[turns[weightless], AREA] = 0
        joined = np.zeros((2, len(terminals) + 1), np.int64)
        joined[0] = np.arange(len(terminals) + 1)
        events = np.empty((len(terminals) + count * (enough < NEVER), 4), np.int64)
        near = mask.steps(connectivity), flooding.representatives(connectivity)
        beside = np.empty(2 * LONGEST_RUN + 7, np.int64)
        rows = Planes(sets.view(np.uint32)[None])
        found = flooding.flood_runs(queue, turn, *near, enough, sets, rows, joined, events, beside)
        self.events, self._queue = events[:found], queue
        self.leaders = np.flatnonzero(joined[0, 1:] == np.arange(1, len(terminals) + 1))
        self.sources, self.labels = order, np.empty(count, np.int32)
        basins.list_settled(pixels, turn, queue, sets, self.sources, self.labels)

    def seam(self, events: np.ndarray, vertices: np.ndarray) -> seams.Seam:
        ends = np.concatenate([[seams.SOURCE_ID], vertices])[events[:, :LEVEL]]
        levels = self._mask.take(self._queue[events[:, LEVEL]])
        return seams.Seam(ends, levels, events[:, GAIN].copy())

    def basins(self, place: Place, vertices: np.ndarray, floors: np.ndarray) -> seams.Basins:
        """The runs that wait on a terminal. They take the flood's arrays, so it is spent."""
        del self._queue
        mask, lists = self._mask, (self.pixels, self.lengths, self.sources, self.labels)
        count = basins.keep_waiting(*lists, (mask.pitch + mask.lanes, mask.pitch, *place.shape))
        pixels, lengths, sources, labels = (each[:count] for each in lists)
        levels = mask.take(sources)
        return seams.Basins(vertices, floors, pixels.copy(), labels - 1, levels, lengths.copy())


def _shared(
    canvas: Canvas, place: Place, band: int, valid: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The valid pixels that other tiles hold too: on the canvas, and as vertices."""
    height, width = canvas.inside.shape[1:]
    rows = np.array([0] * (place.top > 0) + [height - 1] * (height > place.shape[0]), int)
    columns = np.array([0] * (place.left > 0) + [width - 1] * (width > place.shape[1]), int)
    others = np.delete(np.arange(height), rows)
    y = np.concatenate([rows.repeat(width), others.repeat(len(columns))])
    x = np.concatenate([np.tile(np.arange(width), len(rows)), np.tile(columns, len(others))])
    if valid is not None:
        y, x = y[valid[y, x]], x[valid[y, x]]
    return canvas.pixels(y, x), place.numbers(y, x, band)


def _flood_below_mask(image: Canvas, mask: Canvas, starts: np.ndarray, connectivity: int) -> _Flood:
    """Flood the pixels below the mask: only they can rise or pass on more than they have."""
    size = mask.flat.shape[1]
    marks = np.zeros((size // mask.lanes, 2), np.int64)
    stack = np.empty(len(marks), np.int64)
    low, high = (Planes(each.framed, each.mixed, unroll=False) for each in (image, mask))
    basins.reach_below_mask(low, high, starts, connectivity == 8, marks, stack)
    found, lengths = np.empty(size, np.int64), np.empty(size, np.uint8)
    turn = Planes(np.empty((1, 1, size), np.uint32))
    count = basins.list_runs(high, starts, marks, turn, found, lengths)
    order, _ = sort_codes(mask.take(found[:count]), mask.mixed)
    return _Flood(mask, found[:count], lengths[:count], order, turn, starts, connectivity)


def _finish_by_flood(image: Canvas, mask: Canvas, connectivity: int) -> None:
    """End a reconstruction in O(n log n), from the pixels that can rise at once."""
    mixed = mask.mixed
    offers = np.empty_like(image.inside)
    unit = as_footprint(3 if connectivity == 8 else "cross:1")
    window_extremum(offers, image.inside, mixed, None, unit, high=True)
    rising = less(image.inside, offers, mixed) & less(image.inside, mask.inside, mixed)
    front = image.where(rising)
    offered, ceiling = offers[:, *image.position(front)], mask.take(front)
    offered = np.where(less(offered, ceiling, mixed), offered, ceiling)
    flood, vertices = _flood_below_mask(image, mask, front, connectivity), np.arange(len(front))
    parts = [flood.seam(flood.events, vertices), seams.from_source(vertices, offered)]
    owned = flood.pixels, flood.labels - 1, mask.take(flood.sources), flood.lengths
    del flood, offers  # the flood may cover the image, and then sets the peak of memory
    values = seams.SeamGraph(parts, mixed, NEVER).solve()
    starts, codes, lengths = seams.patch(
        seams.Basins(vertices, offered[:, :0], *owned), values, mixed
    )
    del owned
    pixels = (starts + lengths - np.cumsum(lengths, dtype=np.int64)).repeat(lengths)
    pixels += np.arange(len(pixels))
    codes = codes.repeat(lengths, axis=1)
    old = image.take(pixels)
    image.flat[:, pixels] = np.where(less(old, codes, mixed), codes, old)


def reconstruct(image: Canvas, mask: Canvas, connectivity: int) -> None:
    """Clip `image` to `mask`, and dilate it under the mask until nothing changes."""
    count, diagonal = len(image.flat), connectivity == 8
    # A comparison of many planes is dear: it pays to make few blindly, and on short vectors.
    is_dear = count > _FEW_PLANES and not tuning.small_work()  # one general kernel serves all
    lanes = REGISTER_BYTES // image.flat.itemsize if is_dear else image.lanes
    seed, ceiling = (Planes(each.framed, each.mixed, lanes=lanes) for each in (image, mask))
    blind, sideways = (4, 2) if count == 1 else (2, 1)
    sweeps.sweep_all(seed, ceiling, diagonal, blind, sideways, image.lanes)
    news = np.full(
        (image.framed.shape[1], image.pitch // lanes), sweeps.AFTER_UPWARD_SWEEP, np.uint8
    )
    spans = np.tile((0, news.shape[1]), (len(news), 1))
    budget = int(_MOST_VISITS_PER_PIXEL * image.framed[0].size * image.lanes / lanes)
    if not sweeps.sweep_news(seed, ceiling, news, spans, diagonal, budget):
        _finish_by_flood(image, mask, connectivity)


def reconstruction_seam(
    image: Canvas,
    mask: Canvas,
    valid: np.ndarray | None,
    connectivity: int,
    place: Place,
    band: int,
) -> tuple[seams.Seam, seams.Basins]:
    """What a tile that was reconstructed alone offers the others, and awaits from them."""
    terminals, vertices = _shared(mask, place, band, valid)
    flood, floors = _flood_below_mask(image, mask, terminals, connectivity), image.take(terminals)
    # Terminals that the flood joined have one floor, below their edges, so one can state it.
    stated = seams.from_source(vertices[flood.leaders], floors.take(flood.leaders, axis=1))
    seam = seams.merge([flood.seam(flood.events, vertices), stated])
    return seam, flood.basins(place, vertices, floors)


def open_by_area(
    image: Canvas, valid: np.ndarray | None, connectivity: int, area: int, place: Place, band: int
) -> tuple[seams.Seam, seams.Basins]:
    """Lower `image` to its area opening, but for the basins that reach other tiles."""
    terminals, vertices = _shared(image, place, band, valid)
    rows, columns = image.position(terminals)
    borrowed = terminals[(rows >= place.shape[0]) | (columns >= place.shape[1])]
    pixels = image.where(valid)
    codes = image.inside.reshape(len(image.flat), -1) if valid is None else image.take(pixels)
    order, first = sort_codes(codes, image.mixed)
    del codes
    lengths = np.ones(len(pixels), np.uint8)
    turn = Planes(np.full((1, 1, image.flat.shape[1]), DRY, np.uint32))
    flood = _Flood(image, pixels, lengths, order, turn, terminals, connectivity, area, borrowed)
    # Equal levels get one number, so that what a vertex gains at them is one event.
    events, tops = flood.events, np.flatnonzero(first[::-1])
    events[:, LEVEL] = tops[np.searchsorted(tops, events[:, LEVEL])]
    _, kept = flooding.replay(events, np.arange(len(vertices) + 1) > 0, area)
    seam, moves = flood.seam(kept, vertices), np.empty((2, _MOVES_AT_ONCE), np.int64)
    del turn, first, tops
    basins.lower(single(image.flat, False), pixels, flood.sources, moves)
    return seam, flood.basins(place, vertices, seam.levels[:, :0])
