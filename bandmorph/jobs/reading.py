"""How a scene is opened, as the options of a command or the keys of a job say."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bandmorph.api.mask_reading import buffer_disk, disk_on
from bandmorph.errors import InputError, OutsideAoiError
from bandmorph.pipeline.arrays.calls import FROM_METADATA

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

    from bandmorph.io.aoi import AoiLike
    from bandmorph.io.metadata.grid import Grid
    from bandmorph.io.sources.grown import Disk


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to open a scene: the options of `read`, and a mask of invalid pixels."""

    bands: Sequence[int | str] | None = None
    variable: Sequence[str] | None = None
    resolution: float | None = None
    bounds: Sequence[float] | None = None
    nodata: Any = FROM_METADATA
    harmonize: bool = False
    mask: str | None = None
    mask_classes: Sequence[int | str] | None = None
    mask_bits: Sequence[int | str] | None = None
    aoi: AoiLike | None = None
    mask_buffer: float | str | None = None

    def open(self, inputs: Sequence[str]) -> xr.DataArray:
        """The scene, lazily. Classes or bits with no `mask` refer to the product's own."""
        from bandmorph.io.masks import buffered_mask, unflagged
        from bandmorph.io.reading import read

        self.check_buffer()
        options = {
            field.name: value
            for field in dataclasses.fields(self)
            if not field.name.startswith("mask")
            and (value := getattr(self, field.name)) is not field.default
        }
        scene = read(inputs[0] if len(inputs) == 1 else list(inputs), **options)
        if not self._has_mask:
            return scene
        flagged = buffered_mask(
            self.mask or inputs[0], self.mask_classes, self.mask_bits, scene, self._disk_on
        )
        # Stored checkpoints of a plain mask are named after Dask's array, and must still resume.
        is_plain = self.aoi is None and self.mask_buffer is None
        return scene.assign_coords(valid=unflagged(scene, flagged, as_source=not is_plain))

    def open_beside(self, path: str, inputs: Sequence[str], scene: xr.DataArray) -> xr.DataArray:
        """A further raster, cut and resampled as `scene` was. The scene's own path gives `scene`.

        Whether it then lies on the scene's grid is for the operator to check.
        """
        from bandmorph.io.metadata.georeferencing import grid_of
        from bandmorph.io.metadata.grid import is_rotated
        from bandmorph.io.storage import files

        if [files.locate(path)] == list(map(files.locate, inputs)):
            return scene
        bounds, grid = self.bounds, grid_of(scene)
        if (bounds or self.aoi is not None) and grid.transform and not is_rotated(grid.transform):
            bounds = grid.bounds  # A larger raster must not keep what the scene does not have.
        try:
            return Reading(resolution=self.resolution, bounds=bounds, aoi=self.aoi).open([path])
        except OutsideAoiError as error:  # That is no reason to skip a scene which it holds.
            raise InputError(*error.args) from None

    def check_buffer(self) -> None:
        """Raise for a buffer that no scene could take."""
        if self.mask_buffer is None:
            return
        buffer_disk(self.mask_buffer, lambda: (math.inf, math.inf))
        if not self._has_mask:
            raise InputError(
                "A mask buffer needs a mask to grow. Give --mask, --mask-classes or --mask-bits "
                "(in a job, mask, mask_classes or mask_bits), or leave the buffer out."
            )

    @property
    def _has_mask(self) -> bool:
        return bool(self.mask or self.mask_classes or self.mask_bits)

    def _disk_on(self, grid: Grid) -> Disk:
        return disk_on(grid, self.mask_buffer)

    @property
    def unmasked(self) -> Reading:
        return dataclasses.replace(
            self, mask=None, mask_classes=None, mask_bits=None, mask_buffer=None
        )

    @property
    def has_mask_of_bands(self) -> bool:
        from bandmorph.io.detection import as_raster, identify
        from bandmorph.io.products.product import Product

        if not self.mask or isinstance(found := identify(self.mask), Product):
            return False
        return len(as_raster(found, None, None).bands) > 1

    def valid_by_band(self, scene: xr.DataArray) -> da.Array:
        """The valid pixels of each date, from a mask that has a band for each."""
        from bandmorph.io.detection import as_raster, identify
        from bandmorph.io.masks import flag_rule, flags_on
        from bandmorph.io.metadata.georeferencing import grid_of

        self.check_buffer()
        like_scene = Reading(
            self.bands, resolution=self.resolution, bounds=self.bounds, aoi=self.aoi
        )
        mask = like_scene.open([str(self.mask)])
        if mask.shape != scene.shape or not grid_of(mask).matches(grid_of(scene)):
            raise InputError(
                f"The mask has the shape {mask.shape}, and the dates {scene.shape}. Give one with "
                "a single band, or with a band for each date and on their grid."
            )
        rule = flag_rule(self.mask_classes, self.mask_bits)
        rule.check("The mask", 1, mask.dtype)
        if self.mask_buffer is None:
            return ~mask.data.map_blocks(rule, dtype=bool)
        whole = as_raster(identify(str(self.mask)), self.bands, None)
        grid = grid_of(scene)
        return ~flags_on(grid, whole, rule, self._disk_on(grid)).to_array().data
