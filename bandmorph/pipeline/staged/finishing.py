"""The last step of a tile on its way to a file: its mask or its nodata, and its statistics."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bandmorph.errors import InputError
from bandmorph.io.output.statistics import Census, Tally
from bandmorph.operators.validity import differs_from, representable

if TYPE_CHECKING:
    import xarray as xr

Extras = Mapping[str, np.ndarray]  # "valid" and "alpha", each (y, x)
_Values = tuple[float, ...]  # a nodata value, or none


class NodataTakenError(InputError):
    """A valid pixel has the value that was to stand for missing ones."""


def _present(band: np.ndarray, nodata: _Values) -> np.ndarray:
    """Where a band is neither nodata nor NaN."""
    present = differs_from(band, nodata[0]) if nodata else np.ones(band.shape, bool)
    if band.dtype.kind == "f" and np.isnan(band.min()):
        present &= band == band
    return present


def _tally(band: np.ndarray, valid: np.ndarray) -> Tally:
    from bandmorph.operators.kernels.statistics.moments import exact_sums

    if not (size := int(np.count_nonzero(valid))):
        return Tally()
    values = band if size == band.size else np.where(valid, band, band.flat[valid.argmax()])
    ends = values.min().item(), values.max().item()
    if not all(map(math.isfinite, ends)):
        return _tally(band, valid & np.isfinite(band))
    return Tally(size, *ends, *exact_sums(band, valid))


@dataclass(frozen=True)
class Finish:
    nodata: tuple[_Values, ...]  # of each band
    needs_all_bands: bool  # whether a pixel is invalid once any band is missing
    gathers_statistics: bool
    makes_mask: bool = False  # in place of "valid", one that covers every invalid pixel
    fill: np.generic | None = None  # what invalid pixels become, in the type to write

    @property
    def changes_tiles(self) -> bool:
        return self.makes_mask or self.fill is not None

    def __call__(self, pixels: np.ndarray, extras: Extras) -> tuple[np.ndarray, Extras, Census]:
        if not (self.gathers_statistics or self.changes_tiles or extras):
            return pixels, extras, Census(0, False, (), ())
        present = list(map(_present, pixels, self.nodata))  # of each band, then less the masks
        for plane in extras.values():
            unmasked = plane != 0
            for own in present:
                own &= unmasked
        if self.gathers_statistics and not self.changes_tiles:  # GDAL applies any alpha by itself
            return pixels, extras, Census(0, False, (), tuple(map(_tally, pixels, present)))
        valid = functools.reduce(np.logical_and if self.needs_all_bands else np.logical_or, present)
        kept = [valid] * len(pixels) if self.needs_all_bands else present
        if self.fill is not None:
            filled = self._filled(pixels, kept, self.fill)
            tallies = tuple(map(_tally, filled, kept)) if self.gathers_statistics else ()
            return filled, extras, Census(0, False, (), tallies)
        unmarked = self._unmarked(pixels, present)
        if not self.makes_mask:
            return pixels, extras, Census(unmarked, True, (), ())
        with_mask = tuple(map(_tally, pixels, kept))
        is_needed = bool(unmarked) or "valid" in extras
        is_same = is_needed or all(map(np.array_equal, kept, present))
        without_mask = with_mask if is_same else tuple(map(_tally, pixels, present))
        census = Census(unmarked, is_needed, with_mask, without_mask)
        return pixels, {**extras, "valid": valid}, census

    def _unmarked(self, pixels: np.ndarray, present: list[np.ndarray]) -> int:
        """How many pixels have a missing value that the file's one nodata value does not mark."""
        shared = self.nodata[0] if len(set(self.nodata)) == 1 else ()
        unmarked = np.zeros(pixels.shape[1:], bool)
        for band, own in zip(pixels, present, strict=True):
            if not own.all():
                unmarked |= ~own & (differs_from(band, shared[0]) if shared else band == band)
        return int(np.count_nonzero(unmarked))

    def _filled(self, pixels: np.ndarray, kept: list[np.ndarray], fill: np.generic) -> np.ndarray:
        filled = np.empty(pixels.shape, fill.dtype)
        for out, band, valid, own in zip(filled, pixels, kept, self.nodata, strict=True):
            out[...] = np.where(valid, band, fill)
            if fill.item() not in own and (valid & (out == fill)).any():
                raise NodataTakenError(
                    f"Valid pixels have the least and the greatest {pixels.dtype} value, so none "
                    "is left to mark masked ones. Name one that no valid pixel has with --nodata."
                )
        return filled


def _fills(nodata: tuple[_Values, ...], dtype: np.dtype) -> list[np.generic]:
    """The values that may stand for missing pixels, best first. The last is of a wider type."""
    if len(set(nodata)) == 1 and nodata[0]:
        return [dtype.type(nodata[0][0])]
    if dtype.kind in "fb":
        return [dtype.type(math.nan) if dtype.kind == "f" else np.uint8(255)]

    def ends(kind: np.dtype) -> list[np.generic]:
        limits = np.iinfo(kind).min, np.iinfo(kind).max
        return list(map(kind.type, limits if kind.kind == "i" else limits[::-1]))

    stated = [dtype.type(own[0]) for own in nodata if own][:1]
    wider = ends(np.dtype(f"{dtype.kind}{2 * dtype.itemsize}"))[:1] if dtype.itemsize < 8 else []
    return [*dict.fromkeys(stated + ends(dtype)), *wider]


def _gdal_applies_alpha(template: xr.DataArray, nodata: tuple[_Values, ...]) -> bool:
    kind = np.result_type(template.dtype, template["alpha"].dtype)
    return kind in ("uint8", "uint16") and len(nodata) in (1, 3) and not any(nodata)


def finishes(
    template: xr.DataArray, is_cog: bool, needs_all_bands: bool, masked_as_nodata: bool
) -> Iterator[tuple[xr.DataArray, Finish]]:
    """What the file will be, and how tiles become that. If one raises NodataTakenError, the next.

    `template` is standardised, and only its metadata is read.
    """
    from bandmorph.io import metadata
    from bandmorph.io.metadata import codes

    dtype, planes = template.dtype, template.coords.keys() & {"valid", "alpha"}
    nodata = tuple(representable(value, dtype) for value in metadata.nodata_of(template))
    if masked_as_nodata and planes and codes.ATTRIBUTE in template.attrs:
        raise InputError(
            "Codes have no nodata, since decode takes each for a pixel. Write them with their "
            "mask, and use --masked-as-nodata when you decode them."
        )
    if masked_as_nodata and (planes or any(nodata) or dtype.kind == "f"):
        for fill in _fills(nodata, dtype):
            file = template.drop_vars(planes)
            file = file.copy(deep=False, data=np.broadcast_to(fill, file.shape))
            file = metadata.with_nodata(file, fill.item())
            if fill.item() not in nodata[0]:
                file.attrs.pop("nbits", None)  # which may be too few for the value
            yield file, Finish(nodata, needs_all_bands, is_cog, fill=fill)
        return
    # A GeoTIFF's nodata is one value, which misses those of other bands, and NaN beside it.
    may_hide = len(set(nodata)) > 1 or (dtype.kind == "f" and any(nodata))
    may_hide |= "alpha" in planes and not _gdal_applies_alpha(template, nodata)
    if is_cog and may_hide and "valid" not in planes:
        template = template.assign_coords(
            valid=(("y", "x"), np.broadcast_to(True, template.shape[-2:]))
        )
    yield template, Finish(nodata, needs_all_bands, is_cog, is_cog and "valid" in template.coords)
