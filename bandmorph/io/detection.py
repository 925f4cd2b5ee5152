"""Telling what kind of input a source is, and handing it to the right reader."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath

from bandmorph.errors import InputError, MissingExtraError
from bandmorph.io.archived import open_archived
from bandmorph.io.formats import netcdf_content
from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.formats.gdal_files import location_behind
from bandmorph.io.formats.netcdf import open_netcdf
from bandmorph.io.products import landsat, sentinel2, stac
from bandmorph.io.products.product import Product
from bandmorph.io.raster import (
    Raster,
    Selection,
    choose_bands,
    common_grid,
    grid_at,
    resample,
    stack,
)
from bandmorph.io.storage import archives, files, remote

SourceLike = str | os.PathLike[str] | stac.ItemLike | Sequence["SourceLike"]
Opener = Callable[[Selection], Raster]  # opens the chosen bands of a file
Found = Product | Opener | list["Found"]

_ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json", ".zmetadata")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_HDF5_SUFFIXES = (".h5", ".he5", ".hdf", ".hdf5")
_OTHER_ARCHIVES = (".bz2", ".tbz2", ".xz", ".txz", ".zst", ".7z", ".rar", ".z")
_REMOTE_ARCHIVE = re.compile(r"\.(zip|tar|tgz|(tar|tiff?|asc|nc)\.gz)$", re.IGNORECASE)
_FROM_ITEM = ("scale", "offset", "wavelength", "fwhm", "wavelength_units")
_GDAL_SYNTAX = re.compile(r"/vsi\w+[/?]|[A-Za-z][\w+]+:")


def as_raster(found: Found, bands: Selection, resolution: float | None) -> Raster:
    """Open what `identify` found."""
    if isinstance(found, Product):
        return found.open(bands, resolution)
    if isinstance(found, list):
        return _stack_files(found, bands, resolution)
    raster = found(bands)
    return raster if resolution is None else resample(raster, grid_at(raster, resolution))


def identify(source: SourceLike, variables: Sequence[str] | None = None) -> Found:
    """A Product, a function that opens chosen bands of a file, or a list of those."""
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("The list of inputs is empty. Name at least one file.")
        found = [identify(each, variables) for each in source]
        return found[0] if len(found) == 1 else found
    if stac.is_item(source):
        product: Found = stac.open_item(source)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, an address, a list of them, "
            "or a STAC item."
        )
    elif _is_gdal_syntax(name := os.fspath(source)):
        return partial(open_gdal, _anchored(name), variables=variables)
    else:
        location = files.locate(name)
        product = _identify_location(location, variables)
        if not isinstance(product, Product):
            return product
    if variables:
        raise InputError("A product has bands rather than variables. Select them with --bands.")
    return product


def _is_gdal_syntax(name: str) -> bool:
    if name.startswith("oss://"):  # rasterio's own spelling of /vsioss/.
        return True
    remote.refuse_unsupported(name)
    if remote.is_remote(name) or name.startswith("file://") or os.path.lexists(name):
        return False
    return bool(_GDAL_SYNTAX.match(name))


def _anchored(name: str) -> str:
    """A name in GDAL's syntax, with its path made absolute for workers in other folders."""
    name = re.sub("^oss://", "/vsioss/", name)
    if match := re.fullmatch(r"(zip|tar|gzip)(?:\+file)?://(.+?)(?:!/?(.*))?", name):
        name = f"/vsi{match[1]}/{match[2]}{'/' + match[3] if match[3] else ''}"
    for match in re.finditer(r'"([^"]+)"|(?<=:)([^:"]+)|^/vsi(?:zip|tar|gzip)/\{?(.+?\.\w+)', name):
        group = match.lastindex or 0
        if not PurePath(match[group]).is_absolute() and Path(match[group]).is_file():
            return (
                name[: match.start(group)] + files.locate(match[group]) + name[match.end(group) :]
            )
    if location_behind(name) == files.locate(name):  # A missing file with a colon in its name.
        return name if name.partition(":")[0].isupper() else files.locate(name)
    return name


