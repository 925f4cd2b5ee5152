"""What a STAC item says of each band of an asset, in any version of the specification."""

import re
from collections.abc import Mapping
from typing import Any

from bandmorph.io.products import sentinel2
from bandmorph.io.storage import files

Fields = Mapping[str, Any]

_LISTS = ("eo:bands", "raster:bands", "bands")
# The item's properties that stand for every asset that does not state its own.
_INHERITED = (
    *("nodata", "raster:scale", "raster:offset", "classification:classes"),
    *("eo:common_name", "eo:center_wavelength", "eo:full_width_half_max"),
)
_LANDSAT_REFLECTANCE = re.compile(r"L\w\d\d_L2S\w_.*_02_T\d_SR_B\d\.TIF", re.IGNORECASE)


def without_nulls(value: Any) -> Any:
    """JSON in which a field that is null is absent. Lists keep their positions."""
    if isinstance(value, Mapping):
        return {key: without_nulls(each) for key, each in value.items() if each is not None}
    return list(map(without_nulls, value)) if isinstance(value, list | tuple) else value


def _unprefixed(fields: Fields) -> dict[str, Any]:
    return {key.rpartition(":")[2]: value for key, value in fields.items()}


def listed_bands(holder: Fields, properties: Fields) -> list[dict[str, Any]]:
    """The bands that an asset or the item lists, under keys without their prefixes."""
    lists = [holder.get(key, []) for key in _LISTS]
    lists = [[each] if isinstance(each, Mapping) else each for each in lists]
    shared = [] if holder is properties else listed_bands(properties, properties)
    bands: list[dict[str, Any]] = [{} for _ in range(max(map(len, lists)))]
    for entries in lists:
        for band, entry in zip(bands, entries, strict=False):
            if isinstance(entry, Mapping):
                band.update(_unprefixed(entry))
            elif isinstance(entry, str):
                band.update(name=entry)
            else:  # Before STAC 1.0, an asset's bands were positions in the item's list.
                band.update(dict(enumerate(shared)).get(entry, {}))
    return bands


def band_fields(key: str, asset: Fields, properties: Fields) -> list[dict[str, Any]]:
    """The fields of each band that an asset is known to have, or else those of the asset."""
    shared = {band["name"]: band for band in listed_bands(properties, properties) if "name" in band}
    return [
        shared.get(band.get("name", key), {}) | _unprefixed(asset) | band
        for band in listed_bands(asset, properties) or [{}]
    ]


def inherited(properties: Fields) -> dict[str, Any]:
    fields = _unprefixed({key: properties[key] for key in _INHERITED if key in properties})
    bands = listed_bands(properties, properties)
    if len(bands) == 1 and "name" not in bands[0]:  # It describes no band in particular.
        fields |= bands[0]
    return fields


def radiometry(
    own: Fields, properties: Fields, location: str, *, spectral: bool, measured: bool
) -> dict[str, Any]:
    """A band's nodata, scale and offset: its own, else the item's, else its mission's."""
    shared = inherited(properties)
    if not measured:  # Classes and pictures have no scale, whatever the other assets share.
        shared = {"nodata": shared.get("nodata")}
    fields = shared | dict(own)
    name = files.name_of(location)
    is_jpeg2000 = name.lower().endswith(".jp2") or "jp2" in own.get("type", "")
    # Earth Search takes the offset out of its own COGs, and not out of ESA's files.
    if spectral and properties.get("earthsearch:boa_offset_applied") and not is_jpeg2000:
        fields["offset"] = 0.0
    elif spectral and "scale" not in own:
        fields = _of_mission(name, properties) | fields
    return {"nodata": fields.get("nodata")} | {k: number(fields, k) for k in ("scale", "offset")}


def number(fields: Fields, key: str) -> float | None:
    value = fields.get(key)
    return value if value is None or isinstance(value, int) else float(value)


def _of_mission(file_name: str, properties: Fields) -> dict[str, Any]:
    if baseline := properties.get("s2:processing_baseline"):
        offset = sentinel2.OFFSET if float(baseline) >= sentinel2.FIRST_OFFSET_BASELINE else 0.0
        return {"nodata": 0, "scale": sentinel2.SCALE, "offset": offset}
    if _LANDSAT_REFLECTANCE.fullmatch(file_name):
        return {"nodata": 0, "scale": 2.75e-5, "offset": -0.2}
    return {}


def class_names(fields: Fields) -> dict[int, str]:
    """Names from the classification extension, or from the file extension that came before."""
    named = [
        (each.get("value"), each.get("name") or each.get("title") or each.get("description"))
        for each in _objects(fields.get("classes"))
    ] or [
        (value, each.get("summary"))
        for each in _objects(fields.get("values"))
        for value in each.get("values", ())
    ]
    return {value: str(name) for value, name in named if isinstance(value, int) and name}


def _objects(value: object) -> list[Fields]:
    return [each for each in value if isinstance(each, Mapping)] if isinstance(value, list) else []


def pixel_size(fields: Fields) -> float | None:
    """Going by what describes the file, before `gsd`, which may describe the sensor."""
    across = next(iter(fields.get("transform", ())), None)
    sizes = across, fields.get("spatial_resolution"), fields.get("gsd")
    return next((abs(size) for size in sizes if isinstance(size, int | float)), None)
