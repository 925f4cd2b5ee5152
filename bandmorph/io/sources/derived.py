"""Sources made of other sources."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from rasterio.transform import Affine

from bandmorph._stored_names import stored_as
from bandmorph.io.metadata.bands import Nodata
from bandmorph.io.sources.base import Index, Shape, Source, length, shifted

# The most that a resampled read holds of its finer source at once.
_STRIP_BYTES = 32 * 2**20


class DerivedSource(Source):
    """A source like its first part, but for what a subclass changes."""

    def __init__(self, *parts: Source) -> None:
        self.parts = parts
        self.shape = (*parts[0].extra_shape, parts[0].band_count, *parts[0].shape[-2:])
        self.dtype, self.block_shape = parts[0].dtype, parts[0].block_shape

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        self.parts[0].fill(out, index, rows, cols)

    def settings(self) -> tuple[object, ...]:
        return ()


@stored_as("Stack")
class Stack(DerivedSource):
    """The bands of several sources, one after another."""

    def __init__(self, parts: Sequence[Source]) -> None:
        super().__init__(*parts)
        self.shape = (*self.extra_shape, sum(p.band_count for p in parts), *self.shape[-2:])
        native = [part for part in parts if not isinstance(part, Resampled)]
        shapes = [part.block_shape for part in native or parts]
        self.block_shape = max(shapes, key=shapes.count)

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        first = 0
        for part in self.parts:
            part.fill(out[first : first + part.band_count], index, rows, cols)
            first += part.band_count


@stored_as("Described")
class Described(DerivedSource):
    """A source whose meaning also rests on metadata files and reading options."""

    def __init__(self, part: Source, documents: Sequence[str], meaning: object) -> None:
        super().__init__(part)
        self.documents, self.meaning = tuple(documents), meaning

    def settings(self) -> tuple[object, ...]:
        return (self.meaning,)

    @property
    def locations(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*super().locations, *self.documents)))

    @property
    def watched(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*super().watched, *self.documents)))


@stored_as("Plane")
class Plane(DerivedSource):
    """A source of one band, without the band dimension."""

    def __init__(self, part: Source) -> None:
        super().__init__(part)
        self.shape = (*part.extra_shape, *part.shape[-2:])

    @property
    def band_count(self) -> int:
        return 1

    @property
    def extra_shape(self) -> tuple[int, ...]:
        return self.shape[:-2]

    def read(self, index: Index, rows: slice, cols: slice) -> np.ndarray:
        return super().read(index[: len(self.extra_shape)], rows, cols)[0]


@stored_as("Repeated")
class Repeated(DerivedSource):
    """A source that has only some `axes` of the extra dimensions, the same along the others.

    An axis of None is one of its own, with a single slice.
    """

    def __init__(
        self, part: Source, axes: Sequence[int | None], extra_shape: Sequence[int]
    ) -> None:
        super().__init__(part)
        self.axes, self.shape = tuple(axes), (*extra_shape, *self.shape[-3:])

    def settings(self) -> tuple[object, ...]:
        return self.axes

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        own = tuple(0 if axis is None else index[axis] for axis in self.axes)
        self.parts[0].fill(out, own, rows, cols)


@stored_as("AllNonZero")
class AllNonZero(DerivedSource):
    """One boolean band, True where every band of every part is non-zero."""

    def __init__(self, parts: Sequence[Source]) -> None:
        super().__init__(*parts)
        self.shape, self.dtype = (*self.extra_shape, 1, *self.shape[-2:]), np.dtype(bool)

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        out[...] = True
        for part in self.parts:
            for band in part.read(index, rows, cols):
                np.logical_and(out[0], band, out=out[0])

    def reading_bytes(self, window: Shape) -> int:
        return max(2 * p.window_bytes(window) + p.reading_bytes(window) for p in self.parts)


def all_valid(mask: Source | None, other: Source) -> Source:
    """Both masks as one. Where one lacks the last of the extra dimensions, it holds along them."""
    if mask is None:
        return other
    extra = max(mask.extra_shape, other.extra_shape, key=len)
    return AllNonZero(
        [Repeated(each, range(len(each.extra_shape)), extra) for each in (mask, other)]
    )


@stored_as("_Flagged")
class Tested(DerivedSource):
    """Booleans: what a test, whose `repr` must tell it from all others, says of each value."""

    def __init__(self, part: Source, test: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(part)
        self.test, self.dtype = test, np.dtype(bool)

    def settings(self) -> tuple[object, ...]:
        return (self.test,)

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        out[...] = self.test(self.parts[0].read(index, rows, cols))

    def reading_bytes(self, window: Shape) -> int:
        return 3 * self.parts[0].window_bytes(window) + super().reading_bytes(window)


@stored_as("Everywhere")
class Everywhere(DerivedSource):
    """One boolean band that is True wherever a source has pixels."""

    def __init__(self, part: Source) -> None:
        super().__init__(part)
        self.shape, self.dtype = (1, *self.shape[-2:]), np.dtype(bool)

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        out[...] = True


@stored_as("Crop")
class Crop(DerivedSource):
    def __init__(self, part: Source, rows: slice, cols: slice) -> None:
        super().__init__(part)
        self.corner = (rows.start, cols.start)
        self.shape = (*self.shape[:-2], length(rows), length(cols))
        height, width = part.block_shape
        self.block_shape = (min(height, length(rows)), min(width, length(cols)))

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        self.parts[0].fill(out, index, shifted(rows, self.corner[0]), shifted(cols, self.corner[1]))

    def settings(self) -> tuple[object, ...]:
        return self.corner


def nearest(span: slice, start: float, step: float) -> np.ndarray:
    """The old pixel under the centre of each new pixel of an axis."""
    # A centre on an edge between old pixels takes the later one, whatever the rounding.
    places = start + step * (np.arange(span.start, span.stop) + 0.5)
    return np.floor(places + 1e-6).astype(np.intp)


@stored_as("Resampled")
class Resampled(DerivedSource):
    """A source on another grid, by nearest neighbour. Beyond its edge lies `outside`."""

    def __init__(
        self, part: Source, to_old: Affine, shape: tuple[int, int], outside: Sequence[float]
    ) -> None:
        super().__init__(part)
        self.shape = (*self.shape[:-2], *shape)
        self.down, self.across = (to_old.f, to_old.e), (to_old.c, to_old.a)
        self.outside = tuple(outside)
        height, width = part.block_shape
        # Enlarged blocks would make for huge tiles, so only strips grow, and only in width.
        striped = width == part.shape[-1] and height < width
        self.block_shape = (
            min(shape[0], max(1, round(height / max(1, abs(to_old.e))))),
            shape[1] if striped else min(shape[1], max(1, round(width / max(1, abs(to_old.a))))),
        )

    def settings(self) -> tuple[object, ...]:
        return self.down, self.across, self.outside

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        part = self.parts[0]
        old_rows, old_cols = nearest(rows, *self.down), nearest(cols, *self.across)
        inner_rows = _inside(old_rows, part.shape[-2])
        inner_cols = _inside(old_cols, part.shape[-1])
        inner = out[:, inner_rows, inner_cols]
        if inner.shape != out.shape:
            out[...] = np.array(self.outside, self.dtype)[:, None, None]
        if not inner.size:
            return
        old_rows, old_cols = old_rows[inner_rows], old_cols[inner_cols]
        height = self._strip_height(length(_span(old_cols)))
        for top in range(0, old_rows.size, height):
            strip = old_rows[top : top + height]
            pixels = part.read(index, _span(strip), _span(old_cols))
            # Columns first: repeating whole rows afterwards is a plain copy.
            pixels = pixels.take(old_cols - old_cols.min(), axis=2)
            inner[:, top : top + height] = pixels.take(strip - strip.min(), axis=1)

    def _strip_height(self, old_width: int) -> int:
        return max(1, int(_STRIP_BYTES / self.window_bytes((1, old_width)) / abs(self.down[1])))

    def reading_bytes(self, window: Shape) -> int:
        part = self.parts[0]
        width = min(part.shape[-1], math.ceil(window[1] * abs(self.across[1])) + 1)
        rows = min(window[0], self._strip_height(width))
        old = min(part.shape[-2], math.ceil(rows * abs(self.down[1])) + 1), width
        taken = self.window_bytes((old[0] + rows, window[1]))
        return part.window_bytes(old) + part.reading_bytes(old) + taken


def _inside(places: np.ndarray, size: int) -> slice:
    inside = np.flatnonzero((places >= 0) & (places < size))
    return slice(inside[0], inside[-1] + 1) if inside.size else slice(0, 0)


def _span(places: np.ndarray) -> slice:
    return slice(int(places.min()), int(places.max()) + 1)


@stored_as("Lowered")
class Lowered(DerivedSource):
    """Integer bands, each less a constant. Nodata stays, and no other pixel becomes it."""

    def __init__(self, part: Source, amounts: Sequence[int], nodata: Sequence[Nodata]) -> None:
        super().__init__(part)
        self.amounts, self.nodata = tuple(amounts), tuple(nodata)

    def settings(self) -> tuple[object, ...]:
        return self.amounts, self.nodata

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        self.parts[0].fill(out, index, rows, cols)
        for band, amount, nodata in zip(out, self.amounts, self.nodata, strict=True):
            if not amount:
                continue
            missing = None if nodata is None else band == nodata
            np.maximum(band, np.iinfo(self.dtype).min + amount, out=band)
            band -= amount
            if missing is not None:
                band += band == nodata
                band[missing] = nodata
