"""Opening whatever GDAL opens: GeoTIFF, JPEG 2000, ENVI, VRT and the rest."""

import json
import math
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader, MemoryFile
from rasterio.transform import Affine

from bandmorph.errors import InputError
from bandmorph.io.formats.gdal_files import location_behind, stamps_of, with_retries
from bandmorph.io.formats.gdal_source import GdalSource, open_dataset
from bandmorph.io.metadata.arrays import plain_tags
from bandmorph.io.metadata.axis_units import metres_in
from bandmorph.io.metadata.bands import Band, as_nodata, with_common_names
from bandmorph.io.metadata.grid import Grid
from bandmorph.io.metadata.legends import LEGEND_ATTRS, as_text
from bandmorph.io.metadata.tags import attrs_of
from bandmorph.io.raster import Raster, Selection, choose_bands, stack
from bandmorph.io.sources import derived
from bandmorph.io.sources.base import Source
from bandmorph.io.storage import files, limits, remote

_TYPE_NAME = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)")
_SIDECAR = re.compile(r"\.(xml|hdr|prj|wld|\w\ww|rpb|txt)($|\?)", re.I)
_SWATH = (
    "{} is placed by arrays of latitude and longitude, which are not read with it, so outputs have "
    "no place. Put it on a grid first, as with `gdalwarp -geoloc`."
)
_DRIVERS_WITH_CLASSES = ("ENVI", "HFA", "KEA", "PCIDSK", "RST", "VRT")
_NAME_COLUMN, _VALUE_COLUMN = "2", "5"  # GDAL's numbers for the uses of an attribute table's


def open_gdal(
    location: str, bands: Selection = None, variables: Sequence[str] | None = None
) -> Raster:
    """Open a path, an address, or a name in GDAL's own syntax."""
    name = remote.gdal_path(location)

    def attempt() -> Raster | dict[str, str]:
        with open_dataset(name) as dataset:
            if dataset.count and variables is None:
                _confirm_sidecars(dataset)
                return _raster(dataset, location, bands)
            return _subdatasets(dataset)

    with files.accessing(location, "a raster"):
        if behind := location_behind(name):
            # A clearer and quicker failure than GDAL's, if the file or server is not there.
            with files.accessing(behind):
                files.stamp(behind)
        found = with_retries(name, attempt)
    if isinstance(found, Raster):
        return found
    return _stack_subdatasets(location, found, bands, variables)


def _confirm_sidecars(dataset: DatasetReader) -> None:
    """GDAL says nothing of a sidecar that it finds on a server and then fails to fetch."""
    others = (location_behind(name) or "" for name in dataset.files[1:])
    sidecars = [place for place in others if remote.is_remote(place) and _SIDECAR.search(place)]
    for sidecar in sidecars:
        with suppress(InputError):
            files.read_document(sidecar)  # This waits until it is served.
    if sidecars:
        with open_dataset(dataset.name) as again:
            if len({ElementTree.tostring(_as_vrt(each)) for each in (dataset, again)}) > 1:
                raise ConnectionError("a sidecar did not arrive whole")


def _raster(dataset: DatasetReader, location: str, wanted: Selection) -> Raster:
    title = files.shown(location)
    _check_header(dataset, title)
    stamps = stamps_of(dataset)
    bands = _bands(dataset)
    alphas = [n for n, band in enumerate(bands, 1) if band.color == "alpha" and bands[1:]][-1:]
    if wanted is None:
        wanted = [number for number in dataset.indexes if number not in alphas]
    numbers = [at + 1 for at in choose_bands(title, bands, wanted)]
    _check_one_type(dataset, title, numbers)

    planes: dict[Hashable, Source] = {}
    if masked := _masked_bands(dataset, numbers):
        planes["valid"] = derived.AllNonZero(
            [GdalSource(dataset, location, stamps, masked, masks=True)]
        )
    if alphas and alphas[0] not in numbers:
        planes["alpha"] = GdalSource(dataset, location, stamps, alphas)
    dtype = None if set(alphas) & set(numbers) else _original_dtype(dataset)
    source = GdalSource(dataset, location, stamps, numbers, dtype=dtype)
    # An alpha band that was asked for is data, and must not turn transparent in an output.
    chosen = [bands[number - 1] for number in numbers]
    chosen = [replace(b, color="undefined") if b.color == "alpha" else b for b in chosen]
    attrs = _attrs(dataset, numbers, source.dtype)
    grid = _grid(dataset)
    is_swath = not (grid.transform or grid.gcps) and dataset.tags(ns="GEOLOCATION")
    doubts = (_SWATH.format(title),) if is_swath else ()
    return Raster(title, source, tuple(chosen), grid, attrs, planes=planes, doubts=doubts)


