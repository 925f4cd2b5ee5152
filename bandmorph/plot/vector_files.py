"""Geometries from a file or an object, a batch at a time."""

import contextlib
import json
import os
import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path, PurePath
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bandmorph._extras import require
from bandmorph.errors import InputError
from bandmorph.io.storage import files, remote
from bandmorph.io.storage.folders import open_folder

_ROWS = 4096
_COPIED_BYTES = 2**24


class Batch(NamedTuple):
    shapes: np.ndarray  # shapely's geometries, or of a table without any, (n, 2) centroids
    columns: pd.DataFrame  # those that were asked for, as far as the source has them
    crs: Any


def _vector(module: str) -> ModuleType:
    return require(module, "vector", "Drawing polygons")


def _of_arrow(rows: Any, geometry: str, crs: Any) -> Batch:
    shapes = _vector("shapely").from_wkb(rows[geometry].to_numpy(zero_copy_only=False))
    return Batch(shapes, rows.drop_columns(geometry).to_pandas(ignore_metadata=True), crs)


def _from_gdal(path: Path, columns: Sequence[str]) -> Iterator[Batch]:
    pyogrio, _ = _vector("pyogrio"), _vector("pyarrow")
    for layer in (name for name, kind in pyogrio.list_layers(path) if kind):
        with pyogrio.open_arrow(
            path, layer=layer, columns=columns, batch_size=_ROWS, use_pyarrow=True
        ) as (about, reader):
            for rows in reader:
                yield _of_arrow(rows, about["geometry_name"] or "wkb_geometry", about["crs"])


def _from_parquet(path: Path, columns: Sequence[str]) -> Iterator[Batch]:
    with _vector("pyarrow.parquet").ParquetFile(path, pre_buffer=False) as file:
        if b"geo" not in (tags := file.metadata.metadata or {}):
            raise InputError(f"{path.name} holds no geometry. Save it as GeoParquet.")
        geo = json.loads(tags[b"geo"])
        geometry = geo["primary_column"]
        crs = geo["columns"][geometry].get("crs", "OGC:CRS84")
        for rows in file.iter_batches(_ROWS, columns=[geometry, *columns]):
            yield _of_arrow(rows, geometry, json.dumps(crs) if isinstance(crs, dict) else crs)


def _from_csv(path: Path, columns: Sequence[str]) -> Iterator[Batch]:
    with pd.read_csv(path, usecols={"x", "y", *columns}.__contains__, chunksize=_ROWS) as reader:
        for rows in reader:
            if not {"x", "y"} <= set(rows):
                raise InputError(f"{path.name} has no columns x and y. Give a table of regions.")
            yield Batch(rows[["x", "y"]].to_numpy(float), rows, None)


_READERS: dict[str, Callable[[Path, Sequence[str]], Iterator[Batch]]] = {
    **dict.fromkeys((".gpkg", ".geojson", ".json", ".shp"), _from_gdal),
    ".parquet": _from_parquet,
    ".csv": _from_csv,
}


@contextlib.contextmanager
def _on_disk(location: str) -> Iterator[Path]:
    """The file, or a copy of it, since its readers know nothing of our credentials."""
    remote.refuse_unsupported(location)
    if not remote.is_remote(location):
        files.stamp(location)  # raises if it is missing
        yield Path(location)
        return
    with tempfile.TemporaryDirectory(prefix="bandmorph-plot-") as folder:
        with (copy := Path(folder, files.name_of(location))).open("wb") as file:
            if remote.is_s3(location):
                for start in range(0, files.stamp(location).size, _COPIED_BYTES):
                    file.write(open_folder(location).get("", start, _COPIED_BYTES) or b"")
            else:
                file.write(files.read_document(location, "polygons on a server. Download it first"))
        yield copy


def _suffix(location: str) -> str:
    return PurePath(files.name_of(location)).suffix.lower()


def _from_file(location: str, columns: Sequence[str]) -> Iterator[Batch]:
    with files.accessing(location), _on_disk(location) as path:
        yield from _READERS[_suffix(location)](path, columns)


def _from_object(source: Any, columns: Sequence[str]) -> Iterator[Batch]:
    if not isinstance(source, pd.DataFrame | pd.Series):
        yield Batch(np.array([source]), pd.DataFrame(index=[0]), None)
        return
    for start in range(0, len(source), _ROWS):
        rows = source.iloc[start : start + _ROWS]
        table = rows.index.to_frame(index=False).filter(columns)
        if isinstance(rows, pd.DataFrame):
            table = table.assign(**{name: rows[name].array for name in columns if name in rows})
        yield Batch(np.asarray(rows.geometry.array), table, source.crs)


def is_vector(source: object) -> bool:
    """The path of a vector file, a GeoDataFrame, a GeoSeries or one of shapely's geometries."""
    if isinstance(source, str | os.PathLike):
        return _suffix(files.locate(source)) in _READERS
    return hasattr(type(source), "geom_type")


def batches(source: Any, columns: Sequence[str]) -> Generator[Batch, None, None]:
    if isinstance(source, str | os.PathLike):
        yield from _from_file(files.locate(source), columns)
    else:
        yield from _from_object(source, columns)
