"""A picture of the levels of a profile."""

import dataclasses
import re
from collections.abc import Sequence

from numpy.typing import ArrayLike

from bandmorph.errors import InputError
from bandmorph.io.metadata.bands import Band
from bandmorph.plot import colours
from bandmorph.plot.colours import Stretch
from bandmorph.plot.sheet import Picture, Sheet
from bandmorph.plot.views import Frame, Thumbnail, View

_MOST_PANELS = 40
# A profile names each band by its level, then by the band that it came from.
_SIZE = r"line[^_]+_-?[\d.]+|[^_]+"
_NAME = re.compile(rf"((?:d_)?(?:closing|opening)_(?:{_SIZE})|image|level)(?:_(.+))?", re.DOTALL)


def _levels(bands: Sequence[Band]) -> list[tuple[str, dict[int, Band]]]:
    """Each level's title, and its bands by position under the names that they came with."""
    levels: list[tuple[str, dict[int, Band]]] = []
    for position, band in enumerate(bands):
        match = _NAME.fullmatch(band.name)
        title = match[1] if match else colours.label(bands, position)
        if not (match and match[2] and levels and levels[-1][0] == title):
            levels.append((title, {}))
        levels[-1][1][position] = dataclasses.replace(band, name=(match and match[2]) or "")
    if len(levels) > _MOST_PANELS:
        raise InputError(
            f"The image would take {len(levels)} panels. Select at most {_MOST_PANELS} of its "
            "bands, or give the profile as a DataArray, whose band names tell its levels."
        )
    return levels


def draw(frame: Frame, image: ArrayLike) -> Picture:
    view = View(image, frame)
    levels = _levels(view.bands)
    fullest = max((list(members.values()) for _, members in levels), key=len)
    chosen = colours.choose(fullest, frame.bands)
    shown = [
        [list(members)[at] for at in (chosen if len(members) == len(fullest) else [0])]
        for _, members in levels
    ]
    flat = [position for positions in shown for position in positions]
    with view.opened():
        pixels, valid = view.sample(flat)
    samples = [
        Thumbnail(pixels[[flat.index(at) for at in positions]], valid) for positions in shown
    ]
    is_profile = all(_NAME.fullmatch(band.name) for band in view.bands)
    shared = Stretch.fitted(*samples) if is_profile and len({*map(len, shown)}) == 1 else None
    sheet = Sheet(view, len(levels))
    for (title, _), sample in zip(levels, samples, strict=True):
        sheet.panel(title, (shared or Stretch.fitted(sample)).paint(sample))
    return sheet.finish(
        colours.describe(fullest, chosen) if len(fullest) > 1 else "",
        "one stretch for all panels" if shared else "a stretch for each panel",
    )
