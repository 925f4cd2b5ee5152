"""What a raster becomes as a COG. GDAL writes the metadata, into a model of one pixel."""

import json
import math
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetWriter

from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.metadata.axis_units import metres_in
from bandmorph.io.metadata.bands import RGB, bands_of
from bandmorph.io.metadata.losses import is_placed_by_arrays
from bandmorph.io.metadata.tags import tags_for
from bandmorph.io.output.cog_blocks import BlockCodec
from bandmorph.io.output.cog_sink import MODEL, CogSink
from bandmorph.io.output.sink import EXTRAS, LARGEST_COG_BLOCK, Tiling
from bandmorph.io.storage.folders import Folder, explained

MOST_SAMPLES = 65535
_MOST_CATEGORIES = 65536


@dataclass(frozen=True)
class CogFormat:
    template: xr.DataArray  # standardised
    output: str
    compress: str

    def __post_init__(self) -> None:
        template = self.template
        obstacle = None
        if stacked := [dim for dim in template.dims[:-3] if template.sizes[dim] > 1]:
            obstacle = f"the dimension {stacked[0]!r}, of length {template.sizes[stacked[0]]}"
        elif template.shape[-3] + ("alpha" in template.coords) > MOST_SAMPLES:
            obstacle = f"more than {MOST_SAMPLES} bands"
        elif _unevenly_spaced(template):
            obstacle = "coordinates that are not evenly spaced"
        if obstacle:
            raise InputError(
                f"{self.output} would be a GeoTIFF, which cannot hold {obstacle}. "
                "Give an output that ends in .zarr."
            )

    def sink(self, folder: Folder, tiling: Tiling, *, resumed: bool) -> CogSink:
        extras = tuple(name for name in EXTRAS if name in self.template.coords)
        codec = self._codec(tiling.block(LARGEST_COG_BLOCK))
        nodata, _ = _nodata(self.template)
        return CogSink(folder, self.output, tiling, extras, resumed, codec, nodata)

    def prepare(self, sink: CogSink) -> dict[str, bytes]:
        """Leave the model for the assembly. Returns the sidecars, if any, by suffix."""
        with (
            explained(f"prepare {self.output} in", tempfile.gettempdir()),
            tempfile.TemporaryDirectory() as folder,
        ):
            model = Path(folder, MODEL)
            self._write_model(model, sink.codec)
            files = {
                path.name.removeprefix(MODEL): path.read_bytes() for path in model.parent.iterdir()
            }
        sink.folder.put(MODEL, files.pop(""))
        if names := self._categories():
            files[".aux.xml"] = _with_categories(files.get(".aux.xml", b"<PAMDataset/>"), names)
        return files

    @property
    def doubts(self) -> list[str]:
        doubts = []
        if is_placed_by_arrays(self.template):
            doubts.append(
                f"{self.output} has no place on Earth, since a GeoTIFF cannot hold a latitude and "
                "longitude for each pixel. Write a .zarr, which keeps these coordinates, or put "
                "the raster on a grid first."
            )
        if self._cannot_show_colormap:
            doubts.append(
                f"A GIS will not show the colours of {self.output}, since only one band of uint8 "
                "or uint16 can have a colour table. Convert the classes with .astype."
            )
        return doubts

    @property
    def _cannot_show_colormap(self) -> bool:
        return bool(metadata.colormap_of(self.template)) and self._colors()[0] != "palette"

    def _categories(self) -> list[str]:
        """The name of each value from 0, which GDAL keeps only beside a GeoTIFF."""
        names = metadata.class_names_of(self.template) or {}
        if self.template.shape[-3] > 1 or self.template.dtype.kind == "f":
            return []
        count = max((value + 1 for value in names if value < _MOST_CATEGORIES), default=0)
        return [names.get(value, "") for value in range(count)]

    def _codec(self, side: int) -> BlockCodec:
        template = self.template
        alpha = [template["alpha"].dtype] if "alpha" in template.coords else []
        dtype = np.result_type(template.dtype, *alpha, np.uint8 if template.dtype == bool else bool)
        if dtype == np.float16:
            dtype = np.dtype(np.float32)
        nbits = metadata.nbits_of(template)
        if not nbits or template.dtype.kind not in "ub" or not _packs(nbits, dtype):
            nbits = None
        samples = template.shape[-3] + len(alpha)
        return BlockCodec(
            side, samples, dtype.name, self.compress, nbits, "valid" in template.coords
        )

    def _write_model(self, path: Path, codec: BlockCodec) -> None:
        template = self.template
        colors = self._colors()
        palette = metadata.colormap_of(template) if colors[0] == "palette" else None
        rgb = colors[:3] == ["red", "green", "blue"]
        _, nodata_tags = _nodata(template)
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            # Left to itself, GDAL takes any four uint8 bands for RGBA.
            file = rasterio.open(
                path,
                "w",
                width=1,
                height=1,
                photometric="rgb" if rgb else "minisblack",
                **codec.profile,
                **_placement(template),
            )
        with file:
            if palette:
                file.write_colormap(1, palette)
            file.colorinterp = [ColorInterp[name] for name in colors]
            _describe_bands(file, template)
            file.update_tags(**{**self._tags(codec), **nodata_tags})

    def _colors(self) -> list[str]:
        template = self.template
        bands = template.shape[-3]
        known = metadata.color_interpretation_of(template) or ("gray", *["undefined"] * (bands - 1))
        # A data band is never alpha, and only a lone band of small indices can have a palette.
        colors = ["undefined" if name in ("alpha", "palette") else name for name in known]
        common = metadata.common_names_of(template)
        if bands > 1 and set(colors) <= {"gray", "grey", "undefined"} and set(common) & set(RGB):
            colors = [name if name in RGB else "undefined" for name in common]
        is_small = template.dtype in ("bool", "uint8", "uint16")
        if bands == 1 and is_small and metadata.colormap_of(template):
            colors = ["palette"]
        return colors + ["alpha"] * ("alpha" in template.coords)

    def _tags(self, codec: BlockCodec) -> dict[str, str]:
        template = self.template
        tags = metadata.tags_of(template)
        tags |= {
            dim: template[dim].values[0] for dim in template.dims[:-3] if dim in template.coords
        }
        if codec.dtype != template.dtype.name:
            tags["dtype"] = template.dtype.name
        if "class_names" in template.attrs:
            tags["class_names"] = template.attrs["class_names"]
        if self._cannot_show_colormap:
            tags["colormap"] = template.attrs["colormap"]
        return tags_for(tags)


