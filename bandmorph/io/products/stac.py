"""STAC items, as pystac objects, dictionaries or JSON files."""

import json
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, Protocol, TypeGuard

from bandmorph.errors import InputError
from bandmorph.io.products.product import Product
from bandmorph.io.products.stac_assets import catalogue
from bandmorph.io.products.stac_fields import Fields, without_nulls
from bandmorph.io.storage import files, remote

_RASTER_TYPE = re.compile(r"image/(tiff|x\.geotiff|vnd\.stac\.geotiff|jp2)")
_RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".img")


class ItemObject(Protocol):
    """A `pystac.Item`, whose package need not be installed."""

    def to_dict(self, *, include_self_link: bool, transform_hrefs: bool) -> dict[str, Any]: ...
    def get_self_href(self) -> str | None: ...


ItemLike = Mapping[str, Any] | ItemObject


def is_item(value: object) -> TypeGuard[ItemLike]:
    return isinstance(value, Mapping) or (hasattr(value, "assets") and hasattr(value, "to_dict"))


def open_item(item: ItemLike) -> Product:
    """The product of a pystac item or of its dictionary."""
    with files.accessing("the STAC item"):
        if isinstance(item, Mapping):
            links = [link for link in item.get("links") or () if link and link.get("rel") == "self"]
            return _product(item, links[0].get("href") if links else None, ())
        # Transforming hrefs would fetch the item's root catalogue.
        fields = item.to_dict(include_self_link=False, transform_hrefs=False)
        return _product(fields, item.get_self_href(), ())


def open_item_file(location: str) -> Product:
    content = files.read_document(location)
    with files.accessing(location, "a STAC item"):
        return _product(json.loads(content), location, (location,))


def _product(item: Fields, own: str | None, documents: tuple[str, ...]) -> Product:
    item = without_nulls(item)
    title = files.shown(documents[0]) if documents else f"STAC item {item.get('id', '')}".strip()
    if not isinstance(item, Mapping) or item.get("type") != "Feature" or "assets" not in item:
        raise InputError(f"{title} is not a STAC item. Give one item, not a collection or search.")
    properties = item.get("properties", {})
    rasters = {key: asset for key, asset in item["assets"].items() if _is_raster(asset)}
    locations = _locations(rasters, files.parent_of(files.locate(own)) if own else "")
    if not locations:
        raise InputError(f"{title} has no GeoTIFF or JPEG 2000 asset. Open its data directly.")
    attrs = {"product": item.get("id"), "datetime": properties.get("datetime")}
    return Product(title, catalogue(rasters, locations, properties), attrs, documents)


def _is_raster(asset: Fields) -> bool:
    name = files.name_of(asset.get("href", "")).lower()
    typed = _RASTER_TYPE.match(asset.get("type", ""))
    return bool(asset.get("href") and (typed or name.endswith(_RASTER_SUFFIXES)))


def _href(asset: Fields) -> str:
    """The asset's address, or an alternate if only that is of a kind that can be read."""
    if not remote.is_unsupported(asset["href"]):
        return str(asset["href"])
    others = [other.get("href", "") for other in asset.get("alternate", {}).values()]
    usable = [href for href in others if remote.is_remote(href) and not remote.is_unsupported(href)]
    return str(min(usable, key=remote.is_s3, default=asset["href"]))  # S3 may need credentials.


def _locations(assets: Mapping[str, Fields], folder: str) -> dict[str, str]:
    """Where each asset is. If some were downloaded beside the item, those stand for it."""
    locations, downloaded = {}, {}
    for key, asset in assets.items():
        href = _href(asset)
        absolute = "://" in href or PurePath(href).is_absolute()
        locations[key] = files.locate(href) if absolute or not folder else files.join(folder, href)
        may_be_beside = folder and remote.is_remote(href) and not remote.is_remote(folder)
        if may_be_beside and (beside := files.find(folder, files.name_of(href))):
            downloaded[key] = beside
    if not downloaded:
        return locations
    local = locations | downloaded
    return {key: location for key, location in local.items() if not remote.is_remote(location)}
