"""How far a gap is filled: a number of pixels, or text such as "300m"."""

import math
import numbers
from typing import NamedTuple, TypeAlias

from bandmorph.errors import InputError, quoted
from bandmorph.operators.footprints import PixelSize, disk_slack, in_pixels

DistanceLike: TypeAlias = float | str

_FURTHEST = 1e18  # pixels; keeps a square finite
_LEAST_RADIUS = 1e-7  # a length is rounded to so many pixels


class Reach(NamedTuple):
    """Holds the steps of y rows and x columns for which `stretch` y² + x² ≤ `limit`."""

    stretch: float = 1.0
    limit: float = math.inf

    @classmethod
    def of_disk(cls, down: float, across: float) -> "Reach":
        """The footprint with these radii in rows and in columns, at any size."""
        down, across = (float(min(max(n, _LEAST_RADIUS), _FURTHEST)) for n in (down, across))
        return cls((across / down) ** 2, across**2 + disk_slack(down, across))


def parse_reach(spec: object, pixel_size: PixelSize) -> Reach:
    """Only if needed, `pixel_size` gives (height, width) in metres."""
    if isinstance(spec, str):
        try:
            return Reach.of_disk(*in_pixels("".join(spec.lower().split()), pixel_size))
        except InputError:
            raise
        except ValueError:
            pass
    elif isinstance(spec, numbers.Real) and not isinstance(spec, bool) and spec >= 0:  # type: ignore[operator]
        return Reach.of_disk(spec, spec)  # type: ignore[arg-type]
    raise InputError(
        'max_distance must be a number of pixels from 0 up, or a length such as "300m" or "2km"; '
        f"got {quoted(spec)}."
    )
