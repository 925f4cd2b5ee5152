"""Zip, tar and gzip files on disk: their members, and GDAL's names for those."""

import functools
import gzip
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal, cast

from bandmorph.errors import InputError
from bandmorph.io.storage import files, limits

SUFFIXES = (".zip", ".tar", ".tgz", ".gz")

_GDAL_NAME = re.compile(
    r"/vsi(?:zip|tar|gzip)/(?:\{(.+)\}|(.+?\.(?:zip|tar|tgz|gz|kmz))(?=/|$))/?(.*)", re.I
)
_GZIP_NAME = re.compile(r"/vsigzip/(?!/?vsi)(.+\.gz)", re.I)  # Its folder may be named a.zip.
# What macOS adds for each file, under that file's own name.
_RESOURCE_FORK = re.compile(r"(^|/)(__MACOSX/|\._)")


@dataclass(frozen=True)
class Archive:
    location: str
    kind: Literal["zip", "tar", "gzip"]
    sizes: Mapping[str, int]  # Of each file in it, unpacked.
    unreachable: frozenset[str] = frozenset()  # The members that GDAL cannot find by name.

    def check_reachable(self, members: Iterable[str]) -> None:
        if member := min(self.unreachable.intersection(members), default=None):
            raise InputError(
                f"{self.location} keeps the name of {member} in a PAX header, as it is long or "
                "not ASCII, and GDAL does not read those. Unpack it first."
            )

    def gdal_name(self, member: str) -> str:
        if self.kind == "gzip":
            return f"/vsigzip/{self.location}"
        path = member.removeprefix("./").replace("\\", "/")
        return f"/vsi{self.kind}/{{{self.location}}}/{path}"

    def find_beside(self, member: str, relative: str) -> str | None:
        """GDAL's name for a file in the folder of `member`, or None if it is not there."""
        other = member.removesuffix(files.name_of(member)) + relative
        return self.gdal_name(other) if other in self.sizes else None

    def head(self, member: str, length: int) -> bytes:
        """The first bytes of a member."""
        with files.accessing(self.location, f"a {self.kind} file"):
            if self.kind == "gzip":
                with gzip.open(self.location) as stream:
                    return stream.read(length)
            if self.kind == "zip":
                with zipfile.ZipFile(self.location) as zipped, zipped.open(member) as file:
                    return file.read(length)
            with tarfile.open(self.location) as tar:
                entry = next(entry for entry in tar if entry.name == member)
                return cast(IO[bytes], tar.extractfile(entry)).read(length)

    def read_document(self, member: str) -> bytes:
        limits.check_document(f"{member} in {self.location}", self.sizes[member])
        return self.head(member, self.sizes[member])


def split_name(name: str) -> tuple[str, str] | None:
    """The archive and the member in a name of GDAL's. None if it lies in no archive."""
    if match := _GZIP_NAME.fullmatch(name):
        return match[1], ""
    match = _GDAL_NAME.match(name)
    return (match[1] or match[2], match[3]) if match else None


def _on_disk(name: str) -> tuple[Archive, str] | None:
    """The archive on disk that holds what GDAL calls `name`, and its own name for that."""
    location, member = split_name(name) or ("", "")
    if not location.lower().endswith(SUFFIXES) or not Path(location).is_file():
        return None
    archive = open_archive(location)
    if archive.kind == "gzip":
        return archive, next(iter(archive.sizes))
    return archive, member if member in archive.sizes else f"./{member}"


def member_size(name: str) -> int:
    """The size of what GDAL calls `name`, or -1 if that is not in an archive on disk."""
    found = _on_disk(name)
    return found[0].sizes.get(found[1], -1) if found else -1


def check_reachable(name: str) -> None:
    """Refuse a member of an archive that GDAL would report as missing."""
    if found := _on_disk(name):
        found[0].check_reachable([found[1]])


def open_archive(location: str) -> Archive:
    """List an archive, and refuse one that is cut. Gzip takes a pass over the whole file."""
    with files.accessing(location):
        return _listed(location, files.stamp(location))


@functools.lru_cache(maxsize=8)
def _listed(location: str, stamp: files.Stamp) -> Archive:
    with Path(location).open("rb") as file:
        start = file.read(4)
    suffix = Path(location).suffix.lower()
    kind: Literal["zip", "tar", "gzip"] = "zip" if suffix == ".zip" else "tar"
    unreachable: frozenset[str] = frozenset()
    with files.accessing(location, f"a {'gzip' if suffix == '.gz' else kind} file"):
        try:
            if kind == "zip":
                sizes = _zip_sizes(location, start)
            elif suffix == ".gz" and not _holds_tar(location):
                with gzip.open(location) as stream:
                    kind, sizes = "gzip", {Path(location).stem: stream.seek(0, os.SEEK_END)}
            else:
                sizes, unreachable = _tar_members(location)
        except (EOFError, zlib.error) as error:
            raise InputError(
                f"{location} is truncated or damaged: {files.cause_of(error)}. Fetch or make it "
                "again."
            ) from None
    sizes = {name: size for name, size in sizes.items() if not _RESOURCE_FORK.search(name)}
    return Archive(location, kind, sizes, unreachable)


def _zip_sizes(location: str, start: bytes) -> dict[str, int]:
    if start == b"PK\x03\x04" and not zipfile.is_zipfile(location):
        raise EOFError("it lacks the list of files that ends a zip")
    with zipfile.ZipFile(location) as archive:
        return {each.filename: each.file_size for each in archive.infolist() if not each.is_dir()}


def _holds_tar(location: str) -> bool:
    with gzip.open(location) as stream:
        header = stream.read(tarfile.BLOCKSIZE)
    return header[257:262] == b"ustar" or location.lower().endswith(".tar.gz")


def _tar_members(location: str) -> tuple[dict[str, int], frozenset[str]]:
    """The size of each file, and the files whose names are in a PAX header alone."""
    with tarfile.open(location) as archive:
        try:
            sizes = {member.name: member.size for member in archive if member.isfile()}
        except tarfile.ReadError:
            raise EOFError("it ends inside one of its files") from None
        # tarfile takes a cut between two files for the end, which would drop bands or sidecars.
        stream = cast(IO[bytes], archive.fileobj)
        if stream.tell() - archive.offset < tarfile.BLOCKSIZE:
            raise EOFError("it lacks the empty block that ends a tar file")
        stream.seek(0, os.SEEK_END)  # Has gzip check its sum.
        extended = [member for member in archive if "path" in member.pax_headers]
        return sizes, frozenset(m.name for m in extended if _plain_name(stream, m) != m.name)


def _plain_name(stream: IO[bytes], member: tarfile.TarInfo) -> str:
    """The name in a member's ordinary header. Some writers fit all of it there, and some do not."""
    stream.seek(member.offset_data - tarfile.BLOCKSIZE)
    header = stream.read(tarfile.BLOCKSIZE)
    parts = (field.partition(b"\0")[0] for field in (header[345:500], header[:100]))
    return os.fsdecode(b"/".join(filter(None, parts)))
