"""Landsat products, by their MTL file in text, XML or JSON."""

import io
import json
import re
import tarfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from xml.etree import ElementTree

from bandmorph.errors import InputError
from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.products.product import Asset, Product
from bandmorph.io.storage import files, limits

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
_MSS = {str(number): "" for number in range(1, 8)}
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


def open_tar(location: str) -> Product:
    """A product in the tar file that the USGS delivers."""
    with files.accessing(location, "a tar file"), tarfile.open(location) as archive:
        members = {files.name_of(member.name): member for member in archive if member.isfile()}
        documents = [member for name, member in members.items() if METADATA_NAME.fullmatch(name)]
        if len({member.name.rpartition(".")[0] for member in documents}) != 1:
            raise InputError(f"{location} does not hold one Landsat product. Unpack it first.")
        limits.check_document(f"{documents[0].name} in {location}", documents[0].size)
        content = (archive.extractfile(documents[0]) or io.BytesIO()).read()
    paths = {
        name: f"/vsitar/{{{location}}}/{member.name.removeprefix('./')}"
        for name, member in members.items()
    }
    return _product(location, content, paths.get)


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
    attrs = {
        "product": fields.get("LANDSAT_PRODUCT_ID") or fields.get("LANDSAT_SCENE_ID"),
        "datetime": fields.get("DATE_ACQUIRED"),
    }
    return Product(files.shown(metadata), assets, attrs, (metadata,))


def _fields(content: bytes) -> Iterator[tuple[str, str]]:
    text = content.decode("utf-8-sig", errors="replace").lstrip()
    if text.startswith("<"):
        for element in ElementTree.fromstring(content).iter():
            yield element.tag, (element.text or "").strip()
    elif text.startswith("{"):
        yield from _leaves(json.loads(text))
    else:
        yield from re.findall(r'^\s*(\w+) *= *"?([^"\r\n]*)', text, re.MULTILINE)


def _leaves(tree: dict[str, Any]) -> Iterator[tuple[str, str]]:
    # JSON keeps no order, so Level 1 is put last here.
    for key in sorted(tree, key=lambda key: key.startswith("LEVEL1")):
        yield from _leaves(tree[key]) if isinstance(tree[key], dict) else [(key, str(tree[key]))]


def _assets(fields: dict[str, str], find: Callable[[str], str | None]) -> Iterator[Asset]:
    sensor = fields.get("SENSOR_ID", "")
    bands = _MSS if sensor == "MSS" else _TM if "TM" in sensor else _OLI
    level2 = fields.get("PROCESSING_LEVEL", "").startswith("L2")
    for number, common in bands.items():
        thermal = common.startswith("lwir")
        key = f"ST_B{number}" if level2 and thermal else number
        file_name = fields.get(f"FILE_NAME_BAND_{key}", "")
        location = file_name and find(files.name_of(file_name))
        if not location or (level2 and "_L2S" not in file_name):
            continue
        name = f"{('ST_' if thermal else 'SR_') if level2 else ''}B{number}"
        quantities = ("TEMPERATURE", "REFLECTANCE", "RADIANCE")
        quantity = next((q for q in quantities if f"{q}_MULT_BAND_{key}" in fields), None)
        yield Asset(
            name,
            partial(open_gdal, location),
            (number, f"B{number}", *([common] if common else [])),
            nodata=0,
            scale=float(fields[f"{quantity}_MULT_BAND_{key}"]) if quantity else None,
            offset=float(fields[f"{quantity}_ADD_BAND_{key}"]) if quantity else None,
            default=common != "pan" and not (level2 and thermal),
        )
    for key, name in _QUALITY.items():
        if key in fields and (location := find(files.name_of(fields[key]))):
            yield Asset(name, partial(open_gdal, location), default=False)
