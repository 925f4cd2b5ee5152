"""Draw a bounded sample of a scene, the same for every chunking and scheduler."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.statistics.sampling import find_neighbours, mark_draws
from bandmorph.operators.orders.sample import Sample
from bandmorph.pipeline.runtime.runners import Runner, scheduler_in_a_task
from bandmorph.pipeline.tiles.recipe import InputArray, Pixels

MOST_DRAWS = 2**18
#: Bounds on draws × window size, and on that × bands, which set the sample's memory.
MOST_PIXELS = 9 * MOST_DRAWS
MOST_VALUES = 2**24
MOST_NEIGHBOURS = 120
_STRIP_PIXELS = 2**22


class _Found(NamedTuple):
    positions: NDArray[np.int64]
    drawn: NDArray[np.bool_]
    pixels: NDArray
    usable: int


@dataclass(frozen=True)
class _Draw:
    """One pass over a scene of `shape` (*extra, y, x) that draws `share` of the positions."""

    shape: tuple[int, ...]
    share: float
    offsets: NDArray[np.int64]

    def from_block(
        self, pixels: NDArray, valid: NDArray | None, corner: tuple[int, ...]
    ) -> list[_Found]:
        found = []
        rows = max(1, _STRIP_PIXELS // max(1, pixels.shape[-1]))
        for index in np.ndindex(pixels.shape[:-3]):
            layer = [start + i for start, i in zip(corner[:-2], index, strict=True)]
            first = int(np.ravel_multi_index((*layer, 0, 0), self.shape))
            for top in range(0, pixels.shape[-2], rows):
                strip = pixels[index][:, top : top + rows]
                usable = _finite(strip)
                if valid is not None:
                    usable &= valid[index][top : top + rows]
                found.append(self._from_strip(strip, usable, first, corner[-2] + top, corner[-1]))
        return found

    def _from_strip(
        self, strip: NDArray, usable: NDArray, first: int, top: int, left: int
    ) -> _Found:
        marks = np.zeros(usable.shape, np.uint8)
        limit = np.uint64(min(int(self.share * 2**64), 2**64 - 1))
        mark_draws(first, self.shape[-2:], (top, left), limit, self.offsets, marks)
        places = np.flatnonzero((marks > 0) & usable)
        y, width = places // usable.shape[1], usable.shape[1]
        positions = places + y * (self.shape[-1] - width) + (first + top * self.shape[-1] + left)
        if strip[0].flags.c_contiguous:  # else `take` would copy each band
            pixels = np.empty((len(strip), len(places)), strip.dtype)
            for band, taken in zip(strip, pixels, strict=True):
                band.take(places, out=taken, mode="clip")
        else:
            pixels = strip[:, y, places - y * width]
        return _Found(positions, marks.take(places) == 2, pixels, int(np.count_nonzero(usable)))

    def from_scene(self, pixels: Pixels, valid: "Pixels | None") -> list[_Found]:
        if isinstance(pixels, np.ndarray):
            valid = None if valid is None else np.asarray(valid)
            return self.from_block(pixels, valid, (0,) * len(self.shape))
        import dask.array as da

        whole = pixels.rechunk({pixels.ndim - 3: -1})
        chunks = whole.chunks[:-3] + whole.chunks[-2:]
        masks = [] if valid is None else [da.asarray(valid).rechunk(chunks)[..., None, :, :]]
        starts = tuple(np.cumsum((0, *sizes)) for sizes in chunks)
        boxes = da.map_blocks(
            functools.partial(_boxed_draw, self, starts),
            whole,
            *masks,
            chunks=(1,) * pixels.ndim,
            meta=np.empty((0,) * pixels.ndim, object),
        )
        boxes = boxes.compute(scheduler=scheduler_in_a_task())
        return [found for box in boxes.flat for found in box]


def _boxed_draw(
    draw: _Draw,
    starts: tuple[NDArray, ...],
    pixels: NDArray,
    *masks: NDArray,
    block_id: tuple[int, ...] = (),
) -> NDArray:
    """A block's finds, as the one element of an array."""
    place = block_id[:-3] + block_id[-2:]
    corner = tuple(int(axis[i]) for axis, i in zip(starts, place, strict=True))
    box = np.empty((1,) * pixels.ndim, object)
    valid = masks[0][..., 0, :, :] if masks else None
    box[(0,) * pixels.ndim] = draw.from_block(pixels, valid, corner)
    return box