def _identify_location(location: str, variables: Sequence[str] | None) -> Found:
    name = files.name_of(location)
    suffix = PurePath(name).suffix.lower()
    if name in _ZARR_MARKERS:
        return _zarr(files.parent_of(location), variables)
    if name.lower() == "manifest.safe":
        return _identify_location(files.parent_of(location), variables)
    if (names := files.list_folder(location)) is not None:
        return _identify_folder(location, names, variables)
    if sentinel2.METADATA_NAME.fullmatch(name):
        return sentinel2.open_safe(location)
    if landsat.METADATA_NAME.fullmatch(name):
        return landsat.open_landsat(location)
    if suffix in (".json", ".geojson"):
        return stac.open_item_file(location)
    if suffix in _NETCDF_SUFFIXES:
        return partial(open_netcdf, location, variables=variables)
    if remote.is_remote(location):
        return _identify_address(location, suffix, variables)
    if Path(location).exists() and not Path(location).is_file():
        raise InputError(f"{location} is a pipe or device. Save the raster to a file first.")
    if suffix in archives.SUFFIXES:
        return _identify_archive(archives.open_archive(location), variables)
    if suffix in _OTHER_ARCHIVES and Path(location).exists():
        raise InputError(f"Only zip, tar and gzip archives are read. Unpack {location} first.")
    return _identify_file(_image_of_header(location) if suffix == ".hdr" else location, variables)


def _identify_file(location: str, variables: Sequence[str] | None) -> Opener:
    """NetCDF goes to its own reader under any name, since GDAL's for HDF5 knows nothing of CF."""
    with files.accessing(location), Path(location).open("rb") as file:
        head = file.read(netcdf_content.HEAD_BYTES)
    try:
        if netcdf_content.may_be_netcdf(head) and netcdf_content.is_netcdf(location, head):
            return partial(open_netcdf, location, variables=variables)
    except MissingExtraError as error:
        return _unexamined(location, variables, str(error))
    return partial(open_gdal, location, variables=variables)


def _unexamined(location: str, variables: Sequence[str] | None, remedy: str) -> Opener:
    return partial(netcdf_content.open_unexamined, location, variables=variables, remedy=remedy)


def _identify_address(location: str, suffix: str, variables: Sequence[str] | None) -> Found:
    """What an address holds, going by its name, since HTTP has no listings."""
    if not remote.is_s3(location) and re.search(r"\.zarr(/|\?|$)", location, re.IGNORECASE):
        return _zarr(location, variables)
    if suffix == ".safe":
        level = "1C" if "MSIL1C" in location else "2A"
        return sentinel2.open_safe(files.join(location, f"MTD_MSIL{level}.xml"))
    if _REMOTE_ARCHIVE.search(files.name_of(location)):
        raise InputError(f"Archives are read locally only. Download {files.shown(location)}.")
    if suffix in _HDF5_SUFFIXES:
        return _unexamined(location, variables, "Download it first.")
    return partial(open_gdal, location, variables=variables)


def _identify_folder(folder: str, names: list[str], variables: Sequence[str] | None) -> Found:
    if set(names) & set(_ZARR_MARKERS):
        return _zarr(folder, variables)
    if metadata := [name for name in names if sentinel2.METADATA_NAME.fullmatch(name)]:
        return sentinel2.open_safe(files.join(folder, metadata[0]))
    scenes = {match[1]: match[0] for match in map(landsat.METADATA_NAME.fullmatch, names) if match}
    if len(scenes) > 1:
        raise InputError(f"{files.shown(folder)} holds several Landsat scenes. Name one MTL file.")
    if scenes:
        return landsat.open_landsat(files.join(folder, scenes.popitem()[1]))
    if product := sentinel2.open_band_folder(folder, names):
        return _described_by_item(product, folder, names)
    if {"hdr.adf", "HDR.ADF", "manifest.safe"} & set(names):
        return partial(open_gdal, folder, variables=variables)
    if folder.lower().endswith(".zarr"):
        raise InputError(f"{files.shown(folder)} has no Zarr metadata. It may be unfinished.")
    raise InputError(
        f"{files.shown(folder)} is a folder, but not a Zarr store or a Sentinel-2 or Landsat "
        "product. Name the raster in it, or list its band files in order."
    )


def _described_by_item(product: Product, folder: str, names: list[str]) -> Product:
    """A folder of bands, with the scales and wavelengths that a STAC item in it gives them."""
    documents = [files.join(folder, name) for name in names if name.lower().endswith(".json")]
    for document in documents:
        try:
            item = stac.open_item_file(document)
        except InputError:
            continue
        known = {
            name.upper(): asset for asset in item.assets for name in (asset.name, *asset.aliases)
        }
        assets = [
            replace(asset, **{key: getattr(known[asset.name], key) for key in _FROM_ITEM})
            if asset.name in known
            else asset
            for asset in product.assets
        ]
        offset_known = all(asset.offset is not None for asset in assets if asset.default)
        return Product(product.title, assets, item.attrs, item.documents, offset_known)
    return product


