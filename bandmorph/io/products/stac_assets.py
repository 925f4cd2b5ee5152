"""A STAC item's assets as a catalogue in which each band is read once."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import PurePath

from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.metadata.common_names import SENTINEL_2
from bandmorph.io.products import sentinel2, stac_fields
from bandmorph.io.products.product import Asset
from bandmorph.io.products.stac_fields import Fields
from bandmorph.io.storage import files

_PREVIEWS = {"thumbnail", "overview", "preview", "rendered_preview"}
_PICTURES = {*_PREVIEWS, "visual", "tci"}
_SENTINEL2_LAYERS = {"scl", "aot", "wvp", "cld", "snw", *map(str.lower, SENTINEL_2)}
_SIZE_SUFFIX = re.compile(r"(?<=.)[_-]R?(\d+)m$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Entry:
    """A band, with what tells it from its copies."""

    asset: Asset
    spectral: bool
    picture: int  # 1 for a picture at full size, and 2 for a preview.
    identity: tuple[object, ...]  # What one band shares at all its resolutions.
    pixel_size: float  # 0 if unknown, as the key without a size is the native one.


def catalogue(
    assets: Mapping[str, Fields], locations: Mapping[str, str], properties: Fields
) -> list[Asset]:
    """The bands in spectral order, followed by the copies. Each alias names one of them."""
    entries = [
        entry
        for key, location in locations.items()
        for entry in _entries(key, assets[key], location, properties)
    ]
    entries.sort(key=lambda entry: (entry.spectral and entry.asset.wavelength) or math.inf)
    copies = _copies(entries)
    originals = [entry for entry in entries if entry not in copies]
    defaults = {entry for entry in originals if entry.spectral and entry.asset.common_name != "pan"}
    if not defaults:
        least = min(entry.picture for entry in originals)
        defaults = {entry for entry in originals if entry.picture == least}
    taken = {entry.asset.name.lower() for entry in entries}
    result = []
    for entry in sorted(entries, key=copies.__contains__):
        aliases = tuple(alias for alias in entry.asset.aliases if alias.lower() not in taken)
        taken |= {alias.lower() for alias in aliases}
        result.append(replace(entry.asset, aliases=aliases, default=entry in defaults))
    return result


def _copies(entries: Sequence[_Entry]) -> set[_Entry]:
    """The bands that another asset has in finer pixels, or first, as "red" is to "red-jp2"."""
    names = {entry.asset.name for entry in entries}
    copies, versions = set(), defaultdict(list)
    for entry in entries:
        original, _, variant = entry.asset.name.rpartition("-")
        sized = _SIZE_SUFFIX.search(entry.asset.name)
        if original in names and not sized and (entry.spectral or variant == "jp2"):
            copies.add(entry)
        else:
            versions[entry.identity].append(entry)
    for group in versions.values():
        finest = min(entry.pixel_size for entry in group)
        copies.update(entry for entry in group if entry.pixel_size > finest)
    return copies


def _entries(key: str, asset: Fields, location: str, properties: Fields) -> Iterator[_Entry]:
    stem = re.sub(r"\.(tiff?|jp2)$", "", key, flags=re.IGNORECASE)
    base, sized = _SIZE_SUFFIX.sub("", stem), _SIZE_SUFFIX.search(stem)
    words = {base.partition("-")[0].lower(), *asset.get("roles", ())}
    picture = 2 if words & _PREVIEWS else 1 if words & _PICTURES else 0
    bands = stac_fields.band_fields(stem, asset, properties)
    for number, fields in enumerate(bands, 1):
        alone = len(bands) == 1
        name = stem if alone else f"{stem}_{fields.get('name', number)}"
        band = _band(name, fields, properties, location, number, picture=bool(picture))
        spectral = not picture and bool(band.common_name or band.wavelength)
        size = stac_fields.pixel_size(fields)
        # In a key such as wind_10m, the metres are a height.
        layer = spectral or picture or base.lower() in _SENTINEL2_LAYERS
        resampled = sized and (layer or size == float(sized[1]))
        identity: tuple[object, ...] = ((base if resampled else stem).lower(), number)
        if spectral and ("name" in fields or band.wavelength):
            own_name = _SIZE_SUFFIX.sub("", str(fields.get("name", "")))
            identity = (own_name, band.common_name, band.wavelength)
        aliases = [key, *((fields.get("name"), band.common_name) if spectral else ())]
        if alone:
            aliases += [PurePath(files.name_of(location)).stem, resampled and base]
        band = replace(band, aliases=tuple(str(alias) for alias in aliases if alias))
        if alone and not spectral:
            split = partial(_split, name, fields, properties, location, picture=bool(picture))
            band = replace(band, split=cache(split))
        size = float(sized[1]) if sized and resampled else size
        yield _Entry(band, spectral, picture, identity, size or 0)


def _band(
    name: str, own: Fields, properties: Fields, location: str, number: int, *, picture: bool
) -> Asset:
    """Band `number` of the file at `location`."""
    fields = own if picture else stac_fields.inherited(properties) | dict(own)
    wavelength = stac_fields.number(fields, "center_wavelength")
    spectral = not picture and bool(wavelength or fields.get("common_name"))
    classes = stac_fields.class_names(fields)
    if not classes and re.match(r"scl($|[_-])", name, re.IGNORECASE):
        classes = sentinel2.SCL_CLASSES
    measured = not (picture or classes or "bitfields" in fields)
    return Asset(
        name,
        partial(open_gdal, location, [number]),
        common_name=str(fields.get("common_name", "")),
        wavelength=wavelength,
        fwhm=stac_fields.number(fields, "full_width_half_max"),
        wavelength_units="um" if wavelength else "",
        class_names=classes,
        **stac_fields.radiometry(own, properties, location, spectral=spectral, measured=measured),
    )


def _split(
    key: str, own: Fields, properties: Fields, location: str, *, picture: bool
) -> list[Asset]:
    """The bands that an asset turns out to have. The item's list describes them if it fits."""
    stored = open_gdal(location).bands
    listed = stac_fields.listed_bands(properties, properties)
    if len(listed) != len(stored) or picture:
        listed = [{} for _ in stored]
    parts = []
    for band, shared in zip(stored, listed, strict=True):
        fields = shared | dict(own)
        known = str(shared.get("name", band.name))
        name = key if len(stored) == 1 else f"{key}_{known or band.label}"
        part = _band(name, fields, properties, location, int(str(band.label)), picture=picture)
        common = part.common_name or band.common_name
        aliases = tuple(alias for alias in (known, common) if alias and not alias.isdecimal())
        parts.append(replace(part, aliases=aliases, common_name=common))
    return parts
