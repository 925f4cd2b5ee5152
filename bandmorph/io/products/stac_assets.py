"""A STAC item's assets as a catalogue in which each band is read once."""

import enum
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import PurePath

from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.formats.gdal_source import GdalSource
from bandmorph.io.metadata.common_names import NUMBERED, SENTINEL_2, SIZE_SUFFIX, spelled_out
from bandmorph.io.products import sentinel2, stac_fields
from bandmorph.io.products.product import Asset, without_alpha
from bandmorph.io.products.stac_fields import Fields
from bandmorph.io.raster import Raster
from bandmorph.io.storage import files

_PREVIEWS = {"thumbnail", "overview", "preview", "rendered_preview"}
_PICTURES = {*_PREVIEWS, "visual", "tci"}
_SENTINEL2_LAYERS = {"scl", "aot", "wvp", "cld", "snw", *map(str.lower, SENTINEL_2)}
_MASK_ROLES = {
    *("cloud", "cloud-shadow", "snow-ice", "saturation", "land-water", "water-mask"),
    *("data-mask", "mask", "quality", "metadata"),
}
_MASK_NAME = re.compile(r"scl|qa([_-].*)?|udm2?|.*mask", re.IGNORECASE)
_FORMATS = {"jp2", "tif", "tiff", "cog"}
_SPECTRUM = ("common_name", "center_wavelength", "full_width_half_max")


class _Kind(enum.IntEnum):
    """What an asset holds. An item without spectral bands is read as the first that it has."""

    DATA = enum.auto()
    PICTURE = enum.auto()
    MASK = enum.auto()
    PREVIEW = enum.auto()

    @property
    def is_picture(self) -> bool:
        return self in (_Kind.PICTURE, _Kind.PREVIEW)


@dataclass(frozen=True, eq=False)
class _Entry:
    """A band, with what tells it from its copies."""

    asset: Asset
    stem: str  # The asset's key, without a file's ending.
    kind: _Kind
    spectrum: tuple[object, ...]  # Its listed name, common name and wavelength, if it is spectral.
    in_scene: bool  # Whether it is spectral, or a measurement in a file of spectral bands.
    rank: float  # The wavelength that it is sorted by.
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
    entries.sort(key=lambda entry: entry.rank)
    copies = _copies(entries)
    originals = [entry for entry in entries if entry not in copies]
    defaults = {entry for entry in originals if entry.in_scene and entry.asset.common_name != "pan"}
    if not defaults:
        least = min(entry.kind for entry in originals)
        defaults = {entry for entry in originals if entry.kind == least}
    taken = {entry.asset.name.lower() for entry in entries}
    result = []
    for entry in sorted(entries, key=copies.__contains__):
        aliases = tuple(alias for alias in entry.asset.aliases if alias.lower() not in taken)
        taken |= {alias.lower() for alias in aliases}
        result.append(replace(entry.asset, aliases=aliases, default=entry in defaults))
    return result


def _copies(entries: Sequence[_Entry]) -> set[_Entry]:
    """The bands that another asset has in finer pixels, or first, as "red" is to "red-jp2"."""
    stems = {entry.stem for entry in entries}
    spectra = {(entry.stem, entry.spectrum) for entry in entries if entry.spectrum}
    copies, versions = set(), defaultdict(list)
    for entry in entries:
        original, _, variant = entry.stem.rpartition("-")
        # The key alone does not tell: "red-edge" is no copy of "red".
        repeats = variant.lower() in _FORMATS or (original, entry.spectrum) in spectra
        if original in stems and repeats and not SIZE_SUFFIX.search(entry.stem):
            copies.add(entry)
        else:
            versions[entry.identity].append(entry)
    for group in versions.values():
        finest = min(entry.pixel_size for entry in group)
        copies.update(entry for entry in group if entry.pixel_size > finest)
    return copies


def _kind(base: str, asset: Fields, bands: Sequence[Fields]) -> _Kind:
    roles = set(asset.get("roles", ()))
    words = {base.partition("-")[0].lower(), *roles}
    if words & _PICTURES:
        return _Kind.PREVIEW if words & _PREVIEWS else _Kind.PICTURE
    flags = roles & _MASK_ROLES or _MASK_NAME.fullmatch(base)
    return _Kind.MASK if flags and not any(map(_states_spectrum, bands)) else _Kind.DATA


def _states_spectrum(fields: Fields) -> bool:
    return bool(fields.get("common_name") or fields.get("center_wavelength"))


def _holds_flags(fields: Fields) -> bool:
    """Whether one band among several is a mask or a classification."""
    name = str(fields.get("name", "")).lower()
    named = name in (*_MASK_ROLES, "alpha") or _MASK_NAME.fullmatch(name)
    return bool(named or stac_fields.class_names(fields) or "bitfields" in fields)


def _ends_in_light(bands: Sequence[Fields]) -> bool:
    """Whether the last band is listed as a spectral one, so that it cannot be alpha."""
    return _states_spectrum(bands[-1]) or bool(spelled_out(str(bands[-1].get("name", ""))))


