"""Rasters that a picture is given by name."""

import os
from collections.abc import Sequence
from pathlib import Path

from bandmorph.errors import printable
from bandmorph.io.products import stac
from bandmorph.io.storage import remote


def is_named(image: object) -> bool:
    """Whether this is something for `read`: a path or address, a list of them, or a STAC item."""
    if isinstance(image, list | tuple):
        return bool(image) and all(map(is_named, image))
    # A Dataset is a mapping too.
    return isinstance(image, str | os.PathLike) or (
        stac.is_item(image) and not hasattr(image, "dims")
    )


def title_of(source: object) -> str:
    """The name of the first file, and how many follow. A STAC item has none."""
    first, *others = source if isinstance(source, list | tuple) else [source]
    if not isinstance(first, str | os.PathLike):
        return ""
    name = Path(remote.redact(os.fspath(first))).name
    return printable(name + (f" and {len(others)} more" if others else ""))


def as_read(bands: Sequence[int | str] | None) -> list[int] | None:
    """The bands to draw of a raster that was read with `bands`: all, in that sequence."""
    return None if bands is None else list(range(1, len(bands) + 1))
