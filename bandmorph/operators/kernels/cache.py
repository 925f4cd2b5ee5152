"""The disk cache of compiled kernels.

numba's own cache fails at import without a writable folder, misses changes to callees in
other files, and lets every worker compile the same kernel at once. This one does not.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock

log = logging.getLogger("bandmorph.compile")
_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (bandmorph\.operators\.kernels\.\w+) import", re.MULTILINE)


@functools.cache
def _source_digest(module: str) -> str:
    """A digest of a module and of the kernel modules that it imports."""
    source = Path(sys.modules[module].__file__ or "").read_text(encoding="utf-8")
    parts = [source, *map(_source_digest, _IMPORT.findall(source))]
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def _folders() -> Iterator[Path]:
    """Where compiled kernels may lie, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "bandmorph")
    else:
        yield _PACKAGE / "__pycache__" / "kernels"
        with contextlib.suppress(RuntimeError):  # no home folder
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bandmorph")
    if hasattr(os, "getuid"):
        # The cache holds code, so a folder that someone else made or can write is not used.
        with contextlib.suppress(OSError):
            private = Path(tempfile.gettempdir(), f"bandmorph-kernels-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private


@functools.cache
def _writable_folder() -> Path | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class KernelCache(caching.NullCache):
    """One file per kernel and signature, named by all that the machine code depends on."""

    def __init__(self, dispatcher: Any) -> None:
        self._function = dispatcher.py_func
        self._codegen = dispatcher.targetctx.codegen()
        self._compile = dispatcher.compile
        self._lock: Any = None

    @classmethod
    def attach(cls, dispatcher: Any) -> None:
        cache = cls(dispatcher)
        dispatcher._cache = cache
        dispatcher.compile = cache._compile_once

    def _compile_once(self, signature: Any) -> Any:
        with global_compiler_lock:
            try:
                return self._compile(signature)
            finally:
                if self._lock is not None:
                    self._lock.release()
                    self._lock = None

    def _name(self, signature: Any) -> str:
        source = _source_digest(self._function.__module__)
        key = (signature, source, self._codegen.magic_tuple(), numba.__version__, sys.version)
        return f"{self._function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"

    def _load(self, name: str, context: Any) -> Any:
        for folder in _folders():
            try:
                parts = pickle.loads((folder / name).read_bytes())
            except (OSError, EOFError, pickle.UnpicklingError):
                continue
            numba.core.runtime.rtsys.initialize(context)
            return compiler.CompileResult._rebuild(context, *parts)
        return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._name(sig)
        found = self._load(name, target_context)
        if found is None and (folder := _writable_folder()):
            from filelock import FileLock

            # Wait for any other process that is compiling this kernel, and take its result.
            with contextlib.suppress(OSError, NotImplementedError):
                self._lock = FileLock(folder / f"{name}.lock")
                self._lock.acquire()
            found = self._load(name, target_context)
        if found is None:
            log.info("compiling the kernel %s; later runs reuse it", self._function.__name__)
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        folder = _writable_folder()
        if folder is None or data.library.has_dynamic_globals:
            return
        name = self._name(sig)
        partial = folder / f"{name}.{os.getpid()}"
        with contextlib.suppress(OSError):  # a full disk costs only the cache
            partial.write_bytes(serialize.dumps(data._reduce()))
            partial.replace(folder / name)