def _with_categories(sidecar: bytes, names: list[str]) -> bytes:
    root = ElementTree.fromstring(sidecar)
    band = root.find("PAMRasterBand")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1") if band is None else band
    categories = ElementTree.SubElement(band, "CategoryNames")
    for name in names:
        ElementTree.SubElement(categories, "Category").text = name
    return ElementTree.tostring(root, "unicode").encode()


def _packs(nbits: int, dtype: np.dtype) -> bool:
    """Whether GDAL reads samples of that many bits as this very type."""
    bits = 8 * dtype.itemsize
    return dtype.kind == "u" and bits <= 32 and (0 if bits == 8 else bits // 2) < nbits < bits


def _unevenly_spaced(template: xr.DataArray) -> bool:
    if _placement(template).keys() - {"crs"}:
        return False
    steps = [np.diff(template[axis].values) for axis in ("y", "x") if axis in template.coords]
    return any(len(np.unique(step)) > 1 for step in steps)


def _placement(template: xr.DataArray) -> dict[str, object]:
    found = {
        "crs": metadata.crs_of(template),
        "transform": metadata.transform_of(template),
        "gcps": metadata.gcps_of(template),
        "rpcs": metadata.rpcs_of(template),
    }
    if not found["rpcs"] and not found["transform"] and is_placed_by_arrays(template):
        found["crs"] = None  # with which a GIS would draw it at the origin
    if found["gcps"] and found["crs"] is None:
        found["crs"] = rasterio.CRS()
    return {name: value for name, value in found.items() if value is not None}


def _nodata(template: xr.DataArray) -> tuple[str | None, dict[str, str]]:
    """A GeoTIFF's one nodata value as text, and a tag for values that differ by band."""
    values = metadata.nodata_of(template)
    if len(set(map(repr, values))) > 1:
        return None, {"band_nodata": json.dumps(values)}
    if values[0] is None or template.dtype == bool:
        return None, {}
    whole = template.dtype.kind in "iu" and math.isfinite(values[0]) and values[0] == int(values[0])
    return repr(int(values[0]) if whole else float(values[0])), {}


def _describe_bands(file: DatasetWriter, template: xr.DataArray) -> None:
    alphas = file.count - template.shape[-3]
    file.scales = (*metadata.scales_of(template), *[1.0] * alphas)
    file.offsets = (*metadata.offsets_of(template), *[0.0] * alphas)
    for band, name in enumerate(metadata.band_names(template) or (), 1):
        file.set_band_description(band, name)
    for band, unit in enumerate(metadata.units_of(template), 1):
        file.set_band_unit(band, unit)
    for number, about in enumerate(bands_of(template), 1):
        file.update_tags(number, **about.spectral_fields())
        if metres := metres_in(about.wavelength_units):
            sizes = {"CENTRAL_WAVELENGTH_UM": about.wavelength, "FWHM_UM": about.fwhm}
            microns = {key: f"{size * metres * 1e6:.10g}" for key, size in sizes.items() if size}
            file.update_tags(number, "IMAGERY", **microns)
