"""An opened raster, before it becomes a DataArray: selecting, cropping, resampling, stacking."""

import functools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from rasterio.transform import Affine

from bandmorph.errors import InputError, band_choices
from bandmorph.io.metadata import common_names
from bandmorph.io.metadata.arrays import assemble
from bandmorph.io.metadata.bands import Band, with_common_names
from bandmorph.io.metadata.datasets import shared_attrs
from bandmorph.io.metadata.grid import Grid
from bandmorph.io.metadata.legends import LEGEND_ATTRS
from bandmorph.io.sources import derived
from bandmorph.io.sources.base import Source, lazy, length
from bandmorph.io.storage import limits

Selection = Sequence[int | str] | None
Window = tuple[slice, slice]  # rows and columns

_CHUNK_SIDE = 2048
_CHUNK_BYTES = 64 * 2**20
_MOST_CHUNKS_PER_SIDE = 2048


@dataclass(frozen=True, eq=False)
class Raster:
    title: str  # For messages.
    source: Source
    bands: tuple[Band, ...]
    grid: Grid
    attrs: dict[Hashable, object] = field(default_factory=dict)
    extra_dims: tuple[Hashable, ...] = ()
    coords: dict[Hashable, xr.Variable] = field(default_factory=dict)  # Along extra or band dims.
    planes: dict[Hashable, Source] = field(default_factory=dict)  # valid, alpha: one band each.
    documents: tuple[str, ...] = ()  # The metadata files that it was read from.
    plane_attrs: dict[Hashable, dict[Hashable, object]] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()  # Sentences for a warning.
    nodata_doubt: str = ""  # A warning, for when the user gives no nodata.

    def named(self, name: str) -> "Raster":
        """This raster of one band, with another name for that band."""
        return replace(self, bands=(replace(self.bands[0], name=name),))

    def to_array(self, chunks: tuple[int, int] | None = None) -> xr.DataArray:
        limits.check_sizes(self.title, self.source.shape)
        chunks = chunks or default_chunks(self.source)
        coords = dict(self.coords)
        for name, plane in self.planes.items():
            dims = (*self.extra_dims[: len(plane.extra_shape)], "y", "x")
            values = lazy(derived.Plane(plane), chunks)
            coords[name] = xr.Variable(dims, values, self.plane_attrs.get(name))
        meaning = [(band.nodata, band.scale, band.offset) for band in self.bands]
        data = lazy(derived.Described(self.source, self.documents, meaning), chunks)
        return assemble(data, self.extra_dims, self.bands, self.grid, coords, self.attrs)


