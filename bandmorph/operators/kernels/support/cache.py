"""The disk cache of compiled kernels.

numba's own cache fails at import without a writable folder, misses changes to callees in
other files, and lets every worker compile the same kernel at once. This one does not. It rests on
numba's private names, so whatever fails here costs the cache and nothing else.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

log = logging.getLogger("bandmorph.compile")
_PACKAGE = Path(__file__).parents[3]
_QUIET_SECONDS, _WAIT_SECONDS = 5, 15  # few kernels take as long to compile
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _source_digest() -> str:
    """A digest of every kernel's source, since any kernel may call any other."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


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


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


class _Turns:
    """Lets one process compile a kernel while others wait. It only saves time, so it may fail.

    The lock is a marker file, since `flock` is missing, fails or hangs on some shared disks.
    """

    patient = True  # until one wait was in vain: a dead job may have left many markers

    @classmethod
    def take(cls, marker: Path, held: contextlib.ExitStack) -> None:
        from filelock import SoftFileLock, Timeout

        lock = SoftFileLock(marker)

        def release() -> None:
            with contextlib.suppress(OSError):
                lock.release()

        def taken_in(seconds: float) -> bool:
            try:
                lock.acquire(timeout=seconds)
            except Timeout:
                return False
            held.callback(release)
            return True

        with contextlib.suppress(OSError):
            if taken_in(_QUIET_SECONDS if cls.patient else 0) or not cls.patient:
                return
            left = _WAIT_SECONDS - _QUIET_SECONDS
            logging.getLogger("bandmorph").warning(
                "Waiting for another process, which is compiling a kernel and holds %r. "
                "This one will compile it itself in %g s.",
                str(marker),
                left,
            )
            if not taken_in(left):
                cls.patient = False
                marker.unlink()


@functools.cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        f"Compiled kernels cannot be cached with numba {numba.__version__}, so each run compiles "
        "them again. Upgrade bandmorph, or install an earlier numba.",
        stacklevel=2,
    )


@contextlib.contextmanager
def _private_names() -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        log.debug("no kernel cache: %r", error)
        _warn_of_no_cache()


@functools.cache
def _explain_the_wait() -> None:
    """At this level Python shows it even if nobody has set up logging."""
    log.warning("bandmorph: compiling kernels for this kind of image, once")


def _holds(name: str) -> bool:
    # Unlike `Path.exists`, this never raises for a folder that may not be read.
    return any(os.path.exists(folder / name) for folder in _folders())  # noqa: PTH110


def _note_name(fact: str) -> str:
    return f"{fact}-{_source_digest()[:16]}-{numba.__version__}"


def note(fact: str) -> None:
    """Leave word for later processes about what the cache holds."""
    if not is_noted(fact) and (folder := _writable_folder()):
        with contextlib.suppress(OSError):
            (folder / _note_name(fact)).touch()


def is_noted(fact: str) -> bool:
    return _holds(_note_name(fact))


def attach(dispatcher: Any) -> Callable[[object], bool]:
    """Give a numba function this cache in place of its own. Returns a test for a signature."""
    with _private_names():
        cache = _KernelCache(dispatcher)
        dispatcher._cache, dispatcher.compile = cache, cache.compile_once
        return cache.holds
    return lambda signature: False


class _KernelCache:
    """One file per kernel and signature, named by all that the machine code depends on.

    It starts with a checksum, since damaged machine code can run and give wrong pixels.
    """

    def __init__(self, dispatcher: Any) -> None:
        from numba.core.compiler_lock import global_compiler_lock

        self._function, self._compile = dispatcher.py_func, dispatcher.compile
        self._codegen, self._own_cache = dispatcher.targetctx.codegen(), dispatcher._cache
        self._compiler_lock = global_compiler_lock
        self._file_lock = contextlib.ExitStack()  # `load_overload` takes it

    def __getattr__(self, name: str) -> object:
        return getattr(self._own_cache, name)

    def compile_once(self, signature: object) -> object:
        with self._compiler_lock, self._file_lock:
            return self._compile(signature)

    def _name(self, signature: object) -> str:
        code = self._function.__module__, _source_digest()
        key = (signature, code, self._codegen.magic_tuple(), numba.__version__, sys.version)
        return f"{self._function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"

    def holds(self, signature: object) -> bool:
        with _private_names():
            return _holds(self._name(signature))
        return False

    def _load(self, name: str, context: object) -> object:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        for folder in _folders():
            try:
                stored = (folder / name).read_bytes()
            except OSError:
                continue
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] != _checksum(name, content):
                log.debug("the cached kernel %s is damaged", name)
                continue
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def load_overload(self, sig: object, target_context: object) -> object:
        found = None
        with _private_names():
            name = self._name(sig)
            found = self._load(name, target_context)
            if found is None and (folder := _writable_folder()):
                _explain_the_wait()
                _Turns.take(folder / f"{name}.lock", self._file_lock)
                found = self._load(name, target_context)  # of the process that we waited for
        if found is None:
            _explain_the_wait()
            log.info("compiling the kernel %s; later runs reuse it", self._function.__name__)
        return found

    def save_overload(self, sig: object, data: Any) -> None:
        with _private_names(), contextlib.suppress(OSError):  # a full disk costs only the cache
            from numba.core.serialize import dumps

            folder, name = _writable_folder(), self._name(sig)
            if folder is not None and not data.library.has_dynamic_globals:
                partial, content = folder / f"{name}.{uuid.uuid4().hex}", dumps(data._reduce())
                try:
                    partial.write_bytes(_checksum(name, content) + content)
                    partial.replace(folder / name)
                finally:
                    partial.unlink(missing_ok=True)