def _identify_archive(archive: archives.Archive, variables: Sequence[str] | None) -> Found:
    location, members = archive.location, sorted(archive.sizes, key=lambda name: name.count("/"))
    for member in members if archive.kind != "gzip" else ():
        if sentinel2.METADATA_NAME.fullmatch(files.name_of(member)):
            return sentinel2.open_archived_safe(archive, member)
        if files.name_of(member) in _ZARR_MARKERS:
            if archive.kind != "zip":
                raise InputError(
                    f"{location} holds a Zarr store, which is read from a folder or a zip only. "
                    "Unpack it first."
                )
            return _zarr(location, variables, member.rpartition("/")[0])
    scenes = {
        match[1]: match[0] for match in map(landsat.METADATA_NAME.fullmatch, members) if match
    }
    if len(scenes) > 1:
        raise InputError(f"{location} holds several Landsat scenes. Unpack it first.")
    images = [name for name in members if name.lower().endswith((".tif", ".tiff"))]
    # A zip of one image is that image, even with the MTL file of the scene that it came from.
    if scenes and (archive.kind == "tar" or len(images) > 1):
        return landsat.open_archived(archive, scenes.popitem()[1])
    return partial(open_archived, archive, variables=variables)


def _zarr(location: str, variables: Sequence[str] | None, path: str = "") -> Found:
    from bandmorph.io.formats.zarr_store import open_node, open_zarr  # zarr is slow to import.

    if variables is None:
        with files.accessing(location, "Zarr"):
            if product := sentinel2.open_eopf(location, open_node(location, path)):
                return product
    return partial(open_zarr, location, variables=variables, path=path)


def _image_of_header(header: str) -> str:
    """The pixels that an ENVI header describes, which GDAL wants to be given instead."""
    stem = header[: -len(".hdr")]
    suffixes = ("", ".img", ".dat", ".bil", ".bsq", ".bip", ".raw", ".bin")
    candidates = (stem + case for suffix in suffixes for case in (suffix, suffix.upper()))
    return next((path for path in candidates if Path(path).is_file()), header)


def _stack_files(found: list[Found], bands: Selection, resolution: float | None) -> Raster:
    rasters = [as_raster(each, None, None) for each in found]
    for raster in rasters:
        if len(raster.bands) > 1:
            raise InputError(
                f"Several inputs stack as bands only if each has one band, and {raster.title} has "
                f"{len(raster.bands)}. To filter many scenes, list them in a job file for "
                "`bandmorph run`."
            )
    names = [raster.bands[0].name for raster in rasters]
    file_names = [files.name_of(raster.source.paths[0]) for raster in rasters]
    # They become the names of bands, which outputs store as UTF-8.
    file_names = [os.fsencode(name).decode(errors="backslashreplace") for name in file_names]
    stems = [PurePath(name.removesuffix(".gz")).stem for name in file_names]
    if not all(names) or len(set(names)) < len(names):
        names = _distinct_parts(stems)
    catalogue = [
        replace(raster.bands[0], name=name, aliases=(stem,) if not stem.isdecimal() else ())
        for raster, name, stem in zip(rasters, names, stems, strict=True)
    ]
    title = "The list of files"
    rasters = [rasters[at].named(names[at]) for at in choose_bands(title, catalogue, bands)]
    if resolution is not None:
        grid = common_grid(rasters, resolution)
        rasters = [resample(raster, grid) for raster in rasters]
    return stack(title, rasters)


def _distinct_parts(stems: list[str]) -> list[str]:
    """File names without the words that they all start or end with: B1 from scene_B1_10m."""
    words = [stem.split("_") for stem in stems]
    for end in (0, -1):
        while all(len(each) > 1 and each[end] == words[0][end] for each in words):
            words = [each[1:] if end == 0 else each[:-1] for each in words]
    parts = ["_".join(each) for each in words]
    # A name made of digits would be mistaken for a band's number.
    return stems if any(part.isdecimal() for part in parts) else parts
