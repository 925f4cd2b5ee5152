"""A product is a catalogue of bands, each in a file or array of its own."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from bandmorph.errors import InputError, warn_of
from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.metadata import common_names
from bandmorph.io.metadata.bands import Band, as_nodata
from bandmorph.io.raster import (
    Raster,
    Selection,
    choose_bands,
    common_grid,
    resample,
    spellings_of,
    stack,
)
from bandmorph.io.storage import archives


@dataclass(frozen=True)
class Asset:
    """One band. What is None or empty here comes from its file."""

    name: str
    open: Callable[[], Raster]
    aliases: tuple[str, ...] = ()
    nodata: float | str | None = None  # STAC spells NaN as text.
    scale: float | None = None
    offset: float | None = None
    default: bool = True  # Whether it is read when no bands are named.
    common_name: str = ""
    wavelength: float | None = None
    fwhm: float | None = None
    wavelength_units: str = ""
    class_names: Mapping[int, str] = field(default_factory=dict)
    # Where only the file tells how many bands it has: opens it, for an asset of each.
    split: Callable[[], Sequence["Asset"]] | None = None

    def parts(self) -> Sequence["Asset"]:
        return self.split() if self.split else [self]


@dataclass(frozen=True)
class Product:
    title: str
    assets: Sequence[Asset]
    attrs: Mapping[str, object] = field(default_factory=dict)
    documents: tuple[str, ...] = ()
    offset_known: bool = True
    bands_doubt: str = ""  # A warning, for when the user names no bands.

    def open(self, bands: Selection, resolution: float | None) -> Raster:
        """The bands on one grid: that of the finest, unless a resolution is given."""
        if bands is None:
            chosen = [asset for asset in self.assets if asset.default] or list(self.assets)
            if self.bands_doubt:
                warn_of([self.bands_doubt])
        else:
            chosen = [self._find(key) for key in bands]
        if not chosen:
            raise InputError(f"{self.title} has none of its band files. Fetch them too.")
        assets = [part for asset in chosen for part in asset.parts()]
        # The whole catalogue tells the sensor better than the chosen bands will.
        names = [asset.name for asset in self.assets]
        implied = dict(zip(names, common_names.implied_by(names), strict=True))
        rasters = [_open_asset(asset, implied.get(asset.name, "")) for asset in assets]
        rasters = _alpha_read_once(rasters, as_data=bands is not None)
        grid = common_grid(rasters, resolution)
        raster = stack(self.title, [resample(raster, grid) for raster in rasters])
        attrs = raster.attrs | {key: _storable(value) for key, value in self.attrs.items() if value}
        if len(assets) == 1 and assets[0].class_names:
            attrs["class_names"] = json.dumps(dict(assets[0].class_names))
        return replace(raster, attrs=attrs, documents=(*raster.documents, *self.documents))

    def _find(self, key: int | str) -> Asset:
        """The asset that `key` names, or else a band within one, for which files are opened."""
        text = str(key).strip().lower()
        if not text.isdecimal():
            with suppress(InputError):
                return _choose(self.title, self.assets, key)
        assets: list[Asset] = []
        for asset in self.assets:
            parts: Sequence[Asset] = [asset]
            if asset.default or text.startswith(f"{asset.name.lower()}_"):
                with suppress(InputError):  # A bad file is an error only if it is chosen.
                    parts = asset.parts()
            assets += parts
        return _choose(self.title, assets, key)

    def quality_band(self) -> str | None:
        """The name of the scene classification or the pixel quality band."""
        for asset in self.assets:
            if {"scl", "qa_pixel"} & {name.lower() for name in (asset.name, *asset.aliases)}:
                return asset.name
        return None


def _storable(value: object) -> object:
    """JSON can spell halves of characters, which no output can hold."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def open_band_file(location: str) -> Raster:
    """A product's file of one band, which may lie in an archive."""
    archives.check_reachable(location)
    return open_gdal(location)


def without_alpha(raster: Raster) -> Raster:
    return replace(raster, planes={k: plane for k, plane in raster.planes.items() if k != "alpha"})


def _alpha_read_once(rasters: Sequence[Raster], *, as_data: bool) -> list[Raster]:
    """A band that is also the alpha of others is only one of the two, as it is in a plain file."""
    sources = [repr(raster.source.recipe()) for raster in rasters]
    alphas = [repr(r.planes["alpha"].recipe()) if "alpha" in r.planes else "" for r in rasters]
    if not as_data:
        return [r for r, source in zip(rasters, sources, strict=True) if source not in alphas]
    return [
        without_alpha(raster) if alpha in sources else raster
        for raster, alpha in zip(rasters, alphas, strict=True)
    ]


def _choose(title: str, assets: Sequence[Asset], key: int | str) -> Asset:
    bands = [Band(0, a.name, aliases=a.aliases, common_name=a.common_name) for a in assets]
    taken = {name.lower() for band in bands for name in (band.name, *band.aliases)}
    catalogue = []
    for band, words in zip(bands, spellings_of(bands), strict=True):
        # Copies and pictures come after the band whose common name they repeat.
        free = [word for word in words if word not in taken]
        taken.update(free)
        catalogue.append(replace(band, aliases=(*band.aliases, *free)))
    return assets[choose_bands(title, catalogue, [key])[0]]


def _open_asset(asset: Asset, implied_name: str) -> Raster:
    if not all(math.isfinite(number or 0) for number in (asset.scale, asset.offset)):
        raise InputError(
            f"The product's metadata gives band {asset.name} the scale {asset.scale} and the "
            f"offset {asset.offset}. Fetch it again, or list the band files instead."
        )
    raster = asset.open()
    band = raster.bands[0]
    nodata = as_nodata(asset.nodata, raster.source.dtype) if band.nodata is None else band.nodata
    spectrum = band if asset.wavelength is None else asset  # One of them, as their units differ.
    described = replace(
        band,
        name=asset.name,
        nodata=nodata,
        scale=band.scale if asset.scale is None else asset.scale,
        offset=band.offset if asset.offset is None else asset.offset,
        common_name=asset.common_name or band.common_name or implied_name,
        wavelength=spectrum.wavelength,
        fwhm=spectrum.fwhm,
        wavelength_units=spectrum.wavelength_units,
    )
    return replace(raster, title=f"band {asset.name}", bands=(described,))
