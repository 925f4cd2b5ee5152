"""Reconstruction and area filters of one tile, and the seam that each leaves for the others."""

import numpy as np

from bandmorph.operators.connected import seams
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.footprints import as_footprint
from bandmorph.operators.kernels.codes.pointwise import POSITION_BITS, less, single
from bandmorph.operators.kernels.codes.sorting import sort_codes
from bandmorph.operators.kernels.connected import flooding, sweeps
from bandmorph.operators.kernels.connected.flooding import AREA, GAIN, LABEL, LEVEL, PARENT
from bandmorph.operators.kernels.support.planes import (
    VECTOR_BYTES,
    Planes,
    aligned_empty,
    mask_planes,
)
from bandmorph.operators.kernels.windows.extremum import window_extremum

# A corridor that fills the image takes less. Past this, waves are chasing each other along it,
# and one sorted flood is cheaper than more sweeps.
_MOST_VISITS_PER_PIXEL = 0.9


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
        self.planes = Planes(self.framed, mixed)
        sweeps.paste(self.planes, Planes(codes, mixed), mask_planes(valid), invert)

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
    """Floods `pixels` of `mask` from `terminals`, which are labelled from 1."""

    def __init__(
        self,
        mask: Canvas,
        pixels: np.ndarray,
        terminals: np.ndarray,
        connectivity: int,
        enough: int = seams.NEVER,
        weightless: np.ndarray | None = None,
    ) -> None:
        # A flood may cover its tile, and then sets the peak of memory: so `pixels` is reused.
        levels, count = mask.take(pixels), len(pixels)
        order, _ = sort_codes(~levels, mask.mixed)
        pixels[...] = pixels.take(order)
        self.pixels, self._levels = pixels, levels.take(order, axis=1)
        del levels, order
        turn = np.empty(mask.flat.shape[1], np.int32)
        turn[terminals] = count
        turn[self.pixels] = np.arange(count, dtype=np.int32)
        sets = np.empty((count + 1, 3), np.int32)  # the last row takes what is not flooded
        sets[:, LABEL], sets[:, AREA] = flooding.OPEN, weightless is not None
        sets[turn[terminals], LABEL] = np.arange(1, len(terminals) + 1)
        if weightless is not None:
            sets[turn[weightless], AREA] = 0
        joined = np.zeros((2, len(terminals) + 1), np.int64)
        joined[0] = np.arange(len(terminals) + 1)
        events = np.empty((len(terminals) + count * (weightless is not None), 4), np.int64)
        maps = Planes(turn[None, None]), Planes(np.zeros((1, 1, len(turn)), np.uint8))
        near = mask.steps(connectivity), flooding.representatives(connectivity)
        found = flooding.flood_pixels(self.pixels, *maps, *near, enough, sets, joined, events)
        self._events, self.labels = events[:found], sets[:count, LABEL]
        self.levels = np.empty_like(self._levels)
        for part in seams.slices(count):
            self.levels[:, part] = self._levels.take(sets[part, PARENT], axis=1)

    def seam(self, vertices: np.ndarray) -> seams.Seam:
        ends = np.concatenate([[seams.SOURCE_ID], vertices])[self._events[:, :LEVEL]]
        levels = self._levels.take(self._events[:, LEVEL], axis=1)
        return seams.Seam(ends, levels, self._events[:, GAIN].copy())

    def basins(
        self, canvas: Canvas, place: Place, vertices: np.ndarray, floors: np.ndarray
    ) -> seams.Basins:
        """The pixels that wait on a terminal. They take the flood's arrays, so it is spent."""
        (height, width), count = place.shape, 0
        for part in seams.slices(len(self.pixels)):
            rows, columns = canvas.position(self.pixels[part])
            waiting = np.flatnonzero((self.labels[part] > 0) & (rows < height) & (columns < width))
            kept = slice(count, count := count + len(waiting))
            self.pixels[kept] = ((rows << POSITION_BITS) | columns)[waiting]
            self.labels[kept] = self.labels[part][waiting] - 1
            self.levels[:, kept] = self.levels[:, part].take(waiting, axis=1)
        pixels, owners, levels = self.pixels[:count], self.labels[:count], self.levels[:, :count]
        if 2 * count < canvas.flat.shape[1]:  # or the few would keep the room of all
            pixels, levels = pixels.copy(), levels.copy()
        return seams.Basins(vertices, floors, pixels, owners.copy(), levels)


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
    seen, found = np.zeros(mask.flat.shape[1], bool), np.empty(mask.flat.shape[1], np.int64)
    canvases = single(image.flat, mask.mixed), single(mask.flat, mask.mixed)
    count = flooding.below_mask(*canvases, starts, mask.steps(connectivity), seen, found)
    return _Flood(mask, found[:count], starts, connectivity)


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
    graph = seams.SeamGraph(
        [flood.seam(vertices), seams.from_source(vertices, offered)], mixed, seams.NEVER
    )
    basins = seams.Basins(vertices, offered[:, :0], flood.pixels, flood.labels - 1, flood.levels)
    pixels, codes = seams.patch(basins, graph.solve(), mixed)
    old = image.take(pixels)
    image.flat[:, pixels] = np.where(less(old, codes, mixed), codes, old)


def reconstruct(image: Canvas, mask: Canvas, connectivity: int) -> None:
    """Clip `image` to `mask`, and dilate it under the mask until nothing changes."""
    canvases, diagonal = (image.planes, mask.planes), connectivity == 8
    sweeps.sweep_all(*canvases, diagonal, 4 if len(image.flat) == 1 else 2)
    news = np.full((image.framed.shape[1], image.pitch // image.lanes), sweeps.ALL_SIDES, np.uint8)
    spans = np.tile((0, news.shape[1]), (len(news), 1))
    budget = int(_MOST_VISITS_PER_PIXEL * image.framed[0].size)
    if not sweeps.sweep_news(*canvases, news, spans, diagonal, budget):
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
    seam = seams.merge([flood.seam(vertices), seams.from_source(vertices, floors)])
    return seam, flood.basins(mask, place, vertices, floors)


def open_by_area(
    image: Canvas, valid: np.ndarray | None, connectivity: int, area: int, place: Place, band: int
) -> tuple[seams.Seam, seams.Basins]:
    """Lower `image` to its area opening, but for the basins that reach other tiles."""
    terminals, vertices = _shared(image, place, band, valid)
    rows, columns = image.position(terminals)
    borrowed = terminals[(rows >= place.shape[0]) | (columns >= place.shape[1])]
    flood = _Flood(image, image.where(valid), terminals, connectivity, area, borrowed)
    image.flat[:, flood.pixels] = flood.levels
    graph = seams.SeamGraph([flood.seam(vertices)], image.mixed, area)
    seam = graph.reduce(lambda numbers: numbers >= 0)
    return seam, flood.basins(image, place, vertices, flood.levels[:, :0])
