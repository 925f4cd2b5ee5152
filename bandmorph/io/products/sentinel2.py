"""Sentinel-2: SAFE folders and zips, EOPF Zarr stores, and folders of band files."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree import ElementTree

from rasterio.crs import CRS

from bandmorph.errors import InputError
from bandmorph.io.metadata.common_names import SENTINEL_2
from bandmorph.io.metadata.crs import parse_crs
from bandmorph.io.products.product import Asset, Product, open_band_file
from bandmorph.io.raster import Raster
from bandmorph.io.storage import files
from bandmorph.io.storage.archives import Archive

SCL_CLASSES = {
    **{0: "nodata", 1: "saturated", 2: "dark", 3: "shadow", 4: "vegetation", 5: "bare"},
    **{6: "water", 7: "unclassified", 8: "cloud_medium", 9: "cloud_high", 10: "cirrus", 11: "snow"},
}
SCALE, OFFSET, FIRST_OFFSET_BASELINE = 1e-4, -0.1, 4.0
_LAYERS = (*SENTINEL_2, "SCL", "AOT", "WVP")
METADATA_NAME = re.compile(r"MTD_MSIL(1C|2A)\.xml", re.IGNORECASE)
_IMAGE_NAME = re.compile(
    rf"(?:.*_)?({'|'.join(_LAYERS)})(?:_(\d+)m)?(?:\.(?:jp2|tiff?))?", re.IGNORECASE
)


def _asset(name: str, opener: Callable[[], Raster], **described: Any) -> Asset:
    if name not in SENTINEL_2:
        classes = SCL_CLASSES if name == "SCL" else {}
        return Asset(name, opener, nodata=0, default=False, class_names=classes, **described)
    aliases = name.replace("B0", "B"), SENTINEL_2[name]
    return Asset(name, opener, aliases, nodata=0, common_name=SENTINEL_2[name], **described)


def _finest_images(paths: Sequence[str]) -> dict[str, str]:
    """The finest file of each layer, in spectral order. Level 2A also holds coarser copies."""
    found = [
        (match, path) for path in paths if (match := _IMAGE_NAME.fullmatch(files.name_of(path)))
    ]
    found.sort(key=lambda item: -int(item[0][2] or 0))
    images = {match[1].upper(): path for match, path in found}
    return {name: images[name] for name in _LAYERS if name in images}


def open_safe(metadata: str) -> Product:
    """A SAFE folder, by its MTD_MSIL1C.xml or MTD_MSIL2A.xml."""
    folder = files.parent_of(metadata)
    find = partial(files.find, folder)
    return _safe(files.shown(folder), metadata, files.read_document(metadata), find)


def open_archived_safe(archive: Archive, member: str) -> Product:
    find = partial(archive.find_beside, member)
    return _safe(archive.location, archive.location, archive.read_document(member), find)


def _safe(title: str, document: str, xml: bytes, find: Callable[[str], str | None]) -> Product:
    with files.accessing(document, "Sentinel-2 metadata"):
        root = ElementTree.fromstring(xml)
        layers = _described_layers(root)
    listed = [
        (e.text or "").strip() for e in (*root.iter("IMAGE_FILE"), *root.iter("IMAGE_FILE_2A"))
    ]
    present = [found for path in listed if (found := find(f"{path}.jp2") or find(f"{path}.tif"))]
    assets = [
        _asset(name, partial(open_band_file, path), **layers.get(name, {}))
        for name, path in _finest_images(present).items()
    ]
    attrs = {
        "product": root.findtext(".//PRODUCT_URI"),
        "datetime": root.findtext(".//PRODUCT_START_TIME"),
        "processing_baseline": root.findtext(".//PROCESSING_BASELINE"),
    }
    return Product(title, assets, attrs, (document,))


def _described_layers(root: ElementTree.Element) -> dict[str, dict[str, Any]]:
    """The scale, offset and wavelength of each layer, as far as the metadata gives them."""

    def steps_of(*prefixes: str) -> float:
        texts = (root.findtext(f".//{prefix}QUANTIFICATION_VALUE") for prefix in prefixes)
        return float(next(filter(None, texts), 0))

    names, steps = list(SENTINEL_2), steps_of("BOA_", "L2A_BOA_", "") or 10000
    layers: dict[str, dict[str, Any]] = {n: {"scale": 1 / steps, "offset": 0.0} for n in names}
    for element in (*root.iter("BOA_ADD_OFFSET"), *root.iter("RADIO_ADD_OFFSET")):
        layers[names[int(element.attrib["band_id"])]]["offset"] = float(element.text or 0) / steps
    for element in root.iter("Spectral_Information"):
        if centre := element.findtext("Wavelength/CENTRAL"):
            layers[names[int(element.attrib["bandId"])]].update(
                wavelength=float(centre), fwhm=_fwhm(element), wavelength_units="nm"
            )
    for name in ("AOT", "WVP"):
        if own := steps_of(f"{name}_", f"L2A_{name}_"):
            layers[name] = {"scale": 1 / own}
    return layers


def _fwhm(band: ElementTree.Element) -> float | None:
    """From the response curve. MIN and MAX are that curve's ends, up to twice as far apart."""
    response = list(map(float, band.findtext("Spectral_Response/VALUES", "").split()))
    half = max(response, default=0) / 2
    above = [at for at, value in enumerate(response) if value >= half]
    step = float(band.findtext("Spectral_Response/STEP") or 1)
    return step * (above[-1] - above[0] + 1) if above else None


