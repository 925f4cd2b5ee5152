"""The five orders on red, green and blue of Angulo & Serra (2003)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.orders.banded import LevelOrder, SortKey
from bandmorph.operators.orders.options import integer, number, option

if TYPE_CHECKING:
    from bandmorph.operators.orders.colour_keys import Colours

_ALPHA, _HUE, _WHITE = number(0.001, 255), number(-360, 360), integer(1, 65535)


@dataclass(frozen=True, kw_only=True, repr=False)
class ColourOrder(LevelOrder):
    def _check(self, count: int, dtype: np.dtype) -> None:
        super()._check(count, dtype)
        if count != 3:
            raise InputError(
                f"The order {self.name!r} needs 3 bands (red, green, blue), but got {count}. "
                f'Select them when reading, or name them: "{self.name}:bands=red/green/blue".'
            )
        if self.level_type(dtype) not in (np.uint8, np.uint16):
            raise InputError(
                f"The order {self.name!r} needs uint8 or uint16 colour, but got "
                f"{self.level_type(dtype)}. Map the values to 16 bits with "
                f'"{self.name}:stretch=shared,offset=0".'
            )

    def _colours(self, dtype: np.dtype, white: int | None = None) -> Colours:
        from bandmorph.operators.orders.colour_keys import Colours

        depth = self.level_depth(dtype)
        return Colours(self.levels, depth, white or 2**depth - 1)


@dataclass(frozen=True, kw_only=True, repr=False)
class MaxMinOrder(ColourOrder):
    """(max, min, G, R, B)."""

    name = "mm-rgb"

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        return self._colours(dtype).max_min()


@dataclass(frozen=True, kw_only=True, repr=False)
class IntensityOrder(ColourOrder):
    """(⌈I/α⌉, R, G, B), where I = β(0.3R + 0.6G + 0.1B) + (1 − β)S."""

    name = "i-rgb"

    alpha: float = option(10.0, _ALPHA)
    beta: float = option(0.8, number(0, 1))
    white: int | None = option(None, _WHITE)

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        return self._colours(dtype, self.white).intensity(self.alpha, self.beta)


@dataclass(frozen=True, kw_only=True, repr=False)
class LuminanceOrder(ColourOrder):
    """(⌈L/α⌉, S, nearness to `hue`, L, R, G, B)."""

    name = "lsh"

    alpha: float = option(10.0, _ALPHA)
    hue: float = option(0.0, _HUE)
    white: int | None = option(None, _WHITE)

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        return self._colours(dtype, self.white).luminance_first(self.alpha, self.hue)


@dataclass(frozen=True, kw_only=True, repr=False)
class SaturationOrder(LuminanceOrder):
    """(⌈S/α⌉, L, nearness to `hue`, S, R, G, B)."""

    name = "slh"

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        return self._colours(dtype, self.white).saturation_first(self.alpha, self.hue)


@dataclass(frozen=True, kw_only=True, repr=False)
class HueOrder(ColourOrder):
    """(nearness to `hue` as far as the saturation allows, S, L, R, G, B)."""

    name = "hsl"

    hue: float = option(0.0, _HUE)
    white: int | None = option(None, _WHITE)

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        return self._colours(dtype, self.white).hue_first(self.hue)
