"""Landsat products, by their MTL file in text, XML or JSON."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from xml.etree import ElementTree

from bandmorph.errors import InputError
from bandmorph.io.products.product import Asset, Product, open_band_file
from bandmorph.io.storage import files
from bandmorph.io.storage.archives import Archive

METADATA_NAME = re.compile(r"(.*)_MTL\.(txt|xml|json)", re.IGNORECASE)

# Each sensor's bands in spectral order, with the panchromatic band last.
_OLI = {
    **{"1": "coastal", "2": "blue", "3": "green", "4": "red", "5": "nir", "9": "cirrus"},
    **{"6": "swir16", "7": "swir22", "10": "lwir11", "11": "lwir12", "8": "pan"},
}
_TM = {
    **{"1": "blue", "2": "green", "3": "red", "4": "nir", "5": "swir16", "7": "swir22"},
    **{"6": "lwir", "6_VCID_1": "lwir", "6_VCID_2": "lwir_high_gain", "8": "pan"},
}
_MSS = ("green", "red", "nir08", "nir09")  # Bands 4 to 7 of Landsat 1 to 3, and 1 to 4 after.
_NULLS = ("", "NULL", "NONE")
_QUALITY = {
    "FILE_NAME_QUALITY_L1_PIXEL": "QA_PIXEL",
    "FILE_NAME_QUALITY_L1_RADIOMETRIC_SATURATION": "QA_RADSAT",
    "FILE_NAME_QUALITY_L2_AEROSOL": "SR_QA_AEROSOL",
    "FILE_NAME_BAND_QUALITY": "BQA",
}


def open_landsat(metadata: str) -> Product:
    """A product's folder, by its MTL file."""
    find = partial(files.find, files.parent_of(metadata))
    return _product(metadata, files.read_document(metadata), find)


def open_archived(archive: Archive, member: str) -> Product:
    """A product in an archive, such as the tar file that the USGS delivers, by its MTL file."""
    paths = {files.name_of(name): archive.gdal_name(name) for name in archive.sizes}
    return _product(archive.location, archive.read_document(member), paths.get)


def _product(metadata: str, content: bytes, find: Callable[[str], str | None]) -> Product:
    fields: dict[str, str] = {}
    with files.accessing(metadata, "Landsat metadata"):
        for key, value in _fields(content):
            # Level 2 comes first. Its Level 1 parent follows, under the same keys.
            fields.setdefault(key, value)
        if not any(key.startswith("FILE_NAME_BAND_") for key in fields):
            raise InputError(
                f"{files.shown(metadata)} names no band files, so it is not a whole Landsat MTL "
                "file. Fetch it again, or list the band files instead."
            )
        assets = list(_assets(fields, find))
        missing = [f"B{number}" for number in _bands(fields) if _is_missing(fields, number)]
    attrs = {
        "product": fields.get("LANDSAT_PRODUCT_ID") or fields.get("LANDSAT_SCENE_ID"),
        "datetime": fields.get("DATE_ACQUIRED"),
    }
    title, doubt = files.shown(metadata), ""
    if missing:
        doubt = (
            f"{title} marks {', '.join(missing)} as missing, so the scene is read without. "
            "Name the bands that you want with --bands."
        )
    return Product(title, assets, attrs, (metadata,), bands_doubt=doubt)


def _fields(content: bytes) -> Iterator[tuple[str, str]]:
    text = content.decode("utf-8-sig", errors="replace").lstrip()
    if text.startswith("<"):
        for element in ElementTree.fromstring(content).iter():
            yield element.tag, (element.text or "").strip()
    elif text.startswith("{"):
        yield from _leaves(json.loads(text))
    else:
        yield from re.findall(r'^[^\S\n]*+(\w++) *= *"?([^"\r\n]*)', text, re.MULTILINE)


def _leaves(tree: dict[str, Any]) -> Iterator[tuple[str, str]]:
    # JSON keeps no order, so Level 1 is put last here.
    for key in sorted(tree, key=lambda key: key.startswith("LEVEL1")):
        yield from _leaves(tree[key]) if isinstance(tree[key], dict) else [(key, str(tree[key]))]


def _bands(fields: dict[str, str]) -> dict[str, str]:
    sensor = fields.get("SENSOR_ID", "")
    if sensor != "MSS":
        return _TM if "TM" in sensor else _OLI
    early = any(f"FILE_NAME_BAND_{number}" in fields for number in (5, 6, 7))
    early |= fields.get("SPACECRAFT_ID", "").endswith(("1", "2", "3"))
    return {str(number): name for number, name in enumerate(_MSS, 4 if early else 1)}


def _is_missing(fields: dict[str, str], number: str) -> bool:
    """Whether the band was never received. It may still have a file, full of nodata."""
    if present := fields.get(f"PRESENT_BAND_{number}", "").strip().upper():
        return present in ("M", "N")
    return any(text.strip().upper() in _NULLS for text in _rescaling(fields, number))


def _rescaling(fields: dict[str, str], key: str) -> list[str]:
    """A band's scale and offset as they are written, if they are."""
    for quantity in ("TEMPERATURE", "REFLECTANCE", "RADIANCE"):
        scale, offset = (f"{quantity}_{term}_BAND_{key}" for term in ("MULT", "ADD"))
        if scale in fields:
            if offset not in fields:
                raise ValueError(f"it has {scale} but no {offset}")
            return [fields[scale], fields[offset]]
    return []


def _assets(fields: dict[str, str], find: Callable[[str], str | None]) -> Iterator[Asset]:
    level2 = fields.get("PROCESSING_LEVEL", "").startswith("L2")
    for number, common in _bands(fields).items():
        thermal = common.startswith("lwir")
        key = f"ST_B{number}" if level2 and thermal else number
        file_name = fields.get(f"FILE_NAME_BAND_{key}", "")
        location = file_name and find(files.name_of(file_name))
        if not location or (level2 and "_L2S" not in file_name):
            continue
        name = f"{('ST_' if thermal else 'SR_') if level2 else ''}B{number}"
        texts = _rescaling(fields, key) or ["", ""]
        scale, offset = (None if text.strip().upper() in _NULLS else float(text) for text in texts)
        yield Asset(
            name,
            partial(open_band_file, location),
            (number, f"B{number}", common),
            nodata=0,
            scale=scale,
            offset=offset,
            default=not (common == "pan" or (level2 and thermal) or _is_missing(fields, number)),
            common_name=common.removesuffix("_high_gain"),
        )
    for key, name in _QUALITY.items():
        if key in fields and (location := find(files.name_of(fields[key]))):
            yield Asset(name, partial(open_band_file, location), default=False)
