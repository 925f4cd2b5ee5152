"""A folder on disk or on S3, in which each file appears whole or not at all."""

import errno
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar

from bandmorph.errors import BandmorphError, InputError, OutputBusyError, RunError
from bandmorph.io.storage import remote, retries

if TYPE_CHECKING:
    from bandmorph.io.storage.s3 import S3

Item = TypeVar("Item")
Result = TypeVar("Result")

_REQUESTS_AT_ONCE = 8
_RECYCLED_TRIED = 32
_REMOVALS_TRIED = 3


@contextmanager
def explained(action: str, place: str | Path) -> Iterator[None]:
    """Turn a failure of the disk or the object store into a RunError that names the file."""
    try:
        yield
    except BandmorphError:
        raise
    except Exception as error:
        if not isinstance(error, OSError) and not type(error).__module__.startswith("botocore"):
            raise
        cause = getattr(error, "strerror", None) or str(error)
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            cause += ". Free some space there and run again, or write to another disk"
        failure = retries.PassingError if retries.may_pass(error) else RunError
        raise failure(remote.redact(f"Cannot {action} {place}: {cause}.")) from error


@contextmanager
def as_bad_place(fix: str) -> Iterator[None]:
    """Report a place that fails before any work as a wrong option, unless its fault may pass."""
    try:
        yield
    except (retries.PassingError, OutputBusyError):
        raise
    except RunError as error:
        raise InputError(f"{error} {fix}") from error


def _remove_tree(path: Path) -> None:
    """Remove a folder that workers may still be moving files into and out of."""
    # Once it is renamed, only the moves that are under way can still change it.
    doomed = path.with_name(f"removed-{uuid.uuid4().hex}")
    with suppress(FileNotFoundError):
        path.rename(doomed)
    for _ in range(_REMOVALS_TRIED):
        shutil.rmtree(doomed, ignore_errors=True)
        if not doomed.exists():
            return
    shutil.rmtree(doomed)  # raises what stands in the way


