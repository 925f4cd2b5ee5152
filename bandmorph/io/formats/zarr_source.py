"""Reading pixels from a Zarr array."""

import functools
import itertools
import math
import random
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

import dask.array as da
import numpy as np
import zarr
from fsspec import AbstractFileSystem
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper, async_wrapper
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from bandmorph._stored_names import stored_as
from bandmorph.errors import RunError
from bandmorph.io.formats.variables import Layout, as_slice
from bandmorph.io.formats.zarr_blosc import guarded, read_guarded
from bandmorph.io.sources.base import Index, digest, overlap, shifted
from bandmorph.io.sources.stored import Decoder, StoredSource, blocks_over, require_unchanged
from bandmorph.io.storage import files, limits, remote, retries

_DASK_CHUNK_BYTES = 32 * 2**20
_HEADERS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")
_MOST_WITNESSES = 64
_SPARSE = "BANDMORPH_403_IS_EMPTY"


def is_zipped(location: str) -> bool:
    return not remote.is_remote(location) and Path(location).is_file()


class _RemoteFiles(AsyncFileSystemWrapper):
    """A file system that lets zarr use the process's own connections, and retries requests.

    A server that forbids listing answers 403 for a key that is absent, as it does for bad
    credentials. Such a key counts as absent only while one of the `witnesses` is served. For a
    chunk even that is no proof, so the user must also have said that the store is sparse.
    """

    cachable = False

    def __init__(self, filesystem: AbstractFileSystem, root: str, location: str) -> None:
        super().__init__(filesystem, asynchronous=True)
        self._cat_file = async_wrapper(self._cat_unless_absent, obj=self)
        self.root, self.witnesses = root, [f"{root}/{name}" for name in _HEADERS]
        self.shown = files.shown(location)

    def _fetch(self, path: str, **byte_range: int | None) -> bytes:
        def attempt() -> bytes:
            try:
                return self.sync_fs.cat_file(path, **byte_range)
            except Exception as error:
                if getattr(error, "status", None) == 403:
                    raise PermissionError("HTTP status 403") from None
                raise

        return retries.retried(self.shown, attempt)

    def _cat_unless_absent(self, path: str, **byte_range: int | None) -> bytes:
        try:
            return self._fetch(path, **byte_range)
        except PermissionError as error:
            refusal = f"access to {path.removeprefix(self.root)} is refused ({error})"
        if not (self._hides_absence and self._serves_a_witness()):
            raise PermissionError(f"{refusal}. The credentials may be wrong or have expired")
        if path.rpartition("/")[2] not in (*_HEADERS, ".zattrs"):
            if not remote.switched_on(_SPARSE):
                raise PermissionError(
                    f"{refusal}, and this server says the same of a chunk that was never written. "
                    f"Allow listing there, or set {_SPARSE}=YES if you know that none is withheld"
                )
            warnings.warn(
                f"{self.shown} answers 403 for some chunks. They read as the fill value, since "
                f"{_SPARSE} is set.",
                stacklevel=1,
            )
        raise FileNotFoundError(path)

    @functools.cached_property
    def _hides_absence(self) -> bool:
        try:
            self._fetch(f"{self.root}/.no-such-key")
        except (PermissionError, FileNotFoundError) as error:
            return isinstance(error, PermissionError)
        return False

    def _serves_a_witness(self) -> bool:
        for path in self.witnesses:
            with suppress(PermissionError, FileNotFoundError):
                self._fetch(path, start=0, end=1)
                self.witnesses = [path]
                return True
        return False


def open_store(location: str) -> Store:
    if remote.is_remote(location):
        filesystem, path = remote.filesystem(location)
        return FsspecStore(_RemoteFiles(filesystem, path, location), read_only=True, path=path)
    if is_zipped(location):
        return ZipStore(location, mode="r")
    return LocalStore(location, read_only=True)


@functools.lru_cache(maxsize=64)
def _open_array(location: str, path: str, zarr_format: Literal[2, 3], version: str) -> zarr.Array:
    store = open_store(location)
    array = zarr.open_array(store, path=path, mode="r", zarr_format=zarr_format)
    if isinstance(store, FsspecStore):
        # Metadata may be public where pixels are not, so only a chunk vouches for a chunk.
        folder = f"{store.path}/{path}".rstrip("/")
        store.fs.witnesses = [f"{folder}/{key}" for key in _some_chunk_keys(array)]
    return guarded(array)


