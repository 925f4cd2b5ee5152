"""Sources, which read any window of a raster, and the Dask arrays made from them."""

import math
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xxhash

from bandmorph._stored_names import stored_name
from bandmorph.io.storage import files

Index = tuple[int, ...]
Shape = tuple[int, int]

# Past this many files, looking at each would hold up opening.
_MOST_FILES_IN_A_NAME = 20_000


def digest(value: object) -> str:
    return xxhash.xxh3_128_hexdigest(repr(value).encode())


class Source(ABC):
    """Reads windows of one raster. Small, picklable, and safe to share between threads."""

    shape: tuple[int, ...]  # (*extra, band, y, x)
    dtype: np.dtype
    block_shape: tuple[int, int]
    parts: Sequence["Source"] = ()  # The sources that this one reads from.

    def read(self, index: Index, rows: slice, cols: slice) -> np.ndarray:
        """All bands of a window, at `index` along the extra dimensions, as a new array."""
        rows, cols = _within(rows, self.shape[-2]), _within(cols, self.shape[-1])
        out = np.empty((self.band_count, length(rows), length(cols)), self.dtype)
        if out.size:
            self.fill(out, tuple(index), rows, cols)
        return out

    @abstractmethod
    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        """Read into `out` a window that lies inside the raster and is not empty."""

    @abstractmethod
    def settings(self) -> tuple[object, ...]:
        """What decides the pixels, apart from the parts and the contents of files."""

    def reading_bytes(self, window: Shape) -> int:
        """The most memory that filling a window of this shape takes, besides its pixels."""
        return max((part.reading_bytes(window) for part in self.parts), default=0)

    def window_bytes(self, window: Shape) -> int:
        return self.band_count * self.dtype.itemsize * math.prod(window)

    @property
    def band_count(self) -> int:
        return self.shape[-3]

    @property
    def extra_shape(self) -> tuple[int, ...]:
        return self.shape[:-3]

    @property
    def locations(self) -> tuple[str, ...]:
        """Every file and store that is read. These may hold credentials."""
        return tuple(dict.fromkeys(name for part in self.parts for name in part.locations))

    @property
    def watched(self) -> tuple[str, ...]:
        """The files and folders whose contents decide the pixels."""
        return tuple(dict.fromkeys(name for part in self.parts for name in part.watched))

    @property
    def file_count(self) -> int:
        """About how many files `fingerprint` looks at."""
        return sum(part.file_count for part in self.parts)

    @property
    def paths(self) -> tuple[str, ...]:
        """Every file and store that is read, without credentials."""
        return tuple(map(files.shown, self.locations))

    def recipe(self) -> tuple[object, ...]:
        parts = [part.recipe() for part in self.parts]
        return stored_name(type(self)), self.shape, self.dtype.str, self.settings(), parts

    def fingerprint(self) -> str:
        """A digest that changes when an input file or a reading option does. Reads no pixel."""
        stamps = []
        for location in self.watched:
            with files.accessing(location):
                stamps.append(files.stamps_under(location))
        return digest((self.recipe(), stamps))

    def __dask_tokenize__(self) -> tuple[object, ...]:
        return self.recipe(), digest(self.locations)

    def __repr__(self) -> str:
        return f"<Source {self.shape} {self.dtype} from {', '.join(self.paths[:3])}>"


def length(span: slice) -> int:
    return span.stop - span.start


def shifted(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def overlap(first: slice, second: slice) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def _within(span: slice, size: int) -> slice:
    start, stop, step = span.indices(size)
    if step != 1:
        raise ValueError("A source reads whole windows, without a step.")
    return slice(start, max(start, stop))


_readers: "weakref.WeakValueDictionary[str, _ChunkReader]" = weakref.WeakValueDictionary()


class _ChunkReader:
    """The task of a lazy array. The graph holds it, which keeps it in the registry."""

    def __init__(self, source: Source, chunks: tuple[int, int], name: str) -> None:
        self.source, self.chunks, self.name = source, chunks, name

    def __call__(self, block_id: Index = ()) -> np.ndarray:
        extra = len(self.source.extra_shape)
        rows, cols = (
            slice(at * size, (at + 1) * size)
            for at, size in zip(block_id[-2:], self.chunks, strict=True)
        )
        return self.source.read(block_id[:extra], rows, cols)[(None,) * extra]

    def __dask_tokenize__(self) -> str:
        return self.name


def lazy(source: Source, chunks: tuple[int, int]) -> da.Array:
    """A Dask array of `source`, with all bands in each chunk of `chunks` rows and columns."""
    cheap = source.file_count <= _MOST_FILES_IN_A_NAME
    state = source.fingerprint() if cheap else uuid.uuid4().hex
    name = f"read-{digest((state, source.locations, chunks))}"
    reader = _readers.setdefault(name, _ChunkReader(source, chunks, name))
    sizes = [1] * len(source.extra_shape) + [-1] * (len(source.shape) - len(source.extra_shape) - 2)
    array = da.map_blocks(
        reader,
        name=name,
        chunks=da.core.normalize_chunks((*sizes, *chunks), source.shape),
        dtype=source.dtype,
        meta=np.empty((0,) * len(source.shape), source.dtype),
    )
    _readers[array.name] = reader  # Some versions of Dask add to the name.
    return array


def source_named(name: str) -> Source | None:
    """The source of the Dask array of this name, if `read` made it."""
    reader = _readers.get(name)
    return None if reader is None else reader.source


def source_of(array: object) -> Source | None:
    """The source of a Dask array that `read` made. None for any other, even a slice of one."""
    return source_named(array.name) if isinstance(array, da.Array) else None