def default_chunks(source: Source) -> tuple[int, int]:
    """Whole storage blocks, up to about 2048 x 2048 pixels or 64 MiB."""
    (height, width), (block_height, block_width) = source.shape[-2:], source.block_shape
    pixels = min(_CHUNK_SIDE**2, _CHUNK_BYTES // (source.band_count * source.dtype.itemsize))
    cols = min(width, _whole_blocks(math.isqrt(pixels), block_width, width))
    return min(height, _whole_blocks(pixels // cols, block_height, height)), cols


def _whole_blocks(wanted: int, block: int, size: int) -> int:
    return max(1, max(wanted, size // _MOST_CHUNKS_PER_SIDE) // block) * block


def choose_bands(title: str, bands: Sequence[Band], wanted: Selection) -> list[int]:
    """The positions of bands that are given by name or by 1-based number."""
    if wanted is None:
        return list(range(len(bands)))
    return list(map(_BandFinder(title, bands), wanted))


def spellings_of(bands: Sequence[Band]) -> list[tuple[str, ...]]:
    """For each band, the words that select it if no band has them as a name or alias."""
    common = [band.common_name for band in with_common_names(bands)]
    return common_names.spellings(common, [band.name for band in bands])


def _positions(words: Iterable[Iterable[str]]) -> dict[str, list[int]]:
    """For each word, the bands that have it."""
    found: dict[str, list[int]] = {}
    for at, own in enumerate(words):
        for word in set(own):
            found.setdefault(word, []).append(at)
    return found


class _BandFinder:
    """Looks bands up in a time that does not grow with their number."""

    def __init__(self, title: str, bands: Sequence[Band]) -> None:
        self._title, self._bands = title, bands
        self._exact = _positions([band.name] for band in bands)
        self._aliases = _positions(map(str.lower, band.aliases) for band in bands)
        self._loose = _positions(map(str.lower, filter(None, (b.name, *b.aliases))) for b in bands)
        self._has_own_numbers = any(map(str.isdecimal, self._aliases))

    @functools.cached_property
    def _spelled(self) -> dict[str, list[int]]:
        return _positions(spellings_of(self._bands))

    def __call__(self, key: int | str) -> int:
        title, bands, word = self._title, self._bands, str(key).strip().lower()
        if isinstance(key, str):
            matches = self._exact.get(key) or self._loose.get(word, [])
        else:
            matches = self._aliases.get(word, [])
        if not matches and not word.isdecimal():
            matches = self._spelled.get(word, [])
        if len(matches) == 1:
            return matches[0]
        first = None if self._has_own_numbers else 1
        if not matches and first and word.isdecimal() and 1 <= int(word) <= len(bands):
            return int(word) - 1
        choices = band_choices([band.name for band in bands], spellings_of(bands), first)
        has = f"{len(matches)} bands named" if matches else "no band"
        raise InputError(f"{title} has {has} {key!r}. {choices}")


def require_transform(raster: Raster, option: str) -> Affine:
    if raster.grid.transform is None:
        raise InputError(
            f"{raster.title} has no transform from pixels to the map, which {option} needs. "
            "Leave the option out, or georeference the raster first."
        )
    return raster.grid.transform


def window_around(points: np.ndarray, shape: tuple[int, int]) -> Window:
    """The smallest window of a raster that covers these places, each a column and a row."""
    # Rounding must not add a row or column when a bound lies on a pixel's edge.
    starts = np.clip(np.floor(points.min(axis=0) + 1e-6), 0, shape[::-1]).astype(int).tolist()
    stops = np.clip(np.ceil(points.max(axis=0) - 1e-6), 0, shape[::-1]).astype(int).tolist()
    cols, rows = map(slice, starts, stops)
    return rows, cols


def window_of(raster: Raster, bounds: Sequence[float]) -> Window:
    """The smallest window that covers (left, bottom, right, top)."""
    to_pixel = ~require_transform(raster, "--bounds")
    left, bottom, right, top = bounds
    corners = np.array([to_pixel @ (x, y) for x in (left, right) for y in (bottom, top)])
    window = window_around(corners, raster.grid.shape)
    if min(map(length, window)) <= 0:
        extent = ", ".join(f"{edge:.10g}" for edge in raster.grid.bounds or ())
        raise InputError(
            f"The bounds {tuple(bounds)} miss {raster.title}, which covers ({extent}). "
            "Give left, bottom, right and top in the raster's own CRS."
        )
    return window


def crop(raster: Raster, window: Window) -> Raster:
    rows, cols = window
    return replace(
        raster,
        source=derived.Crop(raster.source, rows, cols),
        grid=raster.grid.window(rows, cols),
        planes={name: derived.Crop(plane, rows, cols) for name, plane in raster.planes.items()},
    )


def grid_at(raster: Raster, resolution: float) -> Grid:
    """The raster's extent in square pixels of another size, from the same corner."""
    require_transform(raster, "--resolution")
    down, across = (resolution / size for size in raster.grid.pixel_size or ())
    if math.isclose(down, 1) and math.isclose(across, 1):
        return raster.grid
    height, width = raster.grid.shape
    # Only pixels whose centre lies inside the raster.
    shape = (math.ceil(height / down - 0.501), math.ceil(width / across - 0.501))
    if min(shape) < 1 or max(shape) > limits.SIDE:
        raise InputError(
            f"A resolution of {resolution:g} gives {shape[1]:,} x {shape[0]:,} pixels for "
            f"{raster.title} ({raster.grid}). Give it in the units of the raster's CRS."
        )
    return raster.grid.moved(Affine.scale(across, down), shape)


def pixel_map(title: str, old: Grid, new: Grid) -> Affine:
    """The transform from the pixels of `new` to those of `old`, whose axes must be parallel."""
    if old.transform is None or new.transform is None:
        if old.shape == new.shape:
            return Affine.identity()
    elif old.crs == new.crs or not (old.crs and new.crs):
        to_old = ~old.transform @ new.transform
        height, width = new.shape
        parallel = abs(to_old.b) * height < 1e-3 and abs(to_old.d) * width < 1e-3
        (left, top), (right, bottom) = to_old @ (0, 0), to_old @ (width, height)
        across = max(left, right) > 0 and min(left, right) < old.shape[1]
        if parallel and across and max(top, bottom) > 0 and min(top, bottom) < old.shape[0]:
            return to_old
    raise InputError(
        f"{title} ({old}) cannot be put on the grid of {new}. The two must overlap, in one CRS "
        "and orientation. Reproject it first, as with `rio warp --like`."
    )


def resample(raster: Raster, grid: Grid) -> Raster:
    """The raster on `grid`, by nearest neighbour. What it does not cover is invalid."""
    if raster.grid.matches(grid):
        return raster
    to_old = pixel_map(raster.title, raster.grid, grid)
    outside = [band.nodata or 0 for band in raster.bands]
    planes: dict[Hashable, Source] = {
        name: derived.Resampled(plane, to_old, grid.shape, [0])
        for name, plane in raster.planes.items()
    }
    unmarked = any(band.nodata is None for band in raster.bands) and "valid" not in planes
    if unmarked and not _covers(raster.grid, to_old, grid):
        planes["valid"] = derived.Resampled(
            derived.Everywhere(raster.source), to_old, grid.shape, [0]
        )
    source = derived.Resampled(raster.source, to_old, grid.shape, outside)
    return replace(raster, source=source, grid=grid, planes=planes)


def _covers(old: Grid, to_old: Affine, new: Grid) -> bool:
    rows = derived.nearest(slice(0, new.shape[0]), to_old.f, to_old.e)
    cols = derived.nearest(slice(0, new.shape[1]), to_old.c, to_old.a)
    return all(
        at.min() >= 0 and at.max() < n for at, n in zip((rows, cols), old.shape, strict=True)
    )


def common_grid(rasters: Sequence[Raster], resolution: float | None) -> Grid:
    """The grid of the finest raster, or its extent at `resolution`."""
    finest = min(rasters, key=lambda raster: math.prod(raster.grid.pixel_size or (math.inf,)))
    return finest.grid if resolution is None else grid_at(finest, resolution)


def stack(title: str, rasters: Sequence[Raster]) -> Raster:
    """The bands of rasters that share a type and a grid."""
    first = rasters[0]
    for other in rasters[1:]:
        _check_stackable(first, other)
    if len(rasters) == 1:
        return replace(first, title=title)
    planes = {name: plane for raster in rasters for name, plane in raster.planes.items()}
    masks = [raster.planes["valid"] for raster in rasters if "valid" in raster.planes]
    alphas = [raster.planes["alpha"] for raster in rasters if "alpha" in raster.planes]
    if len({repr(alpha.recipe()) for alpha in alphas}) > 1:  # No one of them is the stack's.
        masks += alphas
        del planes["alpha"]
    masks = list({repr(mask.recipe()): mask for mask in masks}.values())
    if masks:
        planes["valid"] = masks[0] if len(masks) == 1 else derived.AllNonZero(masks)
    attrs = shared_attrs([raster.attrs for raster in rasters])
    attrs = {key: value for key, value in attrs.items() if key not in LEGEND_ATTRS}
    bands = [band for raster in rasters for band in raster.bands]
    return replace(
        first,
        title=title,
        source=derived.Stack([raster.source for raster in rasters]),
        bands=tuple(
            replace(band, label=number, color=band.color.replace("palette", "undefined"))
            for number, band in enumerate(bands, 1)
        ),
        attrs=attrs,
        coords={name: value for name, value in first.coords.items() if "band" not in value.dims},
        planes=planes,
        documents=tuple(name for raster in rasters for name in raster.documents),
        doubts=tuple(doubt for raster in rasters for doubt in raster.doubts),
    )


def _check_stackable(first: Raster, other: Raster) -> None:
    if other.source.dtype != first.source.dtype:
        raise InputError(
            f"Bands of different types cannot be stacked: {first.title} is {first.source.dtype} "
            f"and {other.title} is {other.source.dtype}. Select bands of one type with --bands."
        )
    if _extra_sizes(other) != _extra_sizes(first):
        raise InputError(
            f"{first.title} and {other.title} cannot be stacked: their other dimensions are "
            f"{_extra_sizes(first)} and {_extra_sizes(other)}. Select bands that agree."
        )
    if not first.grid.matches(other.grid):
        raise InputError(
            f"The bands are on different grids: {first.title} has {first.grid}, and "
            f"{other.title} has {other.grid}. If they share a CRS, --resolution puts them on one."
        )


def _extra_sizes(raster: Raster) -> Mapping[Hashable, int]:
    return dict(zip(raster.extra_dims, raster.source.extra_shape, strict=True))


def harmonized(raster: Raster) -> Raster:
    """The raster with each band's offset moved into its pixels, where it is whole steps."""
    amounts = [-band.offset / band.scale if band.scale else math.nan for band in raster.bands]
    if not any(amounts):
        return raster
    dtype = raster.source.dtype
    most = np.iinfo(dtype).max if dtype.kind in "iu" else -1
    if not all(0 <= amount <= most and abs(amount - round(amount)) < 1e-3 for amount in amounts):
        raise InputError(
            f"{raster.title} cannot be harmonized: that removes a whole number added to integer "
            "pixels, such as Sentinel-2's 1000, and this offset is not one. Leave the option out."
        )
    nodata = [band.nodata for band in raster.bands]
    return replace(
        raster,
        source=derived.Lowered(raster.source, [round(amount) for amount in amounts], nodata),
        bands=tuple(replace(band, offset=0.0) for band in raster.bands),
    )
