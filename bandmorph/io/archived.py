"""Finding the one raster in an archive, among its sidecars and documents."""

import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from bandmorph.errors import InputError, warn_of
from bandmorph.io.formats import netcdf_content
from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.formats.gdal_source import open_dataset
from bandmorph.io.raster import Raster, Selection
from bandmorph.io.storage import archives, files
from bandmorph.io.storage.archives import Archive

_IMAGES = (".tif", ".tiff", ".jp2", ".img")
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".webp")
_TEXTS = (".txt", ".csv", ".xml")  # Mostly documents, though some are grids or their labels.
_ADDITIONS = (".msk", ".aux.xml")  # These matter even to a raster that knows its place.
_SIDECARS = (*_ADDITIONS, ".prj", ".hdr", ".tfw", ".tifw", ".wld", ".pgw", ".jgw", ".j2w")
# Some of these would open, since a header describes any file that shares its stem.
_NO_RASTERS = (
    *_SIDECARS,
    *(".ovr", ".aux", ".rrd", ".stx", ".sta", ".clr", ".blw", ".qml", ".sld", ".md5"),
    *(".md", ".htm", ".html", ".pdf", ".json", ".geojson", ".kml", ".shp", ".shx", ".dbf"),
)
_UNPACK = "GDAL finds no sidecars of a gzip file: unpack it, or put them all in one zip."
_MOST_OPENED = 64
_MOST_NAMED = 8


def open_archived(
    archive: Archive, bands: Selection = None, variables: Sequence[str] | None = None
) -> Raster:
    """Open the only raster of an archive."""
    if archive.kind != "gzip":
        return _open_member(archive, _only_raster(archive), bands, variables)
    if _opened(archive.location):  # Some drivers, such as ENVI's, unpack for themselves.
        return open_gdal(archive.location, bands, variables)
    (member,) = archive.sizes
    if _beside(archive.location, (".hdr",)) and not _opened(archive.gdal_name(member)):
        raise InputError(f"{archive.location} cannot be read with the header beside it. {_UNPACK}")
    raster = _open_member(archive, member, bands, variables)
    if unread := _beside(archive.location, _ADDITIONS if raster.grid.crs else _SIDECARS):
        warn_of([f"{archive.location} is read without {unread}. {_UNPACK}"])
    return raster


def _open_member(
    archive: Archive, member: str, bands: Selection, variables: Sequence[str] | None
) -> Raster:
    name = archive.gdal_name(member)
    stem = member.removesuffix(PurePath(member).suffix)
    beside = (other for other in archive.sizes if other.startswith(f"{stem}."))
    archive.check_reachable([member, *(n for n in beside if n.lower().endswith(_SIDECARS))])
    if not member.lower().endswith(_IMAGES):
        head = archive.head(member, netcdf_content.HEAD_BYTES)
        if netcdf_content.looks_like_netcdf(head):
            raise InputError(
                f"{archive.location} holds the NetCDF file {member}, and NetCDF is read only "
                "from plain files. Unpack it first."
            )
        if netcdf_content.may_be_netcdf(head):
            return netcdf_content.open_unexamined(name, bands, variables, "Unpack it first.")
    return open_gdal(name, bands, variables)


def _beside(location: str, endings: Sequence[str]) -> str:
    """The sidecars that a gzip file would have if it were unpacked."""
    unpacked = Path(location).with_suffix("")
    stems = unpacked, unpacked.with_suffix("")
    paths = {Path(f"{stem}{ending}") for stem in stems for ending in endings}
    return _some([path.name for path in paths if path.is_file()])


def _only_raster(archive: Archive) -> str:
    members = [
        name
        for name in sorted(archive.sizes, key=lambda name: -archive.sizes[name])
        if not name.lower().endswith(_NO_RASTERS) and not files.name_of(name).startswith(".")
    ]
    images = [name for name in members if name.lower().endswith(_IMAGES)]
    # An .img file may be bare pixels, which open through a label such as PDS4's XML file.
    bare = [name for name in images if name.lower().endswith(".img")][:_MOST_OPENED]
    bare = [name for name in bare if not _opened(archive.gdal_name(name))]
    labels = [name for name in members if bare and name.lower().endswith(".xml")]
    texts = [name for name in members if _is_text(name) and name not in labels]
    others = [name for name in members if name in labels or not _is_text(name)]
    rasters, quicklooks = _rasters(archive, others)
    images = [name for name in images if name in rasters or name not in bare]
    if len(images) != 1:  # What cannot be opened may be the raster, or another.
        archive.check_reachable(others if rasters else members)
    rasters = rasters or _rasters(archive, texts)[0] or quicklooks
    syntax = f"{archive.kind}://{archive.location}!NAME"
    if len(images) == 1:
        if passed_over := [name for name in rasters if name not in images]:
            warn_of(
                [
                    f"{archive.location} also holds {_some(passed_over)}, but {images[0]} is read. "
                    f"Name the one that you want as {syntax}."
                ]
            )
        return images[0]
    if len(rasters) == 1:
        return rasters[0]
    if rasters:
        raise InputError(
            f"{archive.location} holds several rasters ({_some(rasters)}) and no product. "
            f"Unpack it, or name one as {syntax}."
        )
    if inner := [name for name in members if name.lower().endswith(archives.SUFFIXES)]:
        raise InputError(f"{archive.location} holds more archives ({_some(inner)}). Unpack it.")
    raise InputError(
        f"{archive.location} holds no raster that can be opened. Check that it is the right "
        f"file, and whole. It holds {_some(list(archive.sizes)) or 'nothing'}."
    )


def _is_text(member: str) -> bool:
    named = re.match(r"read_?me|licen[cs]e", files.name_of(member), re.IGNORECASE)
    return bool(named) or member.lower().endswith(_TEXTS)


def _some(names: Sequence[str]) -> str:
    return ", ".join(sorted(names)[:_MOST_NAMED]) + (", ..." if names[_MOST_NAMED:] else "")


def _rasters(archive: Archive, members: Sequence[str]) -> tuple[list[str], list[str]]:
    """The rasters that are not part of another, such as a VRT, and the pictures with no place."""
    images = [name for name in members if name.lower().endswith(_IMAGES)]
    unknown = [name for name in members if not name.lower().endswith(_IMAGES)]
    unknown.sort(key=lambda name: not name.lower().endswith(".vrt"))
    found: list[str] = []
    quicklooks: list[str] = []
    parts: set[str] = set()
    for member in unknown[:_MOST_OPENED]:
        name = archive.gdal_name(member)
        if name in parts:
            continue
        if opened := _opened(name):
            own_files, placed = opened
            parts |= own_files - {name}
            is_quicklook = not placed and PurePath(member).suffix.lower() in _PICTURES
            (quicklooks if is_quicklook else found).append(member)
        elif netcdf_content.looks_like_netcdf(archive.head(member, netcdf_content.HEAD_BYTES)):
            found.append(member)
    return [name for name in images + found if archive.gdal_name(name) not in parts], quicklooks


def _opened(name: str) -> tuple[set[str], bool] | None:
    """The files of a dataset and whether it has a place. None if GDAL does not open it."""
    try:
        with open_dataset(name) as dataset:
            return set(dataset.files), bool(dataset.crs) or not dataset.transform.is_identity
    except OSError:
        return None