def _finite(pixels: NDArray) -> NDArray[np.bool_]:
    finite = np.ones(pixels.shape[1:], bool)
    if pixels.dtype.kind == "f":
        for band in pixels:
            finite &= np.isfinite(band)
    return finite


def draw_sample(
    pixels: Pixels, valid: "Pixels | None", footprint: NDArray[np.bool_] | None
) -> Sample:
    """Sample (*extra, band, y, x) pixels, with their neighbours in `footprint` if there is one.

    A small scene is taken whole. A scene is read once, or twice if most of it is invalid.
    """
    shape = tuple(map(int, pixels.shape[:-3] + pixels.shape[-2:]))
    offsets = _offsets(footprint)
    window = len(offsets) + 1
    wanted = min(MOST_DRAWS, min(MOST_PIXELS, MOST_VALUES // pixels.shape[-3]) // window)
    if valid is not None and valid.shape != shape:
        valid = np.broadcast_to(valid, shape)
    found = _Draw(shape, wanted / math.prod(shape), offsets).from_scene(pixels, valid)
    usable = sum(each.usable for each in found)
    if usable > 0 and math.prod(shape) > max(wanted, 4 * usable):
        found = _Draw(shape, wanted / usable, offsets).from_scene(pixels, valid)
    return _assemble(found, shape, offsets)


def drawing_memory(pixels: Pixels, sample: Sample, runner: Runner) -> int:
    """The most bytes that one process holds while it reads a scene for this sample."""
    found = sample.nbytes + 9 * sample.pixels.shape[1]
    if isinstance(pixels, np.ndarray):
        return found + 4 * _STRIP_PIXELS
    rows, columns = map(max, pixels.chunks[-2:])
    slices = math.prod(map(max, pixels.chunks[:-3]))
    chunk = slices * rows * columns * (pixels.shape[-3] * pixels.dtype.itemsize + 2)
    source = InputArray.of(pixels)[1].source
    reading = source.reading_bytes((rows, columns)) if source else 2 * chunk
    # A chunk waits while another task reads it again for its validity.
    tasks = min(runner.memory()[1], 2 * math.prod(map(len, pixels.chunks)))
    return found + tasks * (2 * chunk + reading)


def _offsets(footprint: NDArray[np.bool_] | None) -> NDArray[np.int64]:
    if footprint is None:
        return np.empty((0, 2), np.int64)
    offsets = np.argwhere(footprint) - np.array(footprint.shape) // 2
    offsets = offsets[offsets.any(axis=1)]
    kept = np.linspace(0, len(offsets) - 1, min(len(offsets), MOST_NEIGHBOURS)).round()
    return np.ascontiguousarray(offsets[kept.astype(int)], np.int64)


def _assemble(found: list[_Found], shape: tuple[int, ...], offsets: NDArray[np.int64]) -> Sample:
    positions, is_drawn, pixels = (
        np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]
        for parts in zip(*(each[:3] for each in found), strict=True)
    )
    found.clear()
    if (positions[1:] < positions[:-1]).any():
        sequence = np.argsort(positions, kind="stable")  # which merges the ascending runs
        positions, is_drawn = positions[sequence], is_drawn[sequence]
        pixels = pixels.take(sequence, axis=1)
        del sequence
    drawn = np.flatnonzero(is_drawn)
    neighbours = np.empty((len(drawn), len(offsets)), np.int32)
    find_neighbours(positions, drawn, shape[-2:], offsets, neighbours)
    return Sample(np.ascontiguousarray(pixels), drawn, neighbours)
