"""Spares the files of the bands that nobody will look at."""

import copy
from collections.abc import Collection
from typing import TypeVar

import numpy as np
import xarray as xr

from bandmorph._stored_names import stored_as
from bandmorph.io.sources.base import Index, Source, lazy, source_of
from bandmorph.io.sources.derived import Crop, DerivedSource, Described, Lowered, Resampled, Stack

_Image = TypeVar("_Image")
_BAND_FOR_BAND = (Crop, Described, Lowered, Resampled)


@stored_as("Unread")
class _Unread(DerivedSource):
    """Zeros in place of a source. Its files still count as inputs."""

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        out[...] = 0


def _spared(source: Source, wanted: Collection[int]) -> Source:
    if not any(band in wanted for band in range(source.band_count)):
        return _Unread(source)
    if not isinstance(source, (Stack, *_BAND_FOR_BAND)):
        return source
    parts, first = [], 0
    for part in source.parts:
        parts.append(_spared(part, {band - first for band in wanted}))
        first += part.band_count
    changed = copy.copy(source)
    changed.parts = parts
    return changed


def reading_only(image: _Image, bands: Collection[int]) -> _Image:
    """A scene whose other bands may be zeros, if that spares a file. Else the image itself."""
    if not isinstance(image, xr.DataArray) or (source := source_of(image.data)) is None:
        return image
    if (spared := _spared(source, bands)).recipe() == source.recipe():
        return image
    return image.copy(deep=False, data=lazy(spared, image.data.chunksize[-2:]))
