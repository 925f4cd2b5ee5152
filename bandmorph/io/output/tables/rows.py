"""A table on its way to a file, in batches of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    import pyarrow as pa
    from rasterio.crs import CRS

_CELLS_AT_ONCE = 2**17  # They may become Python's strings, and pyogrio holds the GIL over them.


class Outlines(NamedTuple):
    """One little-endian MultiPolygon for each row: row i is `wkb[offsets[i] : offsets[i + 1]]`."""

    wkb: np.ndarray
    offsets: np.ndarray

    def to_arrow(self) -> pa.Array:
        """The same bytes, not copied."""
        import numpy as np
        import pyarrow as pa

        offsets = np.ascontiguousarray(self.offsets, np.int64)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(np.ascontiguousarray(self.wkb))]
        return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


class Rows(NamedTuple):
    """A batch. All those of a table have the same columns, of the same types."""

    columns: dict[str, np.ndarray]
    outlines: Outlines | None = None

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    def between(self, start: int, stop: int) -> Rows:
        columns = {name: values[start:stop] for name, values in self.columns.items()}
        if self.outlines is None:
            return Rows(columns)
        return Rows(columns, Outlines(self.outlines.wkb, self.outlines.offsets[start : stop + 1]))

    def in_pieces(self) -> Iterator[Rows]:
        """The rows, a few thousand at a time, and nothing if there are none."""
        step = _CELLS_AT_ONCE // len(self.columns) + 1
        return (self.between(start, start + step) for start in range(0, self.size, step))

    def plain(self) -> Rows:
        """The rows in types that every format has: booleans, integers, float64, dates and text."""
        return self._replace(columns={name: _plain(v) for name, v in self.columns.items()})

    def to_arrow(self, geometry: str) -> pa.RecordBatch:
        """NaN becomes null, and the outlines are the last column."""
        import pyarrow as pa

        assert self.outlines is not None
        arrays = [pa.array(values, from_pandas=True) for values in self.columns.values()]
        return pa.record_batch([*arrays, self.outlines.to_arrow()], [*self.columns, geometry])


class Table(NamedTuple):
    """`header` has the columns and no rows. The pieces can be read once, and none is empty."""

    header: Rows
    pieces: Iterator[Rows]
    crs: CRS | None
    record: Mapping[str, Any]


def joined(batches: Iterable[pa.RecordBatch], least_bytes: int) -> Iterator[pa.Table]:
    """The batches in groups, for a format in which each small one would cost time."""
    import pyarrow as pa

    group, size = [], 0
    for batch in batches:
        group.append(batch)
        size += batch.nbytes
        if size >= least_bytes:
            yield pa.Table.from_batches(group)
            group, size = [], 0
    if group:
        yield pa.Table.from_batches(group)


def _plain(values: np.ndarray) -> np.ndarray:
    import numpy as np

    if values.dtype.kind == "f":
        return values.astype(np.float64, copy=False)
    if values.dtype.kind == "M":
        is_finest = np.datetime_data(values.dtype)[0] == "ns"
        return values.astype("M8[ns]" if is_finest else "M8[us]", copy=False)
    if values.dtype.kind in "biu":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind == "m":  # whose own text would be cut to fit
        return np.array(list(map(str, values)), str)
    return values.astype(str)


def spelled(values: np.ndarray, text: Callable[[str], str], others: Mapping[str, str]) -> list[str]:
    """A column as text, which gives back the same bits. Each distinct value is spelled once.

    `text` quotes text and dates. `others` replaces "nan", "inf", "-inf" and "NaT".
    """
    import numpy as np
    import pandas as pd

    kind = values.dtype.kind
    places, distinct = pd.factorize(values.view(np.int64) if kind in "fM" else values)
    if kind == "f":
        distinct = distinct.view(np.float64)
        words = list(map(repr, distinct.tolist()))
        for odd in np.flatnonzero(~np.isfinite(distinct)):
            words[odd] = others.get(words[odd], words[odd])
    elif kind == "M":
        dates = (pd.Timestamp(date).isoformat() for date in distinct.view(values.dtype))
        words = [others[date] if date == "NaT" else text(date) for date in dates]
    elif kind == "b":
        words = [str(flag).lower() for flag in distinct.tolist()]
    else:
        words = list(map(str if kind in "iu" else text, distinct.tolist()))
    return np.array(words, object)[places].tolist()
