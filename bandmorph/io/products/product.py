"""A product is a catalogue of bands, each in a file or array of its own."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from bandmorph.errors import InputError, warn_of
from bandmorph.io.metadata.bands import Band, as_nodata
from bandmorph.io.raster import Raster, Selection, choose_bands, common_grid, resample, stack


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
        rasters = [_open_asset(asset) for asset in assets]
        grid = common_grid(rasters, resolution)
        raster = stack(self.title, [resample(raster, grid) for raster in rasters])
        attrs = raster.attrs | {key: value for key, value in self.attrs.items() if value}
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


def _choose(title: str, assets: Sequence[Asset], key: int | str) -> Asset:
    catalogue, seen = [], set()
    for asset in assets:
        # Copies and pictures come after the band whose common name they repeat.
        common = "" if asset.common_name in seen else asset.common_name
        seen.add(asset.common_name)
        catalogue.append(Band(0, asset.name, aliases=asset.aliases, common_name=common))
    return assets[choose_bands(title, catalogue, [key])[0]]


def _open_asset(asset: Asset) -> Raster:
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
        common_name=asset.common_name or band.common_name,
        wavelength=spectrum.wavelength,
        fwhm=spectrum.fwhm,
        wavelength_units=spectrum.wavelength_units,
    )
    return replace(raster, title=f"band {asset.name}", bands=(described,))
