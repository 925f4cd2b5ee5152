"""STAC items, as pystac objects, dictionaries or JSON files."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any, Protocol, TypeGuard

from bandmorph.errors import InputError
from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.products import sentinel2
from bandmorph.io.products.product import Asset, Product
from bandmorph.io.storage import files, remote

_RASTER_TYPE = re.compile(r"image/(tiff|x\.geotiff|vnd\.stac\.geotiff|jp2)")
_RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".img")
_PICTURES = {"thumbnail", "overview", "visual", "preview", "rendered_preview"}
_LANDSAT_REFLECTANCE = re.compile(r"L\w\d\d_L2S\w_.*_02_T\d_SR_B\d\.TIF", re.IGNORECASE)


class ItemObject(Protocol):
    """A `pystac.Item`, whose package need not be installed."""

    def to_dict(self, *, include_self_link: bool, transform_hrefs: bool) -> dict[str, Any]: ...
    def get_self_href(self) -> str | None: ...


ItemLike = Mapping[str, Any] | ItemObject


def is_item(value: object) -> TypeGuard[ItemLike]:
    return isinstance(value, Mapping) or (hasattr(value, "assets") and hasattr(value, "to_dict"))


def open_item(item: ItemLike) -> Product:
    """The product of a pystac item or of its dictionary."""
    if isinstance(item, Mapping):
        links = [link for link in item.get("links", ()) if link.get("rel") == "self"]
        return _product(item, links[0]["href"] if links else None, ())
    # Transforming hrefs would fetch the item's root catalogue.
    fields = item.to_dict(include_self_link=False, transform_hrefs=False)
    return _product(fields, item.get_self_href(), ())


def open_item_file(location: str) -> Product:
    content = files.read_document(location)
    with files.accessing(location, "a STAC item"):
        return _product(json.loads(content), location, (location,))


def _product(item: Mapping[str, Any], own: str | None, documents: tuple[str, ...]) -> Product:
    title = files.shown(documents[0]) if documents else f"STAC item {item.get('id', '')}".strip()
    if not isinstance(item, Mapping) or item.get("type") != "Feature" or "assets" not in item:
        raise InputError(f"{title} is not a STAC item. Give one item, not a collection or search.")
    properties = item.get("properties", {})
    rasters = {key: asset for key, asset in item["assets"].items() if _is_raster(asset)}
    locations = _locations(rasters, files.parent_of(files.locate(own)) if own else "")
    ranked = [
        entry
        for key, location in locations.items()
        for entry in _assets(key, rasters[key], location, properties)
    ]
    if not ranked:
        raise InputError(f"{title} has no GeoTIFF or JPEG 2000 asset. Open its data directly.")
    assets = _without_copies([asset for _, asset in sorted(ranked, key=lambda entry: entry[0])])
    attrs = {"product": item.get("id"), "datetime": properties.get("datetime")}
    return Product(title, assets, attrs, documents)


def _is_raster(asset: Mapping[str, Any]) -> bool:
    name = files.name_of(asset.get("href", "")).lower()
    return bool(_RASTER_TYPE.match(asset.get("type") or "")) or name.endswith(_RASTER_SUFFIXES)


def _locations(assets: Mapping[str, Any], folder: str) -> dict[str, str]:
    """Where each asset is. If some were downloaded beside the item, those stand for it."""
    locations, downloaded = {}, {}
    for key, asset in assets.items():
        href = asset["href"]
        absolute = "://" in href or PurePath(href).is_absolute()
        locations[key] = files.locate(href) if absolute or not folder else files.join(folder, href)
        may_be_beside = folder and remote.is_remote(href) and not remote.is_remote(folder)
        if may_be_beside and (beside := files.find(folder, files.name_of(href))):
            downloaded[key] = beside
    if not downloaded:
        return locations
    local = locations | downloaded
    return {key: location for key, location in local.items() if not remote.is_remote(location)}


def _band_fields(asset: Mapping[str, Any], properties: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What the item says of each band of an asset, under keys without their prefixes."""
    listed = [asset.get(key) or [] for key in ("eo:bands", "raster:bands", "bands")]
    bands = []
    for at in range(max(1, *map(len, listed))):
        fields = dict(asset)
        for entry in (entries[at] for entries in listed if at < len(entries)):
            # Before STAC 1.0, an asset's bands were positions in the item's list.
            shared = properties.get("eo:bands", ())
            fields |= (
                entry if isinstance(entry, Mapping) else dict(enumerate(shared)).get(entry, {})
            )
        bands.append({key.rpartition(":")[2]: value for key, value in fields.items()})
    return bands


def _assets(
    key: str, asset: Mapping[str, Any], location: str, properties: Mapping[str, Any]
) -> Iterator[tuple[float, Asset]]:
    """Each band of an asset, after its wavelength."""
    bands = _band_fields(asset, properties)
    stem = re.sub(r"\.(tiff?|jp2)$", "", key, flags=re.IGNORECASE)
    picture = bool(_PICTURES & {stem.partition("-")[0], *(asset.get("roles") or ())})
    for number, fields in enumerate(bands, 1):
        spectral = not picture and bool(fields.keys() & {"center_wavelength", "common_name"})
        name = stem if len(bands) == 1 else f"{stem}_{fields.get('name', number)}"
        known = (fields.get("name"), fields.get("common_name")) if spectral else ()
        file_stem = PurePath(files.name_of(location)).stem
        aliases = (key, *known, *([file_stem] if len(bands) == 1 else []))
        radiometry = _implied_radiometry(fields, location, properties) if spectral else {}
        yield (
            fields.get("center_wavelength", math.inf) if spectral else math.inf,
            Asset(
                name,
                partial(open_gdal, location, [number] if len(bands) > 1 or spectral else None),
                tuple(str(alias) for alias in aliases if alias),
                default=spectral and fields.get("common_name") != "pan",
                **{field: fields.get(field) for field in ("nodata", "scale", "offset")}
                | radiometry,
            ),
        )


def _implied_radiometry(
    fields: Mapping[str, Any], location: str, properties: Mapping[str, Any]
) -> dict[str, Any]:
    """What a mission's specification says, where catalogues leave it out."""
    if properties.get("earthsearch:boa_offset_applied"):
        return {"offset": 0.0}
    if "scale" in fields:
        return {}
    if baseline := properties.get("s2:processing_baseline"):
        offset = sentinel2.OFFSET if float(baseline) >= sentinel2.FIRST_OFFSET_BASELINE else 0.0
        return {"nodata": 0, "scale": sentinel2.SCALE, "offset": offset}
    if _LANDSAT_REFLECTANCE.fullmatch(files.name_of(location)):
        return {"nodata": 0, "scale": 2.75e-5, "offset": -0.2}
    return {}


def _without_copies(assets: list[Asset]) -> list[Asset]:
    """The assets with each alias on one band. Some catalogues list "red" and "red-jp2"."""
    names = {asset.name for asset in assets}
    taken = {name.lower() for name in names}
    result = []
    for asset in sorted(assets, key=lambda asset: _is_copy(asset, names)):
        aliases = tuple(alias for alias in asset.aliases if alias.lower() not in taken)
        taken |= {alias.lower() for alias in aliases}
        default = asset.default and not _is_copy(asset, names)
        result.append(replace(asset, aliases=aliases, default=default))
    return result


def _is_copy(asset: Asset, names: set[str]) -> bool:
    return asset.name.rpartition("-")[0] in names
