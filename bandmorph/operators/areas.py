"""Areas: a number of pixels, or text such as "0.5ha"."""

import math
import numbers
import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from bandmorph.errors import InputError, quoted

AreaLike: TypeAlias = int | float | str

_SQUARE_METRES = {"m2": 1.0, "ha": 1e4, "km2": 1e6}
_AREA = re.compile(r"(\d++\.?\d*+|\.\d++)(e\+?\d++)? *+(m2|ha|km2|px)?")
_MOST = 1e18


class Area(NamedTuple):
    amount: float
    is_on_the_ground: bool  # so in square metres, and not in pixels

    def pixels(self, pixel_area: Callable[[], float]) -> int:
        """Rounded up. Only if needed, `pixel_area` gives the square metres of a pixel."""
        if not self.is_on_the_ground:
            return math.ceil(self.amount)
        # A pixel of 30 m may be stored as 29.999999999, which must not cost a pixel more.
        return max(1, math.ceil(min(round(self.amount / pixel_area(), 5), _MOST)))


def parse_area(spec: object, name: str = "area") -> Area:
    area = None
    if isinstance(spec, str):
        if match := _AREA.fullmatch(spec.strip().lower().replace("²", "2").replace("^2", "2")):
            amount = float(match[1] + (match[2] or "")) * _SQUARE_METRES.get(match[3], 1)
            area = Area(amount, match[3] in _SQUARE_METRES)
    elif isinstance(spec, numbers.Real) and not isinstance(spec, bool):
        area = Area(spec, False)  # type: ignore[arg-type]
    if (
        area
        and (area.amount > 0 if area.is_on_the_ground else area.amount >= 1)
        and area.amount <= _MOST
    ):
        return area
    raise InputError(
        f"{name} must be a number from 1 to {_MOST:g} pixels, or an area on the ground such as "
        f'"0.5ha", "500m2" or "2km2"; got {quoted(spec)}.'
    )
