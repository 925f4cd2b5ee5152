"""An extra dimension as more bands, so that one tile reads every date of a series."""

from itertools import pairwise

import dask.array as da
import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.io.raster import default_chunks
from bandmorph.io.sources.base import Index, Source, lazy, source_of
from bandmorph.io.sources.derived import DerivedSource


@stored_as("_Folded")
class _Folded(DerivedSource):
    def __init__(self, part: Source, axis: int) -> None:
        super().__init__(part)
        extra = list(part.extra_shape)
        self.axis, self.shape = axis, (extra.pop(axis) * part.band_count, *part.shape[-2:])
        self.shape = (*extra, *self.shape)

    def settings(self) -> tuple[int]:
        return (self.axis,)

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        part = self.parts[0]
        for date, bands in enumerate(np.split(out, part.shape[self.axis])):
            part.fill(bands, (*index[: self.axis], date, *index[self.axis :]), rows, cols)


def folded(array: da.Array, axis: int) -> list[da.Array]:
    """(*extra, band, y, x) pixels without `axis`: runs of dates, each with its bands in turn.

    A file is one run. Any other array gives one for each chunk, so that none is computed twice.
    """
    if (source := source_of(array)) is not None:
        view = _Folded(source, axis)
        return [lazy(view, default_chunks(view))]
    axes = [each for each in range(array.ndim) if each != axis]
    array = array.rechunk({array.ndim - 3: -1}).transpose((*axes[:-3], axis, *axes[-3:]))
    ends = np.cumsum([0, *filter(None, array.chunks[-4])]).tolist()
    runs = (array[..., start:stop, :, :, :] for start, stop in pairwise(ends))
    return list(map(_dates_as_bands, runs))


def _dates_as_bands(run: da.Array) -> da.Array:
    if hasattr(run, "reshape"):
        return run.reshape(*run.shape[:-4], -1, *run.shape[-2:])
    dates = [run[..., date, :, :, :] for date in range(run.shape[-4])]  # query planning lacks it
    return da.concatenate(dates, run.ndim - 4)