def open_band_folder(folder: str, names: Sequence[str]) -> Product | None:
    """Files named for Sentinel-2 bands, such as B02.tif, with no metadata. None if not so."""
    rasters = [name for name in names if name.lower().endswith((".jp2", ".tif", ".tiff"))]
    images = _finest_images(rasters)
    # Landsat has a B10 and a B11 too.
    if not images.keys() - {"B10", "B11"}:
        return None
    scenes = {name[: match.start(1)] for name in rasters if (match := _IMAGE_NAME.fullmatch(name))}
    if len(scenes) > 1:
        raise InputError(f"{files.shown(folder)} holds bands of several scenes. List those of one.")
    assets = [
        _asset(name, partial(open_band_file, files.join(folder, path)))
        for name, path in images.items()
    ]
    # Seven bands from B01 and no near infrared of Sentinel-2's are those of Landsat or MODIS.
    if images.keys() >= set(_LAYERS[:7]) and not images.keys() & {"B08", "B8A", "B12", "SCL"}:
        assets = [replace(asset, aliases=asset.aliases[:1], common_name="") for asset in assets]
    return Product(files.shown(folder), assets, offset_known=False)


def open_eopf(location: str, root: Any) -> Product | None:
    """A product in the EOPF's Zarr layout. None if the store is laid out otherwise."""
    from bandmorph.io.formats.zarr_store import members

    if not hasattr(root, "members") or "measurements/reflectance" not in root:
        return None
    paths = []
    for parent in ("measurements/reflectance", "conditions/mask/l2a_classification"):
        groups: dict[str, Any] = members(root[parent]) if parent in root else {}
        for size, group in groups.items():
            if match := re.fullmatch(r"r(\d+)m", size):
                paths += [(-int(match[1]), name, group.path) for name in members(group)]
    finest = {name.upper(): (name, group) for _, name, group in sorted(paths)}
    properties = root.attrs.get("stac_discovery", {}).get("properties", {})
    codes = (
        root.attrs.get("other_metadata", {}).get("horizontal_CRS_code"),
        *(properties.get(key) for key in ("proj:code", "proj:epsg")),
    )
    crs = next(filter(None, map(parse_crs, codes)), None)
    assets = [
        _asset(name, partial(_open_eopf_band, location, *finest[name], crs))
        for name in _LAYERS
        if name in finest
    ]
    attrs = {"datetime": properties.get("datetime") or properties.get("start_datetime")}
    return Product(files.shown(location), assets, attrs) if assets else None


def _open_eopf_band(location: str, name: str, group: str, crs: CRS | None) -> Raster:
    from bandmorph.io.formats.zarr_store import open_zarr

    raster = open_zarr(location, None, [name], group)
    # The arrays' other attributes describe their own resolution, which may not last.
    return replace(raster, grid=replace(raster.grid, crs=raster.grid.crs or crs), attrs={})