@dataclass(frozen=True)
class Folder(ABC):
    """Files by key, a path relative to `root`. The empty key is the folder itself."""

    root: str

    def path(self, key: str) -> str:
        return f"{self.root}/{key}" if key else self.root

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        """A file's bytes, or those of the range that it has; None if there is no such file."""
        with explained("read", self.path(key)), suppress(FileNotFoundError, NotADirectoryError):
            return self._read(self.path(key), start, length)
        return None

    def put(self, key: str, *buffers: bytes | memoryview) -> None:
        with self.create(key, size=sum(map(len, buffers))) as file:
            for buffer in buffers:
                file.write(buffer)

    @abstractmethod
    def _read(self, path: str, start: int, length: int | None) -> bytes: ...

    @abstractmethod
    def create(self, key: str, *, size: int = 0) -> AbstractContextManager[IO[bytes]]:
        """A file to write, which takes its name only if the block ends without an error.

        Give the `size` of one that may be huge, since an upload has only so many parts.
        """

    @abstractmethod
    def make(self, key: str) -> None:
        """Create a subfolder."""

    @abstractmethod
    def sizes(self, key: str = "") -> dict[str, int]:
        """The name and size of each entry of a subfolder; empty if it is missing."""

    @abstractmethod
    def remove(self, key: str = "") -> None:
        """Remove a file or a whole subfolder, if it is there."""

    @abstractmethod
    def remove_file(self, key: str) -> None:
        """Remove a file if it is there, but never a folder."""

    def clear(self, keep: Callable[[str], bool]) -> set[str]:
        """Remove every entry but those to keep, and give the names of all that it held."""
        found = set(self.sizes())
        for entry in found:
            if not keep(entry):
                self.remove(entry)
        return found

    def each(self, action: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Like `map`, with a few calls at once where each one waits on the network."""
        return map(action, items)


class LocalFolder(Folder):
    """A folder on disk. Writes never create one, so no late worker revives a cleared job."""

    def _read(self, path: str, start: int, length: int | None) -> bytes:
        with Path(path).open("rb") as file:
            file.seek(start)
            return file.read(-1 if length is None else length)

    def _take(self, recycled: str, size: int, draft: Path) -> bool:
        """Rename to `draft` any file of `size` bytes from the subfolder `recycled`."""
        with suppress(FileNotFoundError), os.scandir(self.path(recycled)) as entries:
            for entry in islice(entries, _RECYCLED_TRIED):
                with suppress(OSError):  # another writer was quicker
                    if entry.stat().st_size == size:
                        return bool(Path(entry.path).rename(draft))
        return False

    @contextmanager
    def create(self, key: str, recycled: str = "", size: int = 0) -> Iterator[IO[bytes]]:
        """A file to write. For exactly `size` bytes, it may be one from the folder `recycled`."""
        # Drafts stay out of subfolders, which may be published as they are.
        draft = Path(self.root, f"draft-{uuid.uuid4().hex}")
        try:
            with explained("write", self.path(key)):
                with draft.open(
                    "r+b" if recycled and self._take(recycled, size, draft) else "xb"
                ) as file:
                    yield file
                draft.replace(self.path(key))
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise

    def make(self, key: str) -> None:
        with explained("create", self.path(key)):
            Path(self.path(key)).mkdir(parents=True, exist_ok=True)

    def sizes(self, key: str = "") -> dict[str, int]:
        found = {}
        with explained("list", self.path(key)), suppress(FileNotFoundError, NotADirectoryError):
            for entry in list(os.scandir(self.path(key))):
                with suppress(FileNotFoundError):
                    found[entry.name] = entry.stat(follow_symlinks=False).st_size
        return found

    def remove(self, key: str = "") -> None:
        path = Path(self.path(key))
        with explained("remove", path):
            if path.is_dir() and not path.is_symlink():
                _remove_tree(path)
            else:
                path.unlink(missing_ok=True)

    def remove_file(self, key: str) -> None:
        with explained("remove", self.path(key)):
            if not Path(self.path(key)).is_dir():
                Path(self.path(key)).unlink(missing_ok=True)


class RemoteFolder(Folder):
    @property
    def filesystem(self) -> "S3":
        return remote.filesystem(self.root)[0]

    def _read(self, path: str, start: int, length: int | None) -> bytes:
        if length is None:
            return self.filesystem.cat_file(path, start=start or None)
        try:
            return self.filesystem.cat_file(path, start=start, end=start + length)
        except OSError as error:
            if retries.status_of(error) == 416:  # the object ends before the range starts
                return b""
            raise

    @contextmanager
    def create(self, key: str, *, size: int = 0) -> Iterator[IO[bytes]]:
        with explained("write", self.path(key)):
            file = self.filesystem.open(self.path(key), "wb", self.filesystem.part_size(size))
            try:
                yield file
                file.close()
            except BaseException:
                with suppress(Exception):
                    file.discard()
                file.closed = True
                raise

    def make(self, key: str) -> None:
        """Do nothing, since an object store has no folders."""

    def sizes(self, key: str = "") -> dict[str, int]:
        with explained("list", self.path(key)), suppress(FileNotFoundError):
            entries = self.filesystem.ls(self.path(key), detail=True, refresh=True)
            own_name = self.path(key).partition("://")[2]
            return {
                entry["name"].rpartition("/")[2]: entry["size"]
                for entry in entries
                if entry["name"].rstrip("/") != own_name
            }
        return {}

    def remove(self, key: str = "") -> None:
        # By exact key: the file system's own `rm` reads brackets in a name as a pattern.
        bucket = self.root.split("/")[2]
        with explained("remove", self.path(key)):
            below = [path.partition("/")[2] for path in self.filesystem.find(self.path(key))]
            for first in range(0, len(below), 1000):
                objects = [{"Key": each} for each in below[first : first + 1000]]
                self.filesystem.call_s3(
                    "delete_objects", Bucket=bucket, Delete={"Objects": objects, "Quiet": True}
                )

    def remove_file(self, key: str) -> None:
        with explained("remove", self.path(key)), suppress(FileNotFoundError):
            self.filesystem.rm_file(self.path(key))

    def copy(self, key: str, target: str) -> None:
        """Copy one object inside the store."""
        with explained("write", target):
            self.filesystem.cp_file(self.path(key), target)

    def each(self, action: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        remaining = iter(items)
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            while batch := list(islice(remaining, _REQUESTS_AT_ONCE)):
                yield from pool.map(action, batch)


def open_folder(root: str) -> Folder:
    """The folder at an absolute path or an S3 URL."""
    return RemoteFolder(root) if remote.is_remote(root) else LocalFolder(root)
