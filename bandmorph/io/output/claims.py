"""An output's life: checked, locked, written in a hidden workspace, then published at once."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from bandmorph.errors import RunError
from bandmorph.io.output import paths, publish
from bandmorph.io.output.locks import FileLock, Lease
from bandmorph.io.storage import remote
from bandmorph.io.storage.flushing import flush
from bandmorph.io.storage.folders import as_bad_place, explained, open_folder

SCRATCH = "scratch"
_LOCK = "lock"


def _lock_of(path: str) -> FileLock | Lease:
    kind = Lease if remote.is_remote(path) else FileLock
    return kind(f"{paths.workspace_of(path)}/{_LOCK}", path)


def sweep(path: str) -> None:
    """Remove the workspace of a whole output, unless a job holds it or it cannot be removed."""
    work, lock = open_folder(paths.workspace_of(path)), _lock_of(path)
    with suppress(RunError, OSError), explained("remove", work.root):
        if work.sizes():
            lock.acquire()
            try:
                work.clear(keep=lambda entry: entry == _LOCK)
            finally:
                lock.release()
        if not remote.is_remote(path):
            Path(work.root).rmdir()


class Claim(ABC):
    """A path that is to hold an output. Making one checks the path and touches nothing.

    As a context manager it holds the output's lock. Leaving it with neither `commit` nor
    `discard` keeps the finished work, for the same job to resume from.
    """

    def __init__(self, path: str, kind: str, *, overwrite: bool, inputs: Iterable[str]) -> None:
        self.path, self.format = path, kind
        self.workspace = paths.workspace_of(path)
        self._overwrite = overwrite
        self._work = open_folder(self.workspace)
        self._local = not remote.is_remote(path)
        sidecars = [path + suffix for suffix in publish.SIDECARS.get(kind, ())]
        with self._as_bad_path():
            paths.refuse_inputs([path, self.workspace, *sidecars], inputs)
            publish.check_replaceable(path, kind, overwrite=overwrite)

    def __enter__(self) -> Self:
        self._lock = _lock_of(self.path)
        self._created = []
        with self._as_bad_path():
            if self._local:
                self._created = [up for up in Path(self.path).parents if not up.exists()]
            try:
                self._lock.acquire()
            except OSError:
                self._remove_empty_folders()
                raise
        try:
            with self._as_bad_path():
                if self._local:
                    publish.restore_previous(self.path)
                    self._work.remove(publish.PREVIOUS)
                # Another job may have finished since the first look.
                publish.check_replaceable(self.path, self.format, overwrite=self._overwrite)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with suppress(RunError):  # whatever ended the job is the error to report
                if self._left_nothing_to_resume():
                    self.discard()
        finally:
            self._lock.release()
            self._remove_empty_folders()

    def commit(self) -> None:
        """Publish what was made ready, and remove the workspace."""
        self._lock.confirm()
        publish.check_replaceable(self.path, self.format, overwrite=self._overwrite)
        self._publish()
        if self._local:  # The new name must last before the tiles and the old output go.
            with explained("write", self.path):
                for named in (Path(self.path), *self._created):
                    flush(named.parent)
        try:
            self.discard()
        except RunError as error:
            warnings.warn(f"{self.path} is whole, but its workspace remains. {error}", stacklevel=2)

    def discard(self) -> None:
        """Remove all unfinished work."""
        self._lock.confirm()
        self._clear(keep=set())

    @abstractmethod
    def _publish(self) -> None:
        """Give the output its name. Raises RunError if it is not ready."""

    @abstractmethod
    def _left_nothing_to_resume(self) -> bool:
        """Whether this job began to write, and no later one could use any of its work."""

    def _clear(self, keep: set[str]) -> None:
        self._work.clear(keep=lambda entry: entry in keep or entry == _LOCK)

    def _remove_empty_folders(self) -> None:
        if self._local:
            for folder in (Path(self.workspace), *self._created):
                with suppress(OSError):
                    folder.rmdir()

    @contextmanager
    def _as_bad_path(self) -> Iterator[None]:
        fix = "Choose a folder that you can write to."
        if not self._local:
            fix = "Check the bucket, the credentials and AWS_ENDPOINT_URL."
        with as_bad_place(fix), explained("write", self.path):
            yield
