"""One band of quantities, such as an index, a distance or a depth, on a scale of colours."""

from collections.abc import Sequence

import numpy as np

from bandmorph.io.metadata.bands import Band
from bandmorph.plot import colours
from bandmorph.plot.colours import Colour, Entry, Painting, Scale, invalid_entry, with_alpha
from bandmorph.plot.sheet import shades
from bandmorph.plot.views import Thumbnail

_ZERO: Colour = (255, 255, 255)
_INFINITE: Colour = (90, 90, 90)


def _scale(finite: np.ndarray, title: str, is_grey: bool) -> tuple[Scale, bool]:
    """The scale for these values, and whether it leaves 0 out."""
    starts_at_zero = not is_grey and finite.size > 0 and finite.min() == 0
    # Most depths are 0, and would squeeze the sinks into the end of the scale.
    fitted = finite[finite > 0] if starts_at_zero else finite
    low, high = colours.limits(fitted)
    ramp = "gray" if is_grey else "viridis"
    if starts_at_zero:
        ramp, low = "viridis_r", 0.0
    elif low < 0 < high and not is_grey:  # the sign of an index is what matters
        ramp, low, high = "BrBG", min(low, -high), max(high, -low)
    beyond = bool((fitted < low).any()), bool((fitted > high).any())
    return Scale(title, ramp, low, high, beyond), starts_at_zero


def values(samples: Sequence[Thumbnail], band: Band, name: str, is_grey: bool) -> list[Painting]:
    """Samples of `band` in its units, on the scale that suits the first."""
    with np.errstate(all="ignore"):
        planes = [each.pixels[0].astype(np.float64) * band.scale + band.offset for each in samples]
    title = f"{name} ({band.units})" if band.units else name
    finite = planes[0][samples[0].valid & np.isfinite(planes[0])]
    scale, without_zero = _scale(finite, title, is_grey)
    paintings = []
    for plane, sample in zip(planes, samples, strict=True):
        with np.errstate(all="ignore"):
            levels = np.nan_to_num((plane / 2 - scale.low / 2) / (scale.high / 2 - scale.low / 2))
        painted = shades(scale.ramp)[(levels.clip(0, 1) * 255.99).astype(np.uint8)]
        legend = []
        for entry, cells in (
            (Entry("0", _ZERO), (plane == 0) & without_zero),
            (Entry("infinite", _INFINITE), np.isinf(plane)),
        ):
            painted[cells] = entry.colour
            legend += [entry] * bool((cells & sample.valid).any())
        is_used = finite.any() if without_zero else finite.size
        legend += invalid_entry([sample])
        paintings.append(
            Painting(with_alpha(painted, sample.valid), legend, scale=scale if is_used else None)
        )
    return paintings
