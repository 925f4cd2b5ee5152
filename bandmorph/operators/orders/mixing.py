"""Orders that rearrange a pixel's bits (Chanussot & Lambert 1997, 1998), and band by band."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import DTypeLike

from bandmorph.errors import InputError, band_choices
from bandmorph.operators.orders.banded import LevelOrder
from bandmorph.operators.orders.base import Aliases, Order
from bandmorph.operators.orders.options import Band, band, integer, option, switch

if TYPE_CHECKING:
    from bandmorph.operators.codec import Codec

Schedule = list[tuple[int, int]]
PRIORITY_BITS = 3


@dataclass(frozen=True, kw_only=True, repr=False)
class ScheduledOrder(LevelOrder):
    """Compares (band, bit) pairs in turn; bit 0 is a band's most significant."""

    def schedule(self, chosen: tuple[int, ...], depth: int) -> Schedule:
        raise NotImplementedError

    def _build_codec(self, bands: int, dtype: np.dtype) -> Codec:
        from bandmorph.operators.codec import bit_depth, schedule_codec

        if self.is_scaled:
            return self._scaled_codec(bands, dtype)
        chosen, depth = self.chosen(bands), bit_depth(dtype)
        carried = _band_after_band(self.ranked(bands)[len(chosen) :], depth)
        return schedule_codec(bands, dtype, tuple(self.schedule(chosen, depth) + carried))

    def _scaled_codec(self, bands: int, dtype: np.dtype) -> Codec:
        from bandmorph.operators.codec import schedule_codec
        from bandmorph.operators.orders.keyed import KeyedCodec, codec_key

        chosen, depth, level = self.chosen(bands), self.level_depth(dtype), self.level_type(dtype)
        unused = 8 * level.itemsize - depth
        places = {each: place for place, each in enumerate(chosen)}
        schedule = _band_after_band(tuple(range(len(chosen))), unused) + [
            (places[each], unused + bit) for each, bit in self.schedule(chosen, depth)
        ]
        key = codec_key(schedule_codec(len(chosen), level, tuple(schedule)), self.levels)
        return KeyedCodec(bands, dtype, key, self.ranked(bands))


@dataclass(frozen=True, kw_only=True, repr=False)
class BitmixOrder(ScheduledOrder):
    """Each band gives a bit in turn, or `group` bits."""

    name = "bitmix"

    rotate: bool = switch()
    random: int | None = option(None, integer(0, 2**64 - 1), bare="0")
    priority: Band | None = option(None, band)
    bits: int = option(PRIORITY_BITS, integer(1, 64))
    group: int = option(1, integer(1, 64))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rotate and self.random is not None:
            raise InputError("Bit mixing takes rotate or random, not both. Drop one.")
        if self.bits != PRIORITY_BITS and self.priority is None:
            raise InputError("bits counts the leading bits of a band: add priority=nir, say.")

    def bind(self, band_names: tuple[str, ...], dtype: DTypeLike, aliases: Aliases = ()) -> Self:
        bound = super().bind(band_names, dtype, aliases)
        if self.priority is None:
            return bound
        (priority,) = self._positions([self.priority], band_names, aliases)
        if priority not in bound.chosen(len(band_names)):
            raise InputError(
                f"The order {str(self)!r} needs its priority band among its bands. "
                + band_choices(band_names, aliases, 0)
            )
        return replace(bound, priority=priority)

    def schedule(self, chosen: tuple[int, ...], depth: int) -> Schedule:
        plain = [
            (each, bit)
            for turn, first in enumerate(range(0, depth, self.group))
            for each in self._band_order(chosen, turn)
            for bit in range(first, min(first + self.group, depth))
        ]
        # The sort is stable, so the other bits keep their places.
        return sorted(plain, key=lambda pair: pair[0] != self.priority or pair[1] >= self.bits)

    def _band_order(self, chosen: tuple[int, ...], turn: int) -> list[int]:
        places = list(range(len(chosen)))
        if self.rotate:
            places.sort(key=lambda place: (place - turn) % len(chosen))
        elif self.random is not None:
            # A hash, as no random generator promises the same stream in every release.
            places.sort(key=lambda i: hashlib.sha256(f"{self.random} {turn} {i}".encode()).digest())
        return [chosen[place] for place in places]


@dataclass(frozen=True, kw_only=True, repr=False)
class LexicographicOrder(ScheduledOrder):
    """The first band decides, then the second, and so on."""

    name = "lexicographic"

    def schedule(self, chosen: tuple[int, ...], depth: int) -> Schedule:
        return _band_after_band(chosen, depth)


@dataclass(frozen=True, kw_only=True, repr=False)
class SingleBandOrder(LexicographicOrder):
    """One band decides."""

    name = "band"
    main_option = "bands"

    def _check(self, count: int, dtype: np.dtype) -> None:
        super()._check(count, dtype)
        if count != 1:
            raise InputError('The order "band" needs one band, as in "band:0" or "band:nir".')


@dataclass(frozen=True, kw_only=True, repr=False)
class MarginalOrder(Order):
    """Each band is filtered alone, which makes spectra that are not in the input."""

    name = "marginal"
    is_marginal = True

    def _build_codec(self, bands: int, dtype: np.dtype) -> Codec:
        from bandmorph.operators.codec import marginal_codec

        return marginal_codec(bands, dtype)


def _band_after_band(bands: tuple[int, ...], depth: int) -> Schedule:
    return [(each, bit) for each in bands for bit in range(depth)]