def _original_dtype(dataset: DatasetReader) -> str | None:
    """The type of pixels that bandmorph had to store wider, such as booleans."""
    name = dataset.tags().get("dtype", "")
    return name if _TYPE_NAME.fullmatch(name) and np.can_cast(name, dataset.dtypes[0]) else None


def _check_header(dataset: DatasetReader, title: str) -> None:
    shape = (dataset.count, dataset.height, dataset.width)
    limits.check_sizes(title, shape)
    if any(name.startswith("complex") for name in dataset.dtypes):
        raise InputError(
            f"{title} holds complex numbers, which have no order. Convert it to amplitude first."
        )
    interleave = dataset.tags(ns="IMAGE_STRUCTURE").get("INTERLEAVE")
    together = dataset.count if interleave == "PIXEL" else 1
    block = math.prod(dataset.block_shapes[0]) * together * np.dtype(dataset.dtypes[0]).itemsize
    limits.check_sizes(title, shape, block)


def _check_one_type(dataset: DatasetReader, title: str, numbers: Sequence[int]) -> None:
    types = {number: dataset.dtypes[number - 1] for number in numbers}
    if len(set(types.values())) > 1:
        listed = ", ".join(f"{number}: {name}" for number, name in types.items())
        raise InputError(
            f"{title} has bands of different types ({listed}). Select one type with --bands."
        )


def _bands(dataset: DatasetReader) -> list[Band]:
    columns = zip(
        dataset.descriptions,
        map(as_nodata, _nodata(dataset), dataset.dtypes),
        dataset.scales,
        dataset.offsets,
        dataset.colorinterp,
        dataset.units,
        strict=True,
    )
    bands = [
        Band(number, name or "", nodata, scale, offset, color.name, units or "")
        for number, (name, nodata, scale, offset, color, units) in enumerate(columns, 1)
    ]
    return with_common_names([_with_spectrum(dataset, n, band) for n, band in enumerate(bands, 1)])


def _with_spectrum(dataset: DatasetReader, number: int, band: Band) -> Band:
    """A band's place in the spectrum, in ENVI's words or else in those of GDAL 3.10."""
    tags = {key.lower(): value for key, value in dataset.tags(number).items()}
    centre, width, units = (tags.get(key) for key in ("wavelength", "fwhm", "wavelength_units"))
    imagery = dataset.tags(number, "IMAGERY")
    if centre is None:
        centre, units = imagery.get("CENTRAL_WAVELENGTH_UM"), "um"
    wavelength, fwhm = (as_nodata(text, np.float64) for text in (centre, width))
    if fwhm is None and (microns := as_nodata(imagery.get("FWHM_UM"), np.float64)):
        fwhm = round(microns * 1e-6 / (metres_in(units) or math.nan), 9)
    return replace(
        band,
        common_name=tags.get("common_name", ""),
        wavelength=wavelength,
        fwhm=fwhm,
        wavelength_units=(wavelength and units) or "",
    )


