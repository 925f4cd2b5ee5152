"""The files behind a GDAL dataset, and whether they are whole."""

import itertools
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar
from xml.etree import ElementTree

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from bandmorph.errors import InputError
from bandmorph.io.formats import tiff
from bandmorph.io.formats.gdal_source import open_dataset
from bandmorph.io.storage import archives, files, remote, retries

T = TypeVar("T")

_MOST_MEMBERS_OPENED = 256
_END_MARKERS = {"JPEG": b"\xff\xd9", "JP2OpenJPEG": b"\xff\xd9", "PNG": b"IEND\xaeB`\x82"}
_RAW_DRIVERS = ("ENVI", "EHdr")
_SUBDATASET = re.compile(r'[A-Za-z]\w+:(?!//)(?:[^"]*"(.+)"|(?:\w+:)*?(/[^:]+))')


def location_behind(name: str) -> str | None:
    """The file that holds what GDAL calls `name`, if it is one that can be watched."""
    if inside := archives.split_name(name):
        return location_behind(inside[0])
    if match := _SUBDATASET.match(name):
        return location_behind(match[1] or match[2])
    if name.startswith("/vsis3/"):
        return "s3://" + name.removeprefix("/vsis3/")
    if name.startswith(("/vsicurl/", "http://", "https://")):
        return name.removeprefix("/vsicurl/")
    return None if name.startswith("/vsi") or "://" in name else files.locate(name)


def with_retries(name: str, opening: Callable[[], T]) -> T:
    """Open what GDAL calls `name`, and again if a server may be the cause of a failure."""
    behind = location_behind(name) or name
    if remote.is_remote(behind):
        return retries.retried(behind, opening, whatever_fails=True)
    return retries.retried(name, opening) if name.lower().endswith(".vrt") else opening()


def stamps_of(dataset: DatasetReader) -> dict[str, files.Stamp]:
    """A stamp for the dataset's own file, then for its sidecars and the members of a VRT."""
    stamps: dict[str, files.Stamp] = {}
    _collect(dataset, stamps, {dataset.name})
    return stamps


def _collect(dataset: DatasetReader, stamps: dict[str, files.Stamp], seen: set[str]) -> None:
    members = _members(dataset)
    for name in (dataset.name, *dataset.files, *members):
        location = location_behind(name)
        if location is None or location in stamps:
            continue
        if name in members and not files.exists(location):
            raise InputError(
                f"{files.shown(dataset.name)} reads {files.shown(location)}, which does not "
                "exist. Restore that file, or build the VRT again."
            )
        if name == dataset.name or files.exists(location):
            stamps[location] = files.stamp(location)
    own = location_behind(dataset.name)
    if archives.split_name(dataset.name):
        _check_whole(dataset, dataset.name, archives.member_size(dataset.name), local=False)
    elif own is not None and not Path(own).is_dir():
        _check_whole(dataset, own, stamps[own].size, local=not remote.is_remote(own))
    for name, is_raster in members.items():
        nested = name.lower().endswith(".vrt")
        if is_raster and name not in seen and (nested or len(seen) < _MOST_MEMBERS_OPENED):
            seen.add(name)
            with files.accessing(name, "a raster"):
                with_retries(name, partial(_collect_member, name, stamps, seen))


def _collect_member(name: str, stamps: dict[str, files.Stamp], seen: set[str]) -> None:
    found, opened = dict(stamps), set(seen)  # A failed attempt must leave nothing half done.
    with open_dataset(name) as member:
        _collect(member, found, opened)
    stamps |= found
    seen |= opened


def _members(dataset: DatasetReader) -> dict[str, bool]:
    """The names that a VRT reads, and for each whether it is a raster rather than raw bytes."""
    if dataset.driver != "VRT":
        return {}
    members = {}
    for parent in ElementTree.fromstring(dataset.tags(ns="xml:VRT")["xml:VRT"]).iter():
        for element in (*parent.findall("SourceFilename"), *parent.findall("SourceDataset")):
            name = element.text or ""
            if element.get("relativeToVRT") == "1":
                if _SUBDATASET.match(name):
                    continue  # GDAL's own list has it, with the path put in its place.
                name = f"{dataset.name.rpartition('/')[0]}/{name}"
            members[name] = parent.get("subClass") != "VRTRawRasterBand"
    return members


def _check_whole(dataset: DatasetReader, location: str, size: int, *, local: bool) -> None:
    if size < 0 or not dataset.count:
        return
    needed = 0
    if dataset.driver == "GTiff":
        needed = tiff.bytes_needed(location, size) if local else _end_of_last_blocks(dataset)
    elif dataset.driver in _RAW_DRIVERS:
        needed = _end_of_raw_pixels(dataset)
    elif dataset.driver == "PCIDSK" and local:
        needed = _stated_length_of_pcidsk(location)
    elif dataset.driver in _END_MARKERS and local:
        _check_end_marker(dataset, location, size)
    if needed > size:
        raise truncated(location, f"it has {size:,} bytes, and its header calls for {needed:,}")


def truncated(location: str, evidence: str) -> InputError:
    return InputError(f"{files.shown(location)} is truncated: {evidence}. Fetch or make it again.")


def _end_of_last_blocks(dataset: DatasetReader) -> int:
    """Where a TIFF's pixels end, going by its last blocks. Few requests suffice for that."""
    height, width = dataset.block_shapes[0]
    across = math.ceil(dataset.width / width)
    count = across * math.ceil(dataset.height / height)
    end = 0
    for band, block in itertools.product({1, dataset.count}, range(count)[-4:]):
        row, col = divmod(block, across)
        if offset := dataset.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", bidx=band):
            nbytes = dataset.get_tag_item(f"BLOCK_SIZE_{col}_{row}", "TIFF", bidx=band)
            end = max(end, int(offset) + int(nbytes or 0))
    if not end:  # A sparse file, or one cut inside its table of blocks. Only the first reads.
        _read_last_pixel(dataset)
    return end


def _end_of_raw_pixels(dataset: DatasetReader) -> int:
    header = dataset.tags(ns="ENVI")
    if header.get("file_compression", "0") != "0" or "NBITS" in dataset.tags(1, "IMAGE_STRUCTURE"):
        return 0
    samples = dataset.count * dataset.height * dataset.width
    return int(header.get("header_offset", 0)) + samples * np.dtype(dataset.dtypes[0]).itemsize


def _stated_length_of_pcidsk(location: str) -> int:
    with Path(location).open("rb") as file:
        return 512 * int(file.read(32)[16:])


def _check_end_marker(dataset: DatasetReader, location: str, size: int) -> None:
    marker = _END_MARKERS[dataset.driver]
    with Path(location).open("rb") as file:
        file.seek(max(0, size - len(marker)))
        if file.read() != marker:  # Some writers append to a whole image, so make sure.
            _read_last_pixel(dataset)


def _read_last_pixel(dataset: DatasetReader) -> None:
    try:
        dataset.read(dataset.count, window=Window(dataset.width - 1, dataset.height - 1, 1, 1))
    except OSError as error:
        if remote.is_remote(location_behind(dataset.name)):
            raise  # It may be the transfer that was cut.
        evidence = f"its last pixel cannot be read ({files.cause_of(error)})"
        raise truncated(dataset.name, evidence) from None
