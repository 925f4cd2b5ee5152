"""Cloud masks and other flags, as boolean rasters."""

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from rasterio.transform import Affine

from bandmorph.errors import InputError, warn_of
from bandmorph.io.detection import SourceLike, as_raster, identify
from bandmorph.io.mask_checks import doubt_on_flags
from bandmorph.io.metadata import arrays, datasets
from bandmorph.io.metadata.bands import Band
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.georeferencing import grid_of
from bandmorph.io.metadata.grid import Grid
from bandmorph.io.products.product import Product
from bandmorph.io.products.sentinel2 import SCL_CLASSES
from bandmorph.io.raster import Raster, pixel_map
from bandmorph.io.sources import derived
from bandmorph.io.sources.base import Source, lazy, source_of
from bandmorph.io.sources.grown import NO_BUFFER, Disk, Grown, reach_of

Flags = int | str | Sequence[int | str] | None
GridLike = SourceLike | xr.DataArray | xr.Dataset

CLASSES = {name: (value,) for value, name in SCL_CLASSES.items()} | {"cloud": (8, 9)}
# QA_PIXEL of Landsat Collection 2.
BITS = {
    **{"fill": (0,), "dilated_cloud": (1,), "cirrus": (2,), "cloud": (3,), "shadow": (4,)},
    **{"snow": (5,), "clear": (6,), "water": (7,)},
}
_MASK_BAND = (Band(1, "mask"),)


@dataclass(frozen=True)
class FlagRule:
    """Flags a pixel that is of any of the classes or has any of the bits, or else is non-zero."""

    classes: tuple[int, ...]
    bits: tuple[int, ...]

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        if self.bits:
            return pixels.view(f"u{pixels.itemsize}") & sum(1 << bit for bit in self.bits) != 0
        if not self.classes:
            return pixels != 0
        flagged = np.zeros(pixels.shape, bool)
        for value in self.classes:  # Several times faster than np.isin for a few classes.
            flagged |= pixels == value
        return flagged

    def check(self, title: str, band_count: int, dtype: np.dtype) -> None:
        if band_count != 1:
            raise InputError(
                f"A mask has one band, and {title} has {band_count}. If it has no clouds to mask, "
                "leave out the mask options. Otherwise name its quality band's file as the mask, "
                'or select that band, as in read_mask(read(path, bands="SCL")).'
            )
        if self.bits and (dtype.kind not in "iu" or max(self.bits) >= 8 * dtype.itemsize):
            raise InputError(
                f"{title} is {dtype}, which has no bit {max(self.bits)}. Bits count from 0, in "
                "an integer band."
            )


def buffered_mask(
    source: SourceLike | xr.DataArray,
    classes: Flags,
    bits: Flags,
    like: GridLike | None,
    disk_on: Callable[[Grid], Disk],
) -> xr.DataArray:
    """The flags of a raster or product on the grid of `like`, with that grid's disk around each."""
    rule, grid = flag_rule(classes, bits), None if like is None else _grid_like(like)
    found = None
    if isinstance(source, xr.DataArray):
        if (stored := source_of(source.data)) is None:
            flags = _flag_array(source, rule, grid)
            if disk_on(grid_of(flags)) != NO_BUFFER:
                raise InputError(
                    "read_mask buffers only a file or a product. To grow a mask that you have "
                    "computed, use clean_mask(mask, buffer=...)."
                )
            warn_of([doubt_on_flags("The array", source.data, rule, classes, bits)])
            return flags
        extra, coords = _extra_dimensions(source)
        raster = Raster("the array", stored, (), grid_of(source), {}, extra, coords)
    elif isinstance(found := identify(source), Product):
        raster = _quality_band(found, classes, bits)
    else:
        raster = as_raster(found, None, None)
    rule.check(raster.title, raster.source.band_count, raster.source.dtype)
    if not isinstance(found, Product):
        warn_of([doubt_on_flags(raster.title, raster.source, rule, classes, bits)])
    grid = grid or raster.grid
    return replace(flags_on(grid, raster, rule, disk_on(grid)), bands=_MASK_BAND).to_array()


def flags_on(grid: Grid, raster: Raster, rule: FlagRule, disk: Disk) -> Raster:
    """The flags of each band on `grid`. Those beyond its edge still cast their disks into it."""
    flagged: Source = derived.Tested(raster.source, rule)
    is_there, outside = raster.grid.matches(grid), [False] * flagged.band_count
    to_old = Affine.identity() if is_there else pixel_map(raster.title, raster.grid, grid)
    if disk != NO_BUFFER:
        down, across = reach_of(disk)
        wider = (grid.shape[0] + 2 * down, grid.shape[1] + 2 * across)
        to_old = to_old @ Affine.translation(-across, -down)
        flagged = Grown(derived.Resampled(flagged, to_old, wider, outside), disk)
    elif not is_there:
        flagged = derived.Resampled(flagged, to_old, grid.shape, outside)
    return replace(raster, source=flagged, grid=grid, attrs={}, planes={})


