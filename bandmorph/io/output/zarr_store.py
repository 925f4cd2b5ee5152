"""What a raster becomes as Zarr: format 2 with CF metadata, which GDAL and xarray both open."""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore

from bandmorph.io import metadata
from bandmorph.io.metadata.crs import cf_parameters
from bandmorph.io.metadata.grid import is_rotated
from bandmorph.io.output.sink import EXTRAS, PIXELS, TILES, Tiling
from bandmorph.io.output.zarr_sink import COMPRESSORS, StoredArray, ZarrSink
from bandmorph.io.storage.folders import Folder

FORMAT_VERSION = 1
LARGEST_BLOCK = 512
CHUNK_BYTES = 8 * 2**20

_DOCUMENTS = (".zarray", ".zattrs", ".zgroup")


@dataclass(frozen=True)
class ZarrFormat:
    template: xr.DataArray  # standardised
    output: str
    compress: str
    doubts = ()  # it holds any coordinate

    def sink(self, folder: Folder, tiling: Tiling, *, resumed: bool) -> ZarrSink:
        bands, height, width = tiling.shape[-3:]
        side = tiling.block(LARGEST_BLOCK)
        block = min(side, height), min(side, width)
        groups = math.ceil(bands * math.prod(block) * self.template.dtype.itemsize / CHUNK_BYTES)
        extras = tuple(name for name in EXTRAS if name in self.template.coords)
        arrays = (
            self._stored(PIXELS, (math.ceil(bands / groups), *block)),
            *(self._stored(name, block) for name in extras),
        )
        return ZarrSink(folder, self.output, tiling, extras, resumed, arrays, self.compress)

    def prepare(self, sink: ZarrSink) -> dict[str, bytes]:
        """Make room for the chunks. Returns all the other files, in the order to publish them."""
        files = self._coordinate_files()
        for array in sink.arrays:
            sink.folder.make(f"{TILES}/{array.name}")
            files[f"{array.name}/.zarray"] = _json(self._description(array))
            files[f"{array.name}/.zattrs"] = _json(self._attributes(array))
        root = {"Conventions": "CF-1.8", "bandmorph_format": FORMAT_VERSION}
        if "bandmorph" in self.template.attrs:
            root["bandmorph"] = self.template.attrs["bandmorph"]
        files[".zattrs"] = _json(root)
        files[".zgroup"] = _json({"zarr_format": 2})
        documents = {key: json.loads(files[key]) for key in files if key.endswith(_DOCUMENTS)}
        files[".zmetadata"] = _json({"zarr_consolidated_format": 1, "metadata": documents})
        return files

    def _variable(self, name: str) -> xr.DataArray:
        return self.template if name == PIXELS else self.template[name]

    def _stored(self, name: str, chunk: tuple[int, ...]) -> StoredArray:
        variable = self._variable(name)
        # GDAL opens no boolean array by its own type; xarray's stand-in for one is int8.
        dtype = np.dtype(np.int8) if variable.dtype == bool else variable.dtype.newbyteorder("<")
        extra = self.template.dims[:-3]
        axes = tuple(axis for axis, dim in enumerate(extra) if dim in variable.dims)
        return StoredArray(name, dtype.str, axes, chunk)

    def _dims(self, array: StoredArray) -> list[Hashable]:
        dims = self.template.dims
        return [*(dims[axis] for axis in array.axes), *dims[-len(array.chunk) :]]

    def _description(self, array: StoredArray) -> dict[str, object]:
        return {
            "zarr_format": 2,
            "shape": [self.template.sizes[dim] for dim in self._dims(array)],
            "chunks": [*[1] * len(array.axes), *array.chunk],
            "dtype": array.dtype,
            "fill_value": self._fill_value() if array.name == PIXELS else None,
            "compressor": COMPRESSORS[self.compress],
            "filters": None,
            "order": "C",
            "dimension_separator": ".",
        }

    def _fill_value(self) -> object:
        """The nodata that all bands share, if any: GDAL and xarray take a fill value for it."""
        nodata = self.template.attrs.get("nodata")
        dtype = self.template.dtype
        if dtype.kind == "f":
            return _plain(math.nan if nodata is None else float(nodata))
        if nodata is None or dtype.kind == "b":
            return None
        limits = np.iinfo(dtype)
        return int(nodata) if limits.min <= nodata <= limits.max and nodata % 1 == 0 else None

    def _attributes(self, array: StoredArray) -> dict[str, object]:
        variable = self._variable(array.name)
        attributes = {name: value for name, value in variable.attrs.items() if name != "_FillValue"}
        if variable.dtype == bool:
            attributes["dtype"] = "bool"
        if "spatial_ref" in self.template.coords:
            attributes["grid_mapping"] = "spatial_ref"
        if array.name == PIXELS:
            named = [*self._coordinates().coords, *(n for n in EXTRAS if n in variable.coords)]
            if others := [str(name) for name in named if name not in variable.dims]:
                attributes["coordinates"] = " ".join(others)
        return {**attributes, "_ARRAY_DIMENSIONS": self._dims(array)}

    def _coordinates(self) -> xr.Dataset:
        template = self.template
        left_out = list(EXTRAS)
        if _placed_by_pixel_numbers(template):
            left_out += ["x", "y"]  # which GDAL would take for map coordinates
        return template.coords.to_dataset().drop_vars(left_out, errors="ignore")

    def _coordinate_files(self) -> dict[str, bytes]:
        """The coordinates' files, from xarray, which knows CF's rules for times and calendars."""
        coordinates = self._coordinates().drop_encoding().reset_coords().compute()
        if "spatial_ref" in coordinates and (crs := metadata.crs_of(self.template)):
            mapping = coordinates["spatial_ref"].variable
            coordinates["spatial_ref"] = (), mapping.data, cf_parameters(crs) | mapping.attrs
        for name, variable in list(coordinates.variables.items()):
            if variable.dtype == object and not _holds_dates(variable):
                # Strings of one width are the only ones that GDAL reads.
                coordinates[name] = variable.dims, variable.to_numpy().astype(str), variable.attrs
            coordinates[name].attrs = _storable(variable)
        buffers: dict[str, Buffer] = {}
        coordinates.to_zarr(
            MemoryStore(buffers),
            zarr_format=2,
            consolidated=False,
            write_empty_chunks=True,
            encoding={name: {"compressors": None} for name in coordinates.variables},
        )
        return {key: buffer.to_bytes() for key, buffer in buffers.items() if "/" in key}


def _placed_by_pixel_numbers(template: xr.DataArray) -> bool:
    transform = metadata.transform_of(template)
    if transform is None:
        return bool(metadata.gcps_of(template) or metadata.rpcs_of(template))
    return is_rotated(transform)


def _storable(variable: xr.Variable) -> dict[Hashable, object]:
    """Attributes that xarray will write. It handles a fill value, and times' units, by itself."""
    is_time = variable.dtype.kind in "mM" or (variable.dtype == object and _holds_dates(variable))
    return {
        str(key): value if key == "_FillValue" else _plain(value)
        for key, value in variable.attrs.items()
        if not (is_time and key in ("units", "calendar"))
    }


def _holds_dates(variable: xr.Variable) -> bool:
    return all(hasattr(value, "timetuple") for value in variable.to_numpy().flat)


def _json(document: Mapping[str, object]) -> bytes:
    return json.dumps(_plain(document), indent=2, allow_nan=False).encode()


def _plain(value: object) -> object:
    """The nearest value that strict JSON has, with Zarr's spelling of NaN and infinities."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "Mm" else value.tolist()
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)
