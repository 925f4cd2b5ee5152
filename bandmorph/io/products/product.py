"""A product is a catalogue of bands, each in a file or array of its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bandmorph.errors import InputError
from bandmorph.io.metadata.bands import Band, as_nodata
from bandmorph.io.raster import Raster, Selection, choose_bands, common_grid, resample, stack


@dataclass(frozen=True)
class Asset:
    """One band. What is None here comes from its file."""

    name: str
    open: Callable[[], Raster]
    aliases: tuple[str, ...] = ()
    nodata: float | str | None = None  # STAC spells NaN as text.
    scale: float | None = None
    offset: float | None = None
    default: bool = True  # Whether it is read when no bands are named.


@dataclass(frozen=True)
class Product:
    title: str
    assets: Sequence[Asset]
    attrs: Mapping[str, object] = field(default_factory=dict)
    documents: tuple[str, ...] = ()
    offset_known: bool = True

    def open(self, bands: Selection, resolution: float | None) -> Raster:
        """The bands on one grid: that of the finest, unless a resolution is given."""
        if bands is None:
            assets = [asset for asset in self.assets if asset.default] or list(self.assets)
        else:
            catalogue = [Band(0, asset.name, aliases=asset.aliases) for asset in self.assets]
            assets = [self.assets[at] for at in choose_bands(self.title, catalogue, bands)]
        if not assets:
            raise InputError(f"{self.title} has none of its band files. Fetch them too.")
        rasters = [_open_asset(asset) for asset in assets]
        grid = common_grid(rasters, resolution)
        raster = stack(self.title, [resample(raster, grid) for raster in rasters])
        attrs = raster.attrs | {key: value for key, value in self.attrs.items() if value}
        return replace(raster, attrs=attrs, documents=(*raster.documents, *self.documents))

    def quality_band(self) -> str | None:
        """The name of the scene classification or the pixel quality band."""
        for asset in self.assets:
            if {"scl", "qa_pixel"} & {name.lower() for name in (asset.name, *asset.aliases)}:
                return asset.name
        return None


def _open_asset(asset: Asset) -> Raster:
    raster = asset.open()
    band = raster.bands[0]
    nodata = as_nodata(asset.nodata, raster.source.dtype) if band.nodata is None else band.nodata
    described = replace(
        band,
        name=asset.name,
        nodata=nodata,
        scale=band.scale if asset.scale is None else asset.scale,
        offset=band.offset if asset.offset is None else asset.offset,
    )
    return replace(raster, title=f"band {asset.name}", bands=(described,))