def _as_vrt(dataset: DatasetReader) -> ElementTree.Element:
    """GDAL's own account of a dataset, which holds more than rasterio shows."""
    with MemoryFile(ext=".vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        return ElementTree.fromstring(memory.read().decode(errors="replace"))


def _class_names(dataset: DatasetReader, number: int) -> dict[int, str]:
    """From a band's category names, or from its attribute table."""
    has_sidecar = any(name.lower().endswith(".aux.xml") for name in dataset.files)
    if not has_sidecar and dataset.driver not in _DRIVERS_WITH_CLASSES:
        return {}
    with suppress(ElementTree.ParseError, ValueError, IndexError):
        band = _as_vrt(dataset).findall("VRTRasterBand")[number - 1]
        names = dict(enumerate(each.text for each in band.iter("Category")))
        uses = [each.text for each in band.iter("Usage")]
        for at, row in enumerate(band.iter("Row") if _NAME_COLUMN in uses else ()):
            value = row[uses.index(_VALUE_COLUMN)].text if _VALUE_COLUMN in uses else at
            names[int(value or 0)] = row[uses.index(_NAME_COLUMN)].text
        return {value: name for value, name in names.items() if name}
    return {}


def _nodata(dataset: DatasetReader) -> Sequence[object]:
    if listed := dataset.tags().get("band_nodata"):  # GeoTIFF itself holds one for all bands.
        values = json.loads(listed)
        if len(values) <= dataset.count:
            return values + [None] * (dataset.count - len(values))
    if not {"int64", "uint64"} & set(dataset.dtypes):
        return dataset.nodatavals
    # rasterio passes nodata through a double. A VRT of the dataset spells out every digit.
    return [band.findtext("NoDataValue") for band in _as_vrt(dataset).findall("VRTRasterBand")]


def _masked_bands(dataset: DatasetReader, numbers: Sequence[int]) -> list[int]:
    """The bands whose masks say more than nodata and alpha do."""
    all_flags = dataset.mask_flag_enums
    flags = {number: all_flags[number - 1] for number in numbers}
    shared = [
        n for n, f in flags.items() if MaskFlags.per_dataset in f and MaskFlags.alpha not in f
    ]
    return shared[:1] + [number for number in flags if not flags[number]]


def _grid(dataset: DatasetReader) -> Grid:
    transform = dataset.transform
    usable = all(map(math.isfinite, transform[:6])) and not transform.is_degenerate
    if not usable or transform == Affine.identity():
        transform = None
    gcps, gcp_crs = dataset.gcps
    if transform is None and gcps:
        return Grid(dataset.shape, None, gcp_crs or None, gcps, dataset.rpcs)
    return Grid(dataset.shape, transform, dataset.crs or None, None, dataset.rpcs)


def _attrs(
    dataset: DatasetReader, numbers: Sequence[int], dtype: np.dtype
) -> dict[Hashable, object]:
    tags = dataset.tags()
    attrs: dict[Hashable, object] = {
        key: files.shown(value) if isinstance(value, str) else value
        for key, value in plain_tags(attrs_of(tags)).items()
        if key not in ("NODATA_VALUES", "OVR_RESAMPLING_ALG")
        and not str(key).startswith("Band_")  # ENVI's names, which the bands have already.
    }
    if "bandmorph" in attrs:
        attrs["bandmorph"] = tags["bandmorph"]
    attrs |= {key: tags[key] for key in LEGEND_ATTRS if tags.get(key, "").startswith('{"')}
    if len(numbers) == 1 and dataset.colorinterp[numbers[0] - 1] == ColorInterp.palette:
        try:
            attrs["colormap"] = as_text(dataset.colormap(numbers[0]))
        except ValueError:  # Tagged as a palette, but without a table.
            attrs.pop("colormap", None)
    if len(numbers) == 1 and dtype.kind in "biu":
        if names := _class_names(dataset, numbers[0]):
            attrs["class_names"] = as_text(names)
        elif "class_names" in tags:
            attrs["class_names"] = tags["class_names"]
    depths = {dataset.tags(number, "IMAGE_STRUCTURE").get("NBITS") for number in numbers}
    if len(depths) == 1 and (nbits := depths.pop()) and dtype.kind == "u":
        attrs["nbits"] = int(nbits)
    return attrs


def _subdatasets(dataset: DatasetReader) -> dict[str, str]:
    """GDAL's name for each variable of a container, by its short name."""
    tags = dataset.tags(ns="SUBDATASETS")
    names = [name for key, name in tags.items() if key.endswith("_NAME")]
    short = [name.rpartition(":")[2].strip('/"') for name in names]
    if len(set(short)) < len(short):
        short = [str(number) for number in range(1, len(names) + 1)]
    return dict(zip(short, names, strict=True))


def _stack_subdatasets(
    location: str, subdatasets: dict[str, str], bands: Selection, variables: Sequence[str] | None
) -> Raster:
    title, listed = files.shown(location), ", ".join(subdatasets)
    if not subdatasets:
        advice = "variables, so leave out --variable" if variables else "raster bands"
        raise InputError(f"{title} has no {advice}.")
    for variable in variables or ():
        if variable not in subdatasets:
            raise InputError(f"{title} has no variable {variable!r}. Choose from {listed}.")
    names = list(variables or subdatasets)
    if len(names) == 1:
        return open_gdal(subdatasets[names[0]], bands)
    chosen = choose_bands(title, [Band(0, name) for name in names], bands)
    try:
        rasters = [open_gdal(subdatasets[names[at]]) for at in chosen]
        if any(len(raster.bands) > 1 for raster in rasters):
            raise InputError("Some have several bands.")
        named = [raster.named(names[at]) for at, raster in zip(chosen, rasters, strict=True)]
        return stack(title, named)
    except InputError as error:
        raise InputError(
            f"The variables of {title} do not make one raster. Choose from {listed} with "
            f"--variable. {error}"
        ) from None
