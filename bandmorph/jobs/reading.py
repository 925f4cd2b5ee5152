"""How a scene is opened, as the options of a command or the keys of a job say."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bandmorph.errors import InputError
from bandmorph.pipeline.arrays.calls import FROM_METADATA

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr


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

    def open(self, inputs: Sequence[str]) -> xr.DataArray:
        """The scene, lazily. Classes or bits with no `mask` refer to the product's own."""
        from bandmorph.io.masks import read_mask
        from bandmorph.io.reading import read

        options = {
            field.name: value
            for field in dataclasses.fields(self)
            if not field.name.startswith("mask")
            and (value := getattr(self, field.name)) is not field.default
        }
        scene = read(inputs[0] if len(inputs) == 1 else list(inputs), **options)
        if not (self.mask or self.mask_classes or self.mask_bits):
            return scene
        flagged = read_mask(
            self.mask or inputs[0], classes=self.mask_classes, bits=self.mask_bits, like=scene
        )
        valid = ~flagged.variable.squeeze(
            [dim for dim in flagged.dims[:-2] if flagged.sizes[dim] == 1]
        )
        return scene.assign_coords(
            valid=valid & scene["valid"].variable if "valid" in scene.coords else valid
        )

    @property
    def unmasked(self) -> Reading:
        return dataclasses.replace(self, mask=None, mask_classes=None, mask_bits=None)

    @property
    def has_mask_of_bands(self) -> bool:
        from bandmorph.io.detection import as_raster, identify
        from bandmorph.io.products.product import Product

        if not self.mask or isinstance(found := identify(self.mask), Product):
            return False
        return len(as_raster(found, None, None).bands) > 1

    def valid_by_band(self, scene: xr.DataArray) -> da.Array:
        """The valid pixels of each date, from a mask that has a band for each."""
        from bandmorph.io.masks import flag_rule
        from bandmorph.io.metadata.georeferencing import grid_of

        like_scene = Reading(self.bands, resolution=self.resolution, bounds=self.bounds)
        mask = like_scene.open([str(self.mask)])
        if mask.shape != scene.shape or not grid_of(mask).matches(grid_of(scene)):
            raise InputError(
                f"The mask has the shape {mask.shape}, and the dates {scene.shape}. Give one with "
                "a single band, or with a band for each date and on their grid."
            )
        rule = flag_rule(self.mask_classes, self.mask_bits)
        rule.check("The mask", 1, mask.dtype)
        return ~mask.data.map_blocks(rule, dtype=bool)