def _entries(key: str, asset: Fields, location: str, properties: Fields) -> Iterator[_Entry]:
    stem = re.sub(r"\.(tiff?|jp2)$", "", key, flags=re.IGNORECASE)
    base, sized = SIZE_SUFFIX.sub("", stem), SIZE_SUFFIX.search(stem)
    bands = stac_fields.band_fields(stem, asset, properties)
    kind, alone = _kind(base, asset, bands), len(bands) == 1
    holds_scene = kind is _Kind.DATA and any(map(_states_spectrum, bands))
    # A band without a wavelength stays beside its neighbour in the file.
    wavelengths = (stac_fields.number(fields, "center_wavelength") for fields in bands)
    rank = next(filter(None, wavelengths), math.inf) if holds_scene else math.inf
    for number, fields in enumerate(bands, 1):
        name = stem if alone else f"{stem}_{fields.get('name', number)}"
        band = _band(name, bands, number, properties, location, kind)
        spectral = kind is _Kind.DATA and bool(band.common_name or band.wavelength)
        in_scene = spectral or (holds_scene and not _holds_flags(fields))
        rank = (spectral and band.wavelength) or rank
        size = stac_fields.pixel_size(fields)
        # In a key such as wind_10m, the metres are a height.
        named = base.lower() in _SENTINEL2_LAYERS or spelled_out(base) or NUMBERED.fullmatch(base)
        resampled = sized and (
            in_scene or kind is not _Kind.DATA or named or size == float(sized[1])
        )
        own_name = SIZE_SUFFIX.sub("", str(fields.get("name", "")))
        spectrum = (own_name, band.common_name, band.wavelength) if spectral else ()
        identity: tuple[object, ...] = ((base if resampled else stem).lower(), number)
        if spectral and (own_name or band.wavelength):
            identity = spectrum
        aliases = [key, *((fields.get("name"), band.common_name) if in_scene else ())]
        if alone:
            aliases += [PurePath(files.name_of(location)).stem, resampled and base]
        band = replace(band, aliases=tuple(str(alias) for alias in aliases if alias))
        if alone and not spectral:
            split = partial(_split, name, fields, properties, location, kind)
            band = replace(band, split=cache(split))
        size = float(sized[1]) if sized and resampled else size
        place = rank if in_scene else math.inf
        yield _Entry(band, stem, kind, spectrum, in_scene, place, identity, size or 0)


def _band(
    name: str, bands: Sequence[Fields], number: int, properties: Fields, location: str, kind: _Kind
) -> Asset:
    """Band `number` of the file at `location`, whose bands have the fields `bands`."""
    own = bands[number - 1]
    shared = {} if kind.is_picture else stac_fields.inherited(properties)
    if kind is _Kind.MASK:
        shared = {key: value for key, value in shared.items() if key not in _SPECTRUM}
    fields = shared | dict(own)
    wavelength = stac_fields.number(fields, "center_wavelength")
    spectral = kind is _Kind.DATA and _states_spectrum(fields)
    classes = stac_fields.class_names(fields)
    if not classes and re.match(r"scl($|[_-])", name, re.IGNORECASE):
        classes = sentinel2.SCL_CLASSES
    measured = kind is _Kind.DATA and not (classes or _holds_flags(fields))
    return Asset(
        name,
        partial(_open_band, location, number, len(bands) if _ends_in_light(bands) else None),
        common_name=str(fields.get("common_name", "")),
        wavelength=wavelength,
        fwhm=stac_fields.number(fields, "full_width_half_max"),
        wavelength_units="um" if wavelength else "",
        class_names=classes,
        **stac_fields.radiometry(own, properties, location, spectral=spectral, measured=measured),
    )


def _open_band(location: str, number: int, not_alpha: int | None) -> Raster:
    """GDAL marks a fourth band of bytes as alpha by default, so the item knows better."""
    raster = open_gdal(location, [number])
    return without_alpha(raster) if _alpha_number(raster) == not_alpha else raster


def _alpha_number(raster: Raster) -> int | None:
    alpha = raster.planes.get("alpha")
    return alpha.numbers[0] if isinstance(alpha, GdalSource) else None


def _split(key: str, own: Fields, properties: Fields, location: str, kind: _Kind) -> list[Asset]:
    """The bands that an asset turns out to have. The item's list describes them if it fits."""
    raster = open_gdal(location)
    stored, count = raster.bands, len(raster.bands) + ("alpha" in raster.planes)
    listed = stac_fields.listed_bands(properties, properties) if kind is _Kind.DATA else []
    if len(listed) == count == _alpha_number(raster) and _ends_in_light(listed):
        stored = open_gdal(location, range(1, count + 1)).bands
    if len(listed) not in (len(stored), count):
        listed = []
    listed += [{}] * (count - len(listed))
    # What the asset says holds for each of its bands, but not for its alpha.
    numbers = [int(str(band.label)) for band in stored]
    bands = [shared | dict(own) if n in numbers else {} for n, shared in enumerate(listed, 1)]
    parts = []
    for number, band in zip(numbers, stored, strict=True):
        known = str(listed[number - 1].get("name", band.name))
        name = key if len(stored) == 1 else f"{key}_{known or number}"
        part = _band(name, bands, number, properties, location, kind)
        common = part.common_name or band.common_name
        aliases = tuple(alias for alias in (known, common) if alias and not alias.isdecimal())
        parts.append(replace(part, aliases=aliases, common_name=common))
    return parts
