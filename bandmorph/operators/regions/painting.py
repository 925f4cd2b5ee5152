"""Gives each region a value."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from typing import TYPE_CHECKING

import numpy as np

from bandmorph.operators.needs import needs, per_pixel

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block


def positions_in(listed: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Where each pixel's label stands among sorted ones; past their end if it is not listed."""
    flat = labels.ravel()
    firsts = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))
    found = flat[firsts].astype(listed.dtype)
    positions = listed.searchsorted(found)
    if len(listed):
        positions[listed.take(positions, mode="clip") != found] = len(listed)
    narrow = positions.astype(np.min_scalar_type(len(listed)))
    return narrow.repeat(np.diff(firsts, append=flat.size)).reshape(labels.shape)


@dataclasses.dataclass(frozen=True, repr=False)
class Palette:
    """Values, sorted by slice and then by label. Unless `by_slice`, the first stands for all."""

    slices: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    by_slice: bool

    def __repr__(self) -> str:
        """It is part of the name of a node."""
        content = b"".join(part.tobytes() for part in (self.slices, self.labels, self.values))
        return (
            f"Palette({self.values.dtype}, {self.by_slice}, {hashlib.sha256(content).hexdigest()})"
        )

    @functools.cached_property
    def nodata(self) -> float | None:
        """A value that no region has, if there is a usual one."""
        if self.values.dtype.kind in "fb":
            return np.nan if self.values.dtype.kind == "f" else None
        other = -1 if self.values.dtype.kind == "i" else np.iinfo(self.values.dtype).max
        is_like_a_mask = np.isin(self.values, (1, 255)).all()  # whose 0 would be taken for false
        return next((n for n in (0, other)[int(is_like_a_mask) :] if n not in self.values), None)

    def rows_for(self, slices: Block) -> slice:
        """The rows for a block whose pixels hold the number of its slice."""
        number = int(slices.pixels[0, 0, 0]) if self.by_slice else 0
        return slice(*self.slices.searchsorted([number, number + 1]))


@needs(per_pixel(inputs=2, more=56))
def is_painted(labels: Block, slices: Block, palette: Palette) -> np.ndarray:
    listed = palette.labels[palette.rows_for(slices)]
    return positions_in(listed, labels.pixels) < len(listed)


@needs(per_pixel(inputs=2, more=56))
def painted(labels: Block, slices: Block, palette: Palette) -> np.ndarray:
    rows = palette.rows_for(slices)
    values = palette.values[rows]
    blank = values.dtype.type(palette.nodata or 0)
    return np.append(values, blank)[positions_in(palette.labels[rows], labels.pixels)]
