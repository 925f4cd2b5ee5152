"""The keys of the colour orders, in exact integers. Red, green and blue follow each key."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.keys.colour import DEGREE, PARTS, TABLE_ROW, hues, tabled_keys
from bandmorph.operators.orders.banded import SortKey

Integers = NDArray[np.int64]
Fields = Callable[[Integers], tuple[Integers, ...]]
_ANGLE_BITS = (180 * DEGREE).bit_length()


def luminance(rgb: Integers) -> Integers:
    return 2126 * rgb[0] + 7152 * rgb[1] + 722 * rgb[2]


def saturation(rgb: Integers) -> Integers:
    return rgb.max(axis=0) - rgb.min(axis=0)


def intensity(rgb: Integers, beta: float) -> Integers:
    thousandths = round(1000 * beta)
    grey = 3 * rgb[0] + 6 * rgb[1] + rgb[2]
    return thousandths * grey + 10 * (1000 - thousandths) * saturation(rgb)


def nearness(rgb: Integers, hue: float) -> Integers:
    """180° less the angle between a colour's hue and `hue`."""
    return np.abs(np.abs(hues(rgb) - round(hue * DEGREE) % (360 * DEGREE)) - 180 * DEGREE)


def weighted_nearness(rgb: Integers, hue: float, white: int) -> Integers:
    """The nearness, kept the closer to 90° the greyer the colour is."""
    play = (180 * DEGREE * np.minimum(saturation(rgb), white) + white) // (2 * white)
    return np.clip(nearness(rgb, hue), 90 * DEGREE - play, 90 * DEGREE + play)


def _round_up(values: Integers | int, step: int) -> Integers:
    return np.asarray((values + (step - 1)) // step)


@dataclass(frozen=True)
class Colours:
    """Colours of `depth` bits, which `levels` takes from pixels. α is in 255ths of `white`."""

    levels: Callable[[NDArray], NDArray]
    depth: int
    white: int

    @property
    def _brightest(self) -> int:
        return PARTS * (2**self.depth - 1)

    def _step(self, alpha: float) -> int:
        return max(1, round(PARTS * alpha * self.white / 255))

    def _bits(self, step: int = 1) -> int:
        """The width of a luminance that is counted in steps."""
        return int(_round_up(self._brightest, step)).bit_length()

    def _key(self, widths: tuple[int, ...], fields: Fields) -> SortKey:
        return SortKey(widths, lambda pixels: fields(self.levels(pixels).astype(np.int64)))

    def max_min(self) -> SortKey:
        def compute(pixels: NDArray) -> tuple[NDArray, ...]:
            rgb = self.levels(pixels)
            return rgb.max(axis=0), rgb.min(axis=0), rgb[1]

        return SortKey((self.depth,) * 3, compute)

    def intensity(self, alpha: float, beta: float) -> SortKey:
        step = self._step(alpha)
        return self._key((self._bits(step),), lambda rgb: (_round_up(intensity(rgb, beta), step),))

    def luminance_first(self, alpha: float, hue: float) -> SortKey:
        step = self._step(alpha)

        def chroma(rgb: Integers) -> Integers:
            return saturation(rgb) << _ANGLE_BITS | nearness(rgb, hue)

        def fields(rgb: Integers) -> tuple[Integers, ...]:
            light = luminance(rgb)
            return _round_up(light, step), chroma(rgb), light

        if self.depth <= 8:
            return self._tabled(chroma, step - 1, step)
        return self._key((self._bits(step), self.depth + _ANGLE_BITS, self._bits()), fields)

    def saturation_first(self, alpha: float, hue: float) -> SortKey:
        step = self._step(alpha)

        def fields(rgb: Integers) -> tuple[Integers, ...]:
            spread = saturation(rgb)
            return _round_up(PARTS * spread, step), luminance(rgb), nearness(rgb, hue), spread

        return self._key((self._bits(step), self._bits(), _ANGLE_BITS, self.depth), fields)

    def hue_first(self, hue: float) -> SortKey:
        def chroma(rgb: Integers) -> Integers:
            return weighted_nearness(rgb, hue, self.white) << self.depth | saturation(rgb)

        if self.depth <= 8:
            return self._tabled(chroma, 0, self._brightest + 1)
        widths = (_ANGLE_BITS + self.depth, self._bits())
        return self._key(widths, lambda rgb: (chroma(rgb), luminance(rgb)))

    def _tabled(self, chroma: Callable[[Integers], Integers], bias: int, step: int) -> SortKey:
        """Hue and saturation depend only on R − G and G − B, so 8-bit colours look up their rank.

        The rank is short enough for key and pixel to share one word.
        """
        red_excess, green_excess = np.indices((TABLE_ROW, TABLE_ROW), np.int64).reshape(2, -1) - 255
        rgb = np.stack([red_excess, np.zeros_like(red_excess), -green_excess])
        rgb[:, saturation(rgb) > 255] = 0
        ranks = np.unique(chroma(rgb), return_inverse=True)[1].astype(np.uint32)
        low = (step - 1).bit_length()
        high = low + int(ranks.max()).bit_length()
        width = high + ((self._brightest + bias) // step).bit_length()
        return SortKey(
            (width,),
            lambda pixels: [tabled_keys(self.levels(pixels), ranks, bias, step, (high, low))],
        )
