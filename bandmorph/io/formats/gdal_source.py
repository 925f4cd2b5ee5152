"""Reading pixels through GDAL."""

import gzip
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, MemoryFile
from rasterio.session import DummySession
from rasterio.windows import Window

from bandmorph._stored_names import stored_as
from bandmorph.io.formats.gdal_storage import Storage, storage_of
from bandmorph.io.sources.base import Index, Shape, length
from bandmorph.io.sources.stored import Decoder, StoredSource, most_blocks, require_unchanged
from bandmorph.io.storage import archives, files, gdal_requests, remote

_OPTIONS = {
    "GDAL_NUM_THREADS": "1",  # Dask supplies the threads. OpenJPEG would start one per CPU.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # A cut JPEG would read as grey.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That path reads a cut PNG without a word.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # That would leave a file beside the input.
}
_IS_REMOTE = re.compile(r"/vsi(s3|curl)|https?://")
_MEMBERS_SAMPLED, _DEEPEST_MEMBER = 4, 3

_gzip_stamps: dict[str, files.Stamp] = {}


def _environment(name: str, sidecars: bool, on_s3: bool) -> AbstractContextManager[object]:
    if _IS_REMOTE.search(name):
        listing = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE" if sidecars else "EMPTY_DIR"}
        return gdal_requests.environment(name, _OPTIONS | listing, on_s3=on_s3 or "/vsis3/" in name)
    if name.lower().endswith(".vrt"):
        with suppress(OSError):  # A warped one opens its member at once.
            on_s3 = on_s3 or b"/vsis3/" in Path(name).read_bytes()
        return gdal_requests.environment(name, _OPTIONS, on_s3=on_s3)
    return rasterio.Env(session=DummySession(), **_OPTIONS)  # The default would import boto3.


@contextmanager
def open_dataset(
    name: str, *, sidecars: bool = True, on_s3: bool = False
) -> Iterator[DatasetReader]:
    """Open what GDAL knows as `name`, for one thread. A VRT may have members `on_s3`."""
    _ignore_missing_georeferencing()
    with _environment(name, sidecars, on_s3):
        _forget_replaced_gzip(name)
        with DatasetReader(name) as dataset:
            yield dataset


def _forget_replaced_gzip(name: str) -> None:
    """GDAL keeps an index of the last gzip file by its name alone. Opening another drops it."""
    location, _ = archives.split_name(name) or (name, "")
    if not location.lower().endswith((".gz", ".tgz")) or not Path(location).is_file():
        return
    stamp = files.stamp(location)
    if _gzip_stamps.setdefault(location, stamp) != stamp:
        with MemoryFile(gzip.compress(b"no raster"), ext=".gz") as other, suppress(OSError):
            DatasetReader(f"/vsigzip/{other.name}")
        _gzip_stamps[location] = stamp


def _ignore_missing_georeferencing() -> None:
    # catch_warnings is not thread-safe, so the filter stays, for this module alone.
    module = re.escape(__name__)
    if not any(getattr(scope, "pattern", None) == module for *_, scope, _ in warnings.filters):
        warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module=module)


def _member_storages(dataset: DatasetReader, bands: int, depth: int = 1) -> Iterator[Storage]:
    """Of some of the files that a VRT reads, whose blocks are those that GDAL holds."""
    names = dataset.files[1:] if dataset.driver == "VRT" and depth <= _DEEPEST_MEMBER else []
    for name in names[:: max(1, -(-len(names) // _MEMBERS_SAMPLED))]:
        with suppress(RasterioError, IndexError, TypeError), open_dataset(name) as member:
            own = storage_of(member, min(bands, member.count))
            stacked = -(-bands // member.count)
            yield own._replace(chunks=own.chunks * stacked, buffers=own.buffers * stacked)
            yield from list(_member_storages(member, bands, depth + 1))


@stored_as("GdalSource")
class GdalSource(StoredSource):
    """Some bands of a dataset, or their masks. Each read opens the dataset for itself."""

    def __init__(
        self,
        dataset: DatasetReader,
        location: str,
        stamps: Mapping[str, files.Stamp],
        numbers: Sequence[int],
        *,
        dtype: str | None = None,
        masks: bool = False,
    ) -> None:
        self.name, self.location, self.stamps = dataset.name, location, dict(stamps)
        self.numbers, self.masks = list(numbers), masks
        self.stored_dtype = np.dtype(np.uint8 if masks else dataset.dtypes[numbers[0] - 1])
        self.dtype = np.dtype(dtype or self.stored_dtype)
        self.shape = (len(numbers), dataset.height, dataset.width)
        height, width = dataset.block_shapes[numbers[0] - 1]
        self.block_shape = (min(height, dataset.height), min(width, dataset.width))
        self.is_mosaic = dataset.driver == "VRT"
        self.sidecars = len(dataset.files) > 1 or self.is_mosaic
        self._storage = own = storage_of(dataset, len(numbers))
        self.chunk_bytes, self.chunks_per_block, self.seeks = own.chunk_bytes, own.chunks, own.seeks
        self._members = list(_member_storages(dataset, len(numbers)))

    def decoding_bytes(self, blocks: int, window: Shape) -> int:
        members = (m.held(most_blocks(window, m.block, m.image)) for m in self._members)
        widened = (self.dtype != self.stored_dtype) * self.stored_dtype.itemsize
        copy = widened * self.band_count * math.prod(window)
        return max([self._storage.held(blocks), *members]) + copy

    def settings(self) -> tuple[object, ...]:
        return files.shown(self.name), self.numbers, self.masks, list(self.stamps.values())

    @property
    def locations(self) -> tuple[str, ...]:
        return tuple(self.stamps) or (self.location,)

    @property
    def watched(self) -> tuple[str, ...]:
        return tuple(self.stamps)

    @property
    def file_count(self) -> int:
        return len(self.stamps)

    @property
    def cacheable(self) -> bool:
        # A VRT's blocks are not those of its members, which are too many to watch at each read.
        known = self.stamps and all(stamp.version for stamp in self.stamps.values())
        return bool(super().cacheable and known and not self.is_mosaic)

    def check_unchanged(self) -> None:
        for location, stamp in list(self.stamps.items())[: 1 if self.is_mosaic else None]:
            # A viewer may add statistics or overviews meanwhile. Neither changes a pixel.
            if not location.lower().endswith((".aux.xml", ".ovr")):
                require_unchanged(location, stamp)

    @contextmanager
    def decoder(self) -> Iterator[Decoder]:
        on_s3 = any(map(remote.is_s3, self.stamps))
        with open_dataset(self.name, sidecars=self.sidecars, on_s3=on_s3) as dataset:
            yield partial(self._decode, dataset)

    def _decode(
        self, dataset: DatasetReader, out: np.ndarray, index: Index, rows: slice, cols: slice
    ) -> None:
        window = Window(cols.start, rows.start, length(cols), length(rows))
        read = dataset.read_masks if self.masks else dataset.read
        if self.dtype == self.stored_dtype:
            read(self.numbers, window=window, out=out)
        else:
            out[...] = read(self.numbers, window=window)