def _some_chunk_keys(array: zarr.Array) -> list[str]:
    """The keys of chunks all over an array, of which even a sparse one is likely to have one."""
    counts = [-(-n // m) for n, m in zip(array.shape, array.shards or array.chunks, strict=True)]
    total = math.prod(counts)
    numbers = random.Random(0).sample(range(total), min(total, _MOST_WITNESSES))
    places = (tuple(map(int, np.unravel_index(number, counts))) for number in numbers)
    return list(map(array.metadata.encode_chunk_key, places))


def as_dask(array: zarr.Array) -> da.Array:
    """A user's Zarr array as a Dask array, which reads small stored chunks several at once."""
    chunks = da.core.normalize_chunks(
        "auto", array.shape, _DASK_CHUNK_BYTES, array.dtype, previous_chunks=array.chunks
    )
    return da.from_array(array, chunks, name=False, getitem=read_guarded)


@stored_as("ZarrSource")
class ZarrSource(StoredSource):
    def __init__(self, location: str, array: zarr.Array, layout: Layout) -> None:
        self.location, self.path, self.layout = location, array.path, layout
        self.shape, self.dtype = layout.shape(array.shape), layout.dtype
        self.zarr_format = array.metadata.zarr_format
        height, width = self.shape[-2:]
        self.block_shape = (min(array.chunks[layout.y], height), min(array.chunks[layout.x], width))
        self.file_shape, self.is_sharded = array.shards or array.chunks, bool(array.shards)
        self.files = math.prod(
            -(-n // m) for n, m in zip(array.shape, self.file_shape, strict=True)
        )
        self.in_folder = not remote.is_remote(location) and not is_zipped(location)
        self.folder = location if is_zipped(location) else files.join(location, self.path)
        header = ".zarray" if self.zarr_format == 2 else "zarr.json"
        self.header = location if is_zipped(location) else files.join(self.folder, header)
        self.stamp = files.stamp(self.header)
        self.metadata = digest(array.metadata.to_dict())
        self.chunk_bytes = math.prod(array.chunks) * self.dtype.itemsize
        self.chunks_per_block = layout.chunks_across_bands(array.chunks)
        limits.check_sizes(files.shown(location), self.shape, self.chunk_bytes)

    def decoding_bytes(self, blocks: int, window: tuple[int, int]) -> int:
        if self.in_folder and self.zarr_format == 2:
            return 3 * self.chunk_bytes
        # zarr decodes many chunks at once, and gathers those of a shard before it copies them.
        at_once = min(blocks * self.chunks_per_block, zarr.config.get("async.concurrency") or 10)
        copies = 3 if self.is_sharded else 1
        return 2 * at_once * self.chunk_bytes + copies * self._piece_bytes(blocks, window)

    def settings(self) -> tuple[object, ...]:
        return files.shown(self.location), self.path, self.layout, self.metadata

    @property
    def watched(self) -> tuple[str, ...]:
        listable = remote.is_s3(self.location) or not remote.is_remote(self.location)
        return (self.folder if listable else self.header,)

    @property
    def file_count(self) -> int:
        return self.files

    @property
    def cacheable(self) -> bool:
        # Asking a server whether a chunk has changed costs about as much as fetching it.
        return super().cacheable and not remote.is_remote(self.location)

    @property
    def _array(self) -> zarr.Array:
        version = f"{self.metadata}{self.stamp}"
        return _open_array(self.location, self.path, self.zarr_format, version)

    def check_unchanged(self) -> None:
        # Without this, a store that is gone would read as its fill value.
        try:
            require_unchanged(self.header, self.stamp)
        except retries.PassingError:
            raise
        except RunError:
            if not remote.is_remote(self.header) or files.exists(self.header):
                raise
            raise RunError(
                f"{files.shown(self.location)} is no longer served. It has gone, or the "
                "credentials have expired. Open it again."
            ) from None

    def _chunk_files(
        self, index: Index, rows: slice, cols: slice
    ) -> Iterator[tuple[Path, int, slice, slice]]:
        """Each file under a window, with its place along the bands and its rows and columns."""
        layout, size = self.layout, self.file_shape
        depth = 1 if layout.band is None else size[layout.band]
        outer = tuple(at // size[axis] for at, axis in zip(index, layout.extra, strict=True))
        key_of = self._array.metadata.encode_chunk_key
        for group, down, across in itertools.product(
            sorted({band // depth for band in layout.bands}),
            blocks_over(rows, size[layout.y], self.shape[-2]),
            blocks_over(cols, size[layout.x], self.shape[-1]),
        ):
            row, col = down.start // size[layout.y], across.start // size[layout.x]
            key = key_of(layout.selection(outer, group, row, col))
            yield Path(self.folder, key), group, down, across

    def block_version(self, index: Index, rows: slice, cols: slice) -> Hashable:
        if not self.in_folder:
            return self.stamp
        paths = (path for path, *_ in self._chunk_files(index, rows, cols))
        return tuple(stamp for path in paths for stamp in files.stamps_under(str(path)))

    @contextmanager
    def decoder(self) -> Iterator[Decoder]:
        if self.in_folder and self.zarr_format == 2:
            yield self._decode_files
        else:
            yield functools.partial(self.layout.fill, self._array.get_orthogonal_selection)

    def _decode_files(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        """Decode on this thread. zarr would send every thread's chunks through one event loop."""
        layout, size, array = self.layout, self.file_shape, self._array
        depth = 1 if layout.band is None else size[layout.band]
        inner = tuple(at % size[axis] for at, axis in zip(index, layout.extra, strict=True))
        for path, group, down, across in self._chunk_files(index, rows, cols):
            wanted = [at for at, band in enumerate(layout.bands) if band // depth == group]
            r, c = overlap(rows, down), overlap(cols, across)
            target = (as_slice(wanted), shifted(r, -rows.start), shifted(c, -cols.start))
            chunk = _decode_chunk(array, path)
            if chunk is None:
                out[target] = np.array(array.fill_value or 0).astype(self.dtype)
                continue
            selection = layout.selection(
                inner, slice(None), shifted(r, -down.start), shifted(c, -across.start)
            )
            bands = as_slice([layout.bands[at] % depth for at in wanted])
            out[target] = layout.arranged(chunk[selection])[bands]
            del chunk  # before the next is decoded


def _decode_chunk(array: zarr.Array, path: Path) -> np.ndarray | None:
    """A chunk of format 2, or None if it was never written."""
    try:
        data: bytes | np.ndarray = path.read_bytes()
    except FileNotFoundError:
        return None
    metadata = array.metadata
    assert metadata.zarr_format == 2
    try:
        for codec in (metadata.compressor, *reversed(metadata.filters or ())):
            data = data if codec is None else codec.decode(data)
        flat = data.ravel(order="K") if isinstance(data, np.ndarray) else data
        return np.frombuffer(flat, array.dtype).reshape(array.chunks, order=metadata.order)
    except Exception as error:
        raise ValueError(f"chunk {path} does not decode ({error})") from None