def unflagged(scene: xr.DataArray, flagged: xr.DataArray, *, as_source: bool) -> xr.Variable:
    """Where a scene is valid and its mask is not flagged, both as they were read.

    `as_source` lets tiles read one plane from the files, with no pass through Dask and scratch.
    """
    single = [dim for dim in flagged.dims[:-2] if flagged.sizes[dim] == 1]
    valid, earlier = ~flagged.variable.squeeze(single), None
    if "valid" in scene.coords:
        valid, earlier = valid & scene["valid"].variable, source_of(scene["valid"].data)
    if not as_source or valid.ndim > 2:
        return valid
    flags = source_of(flagged.data)
    assert flags is not None and (earlier is not None or "valid" not in scene.coords)
    plane = derived.Repeated(flags, [None] * len(flags.extra_shape), ())
    clear: Source = derived.Tested(plane, np.logical_not)
    clear = clear if earlier is None else derived.all_valid(clear, earlier)
    return valid.copy(data=lazy(derived.Plane(clear), scene.data.chunksize[-2:]))


def _quality_band(product: Product, classes: Flags, bits: Flags) -> Raster:
    name = product.quality_band()
    if name is None:
        raise InputError(f"{product.title} has no SCL or QA_PIXEL band. Name a mask file instead.")
    given, option, names = (
        (classes, "classes", CLASSES) if "scl" in name.lower() else (bits, "bits", BITS)
    )
    if given is None:
        raise InputError(
            f"Say which {option} of the {name} band of {product.title} to flag, with {option}= "
            f"or --mask-{option}. Choose from {', '.join(names)}, or give numbers."
        )
    return product.open([name], None)


def flag_rule(classes: Flags, bits: Flags) -> FlagRule:
    if classes is not None and bits is not None:
        raise InputError("A mask comes from classes or from bits. Give only one of them.")
    rule = FlagRule(_numbers(classes, CLASSES, "class"), _numbers(bits, BITS, "bit"))
    if any(bit < 0 for bit in rule.bits):
        raise InputError(f"Bits count from 0, so there is no bit {min(rule.bits)}.")
    return rule


def _numbers(flags: Flags, names: Mapping[str, tuple[int, ...]], kind: str) -> tuple[int, ...]:
    if flags is None:
        return ()
    if isinstance(flags, str):
        flags = flags.split(",")
    numbers: set[int] = set()
    for flag in (list(flags) or [""]) if isinstance(flags, Iterable) else [flags]:
        try:
            if isinstance(flag, str):
                word = flag.strip().lower().replace("-", "_").replace("cloud_shadow", "shadow")
                numbers.update(names.get(word) or [int(flag)])
            else:
                numbers.add(operator.index(flag))
        except (TypeError, ValueError):
            raise InputError(
                f"There is no {kind} {flag!r}. Give whole numbers, or any of {', '.join(names)}."
            ) from None
    return tuple(sorted(numbers))


def _grid_like(like: GridLike) -> Grid:
    if isinstance(like, xr.Dataset):
        like = datasets.stack_dataset(like, datasets.raster_variables(like)[:1])
    if isinstance(like, xr.DataArray):
        return grid_of(like)
    return as_raster(identify(like), None, None).grid


def _extra_dimensions(
    array: xr.DataArray,
) -> tuple[tuple[Hashable, ...], dict[Hashable, xr.Variable]]:
    extra = raster_dims(array).extra
    return extra, {k: v for k, v in arrays.other_coords(array).items() if set(v.dims) <= set(extra)}


def _flag_array(array: xr.DataArray, rule: FlagRule, grid: Grid | None) -> xr.DataArray:
    array = arrays.standardise(array)
    rule.check("the array", array.sizes["band"], array.dtype)
    old, (extra, coords) = grid_of(array), _extra_dimensions(array)
    data = (array if array.chunks else array.chunk()).data.map_blocks(rule, dtype=bool)
    if grid is not None and not old.matches(grid):
        to_old = pixel_map("The mask", old, grid)
        rows = derived.nearest(slice(0, grid.shape[0]), to_old.f, to_old.e)
        cols = derived.nearest(slice(0, grid.shape[1]), to_old.c, to_old.a)
        inner_rows, inner_cols = rows.clip(0, old.shape[0] - 1), cols.clip(0, old.shape[1] - 1)
        data = data[..., inner_rows, :][..., inner_cols]
        data = data & (rows == inner_rows)[:, None] & (cols == inner_cols)
    return arrays.assemble(data, extra, _MASK_BAND, grid or old, coords, {})
