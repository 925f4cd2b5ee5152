"""The two operators whose commands open their inputs in a way of their own."""

import argparse
from dataclasses import replace
from typing import Any

from bandmorph.cli import filtering, options
from bandmorph.errors import InputError
from bandmorph.jobs.steps import Reading

_SERIES_EXAMPLES = """examples:
  bandmorph median-composite may.tif june.tif july.tif -o out.tif --masks m5.tif m6.tif m7.tif
  bandmorph median-composite S2*.SAFE -o out.tif --bands B04,B03,B02 --mask-classes cloud,shadow
  bandmorph median-composite series.zarr -o out.tif
  bandmorph median-composite ndvi.tif -o out.tif --dim band --mask clouds.tif"""


def add_commands(commands: Any) -> None:
    commands.choices["clean-mask"].set_defaults(run=_clean_mask)
    parser = commands.choices["median-composite"]
    parser.description += "\nEach INPUT is one date, or holds several."
    parser.epilog = _SERIES_EXAMPLES
    parser.add_argument("--masks", nargs="+", metavar="RASTER", help="a --mask for each input")
    parser.set_defaults(run=_median_composite)


def _clean_mask(arguments: argparse.Namespace) -> None:
    """Here --mask-classes and --mask-bits pick the mask to clean, and a product gives its own."""
    from bandmorph.io.detection import identify
    from bandmorph.io.products.product import Product

    given = vars(arguments)
    for name in () if "mask" in given else ("classes", "bits"):
        if f"mask_{name}" in given:
            if name in given:
                raise InputError(f"Here --mask-{name} means --{name}. Give only one of them.")
            given[name] = given.pop(f"mask_{name}")
    picked = "bands" in given or "variable" in given
    if not picked and isinstance(product := identify(arguments.inputs), Product):
        if (band := product.quality_band()) is None:
            raise InputError(f"{product.title} has no SCL or QA_PIXEL band. Name a mask instead.")
        if (option := "classes" if "scl" in band.lower() else "bits") not in given:
            raise InputError(
                f"Say which {option} of the {band} band to flag, as in --{option} cloud."
            )
        given["bands"] = [band]
    filtering.run_operator(arguments)


def _valid_by_band(reading: Reading, scene: Any) -> Any:
    """The valid pixels of each date, from a mask that has a band for each."""
    from bandmorph.io.masks import flag_rule
    from bandmorph.io.metadata.georeferencing import grid_of

    like_scene = Reading(reading.bands, resolution=reading.resolution, bounds=reading.bounds)
    mask = like_scene.open([str(reading.mask)])
    if mask.shape != scene.shape or not grid_of(mask).matches(grid_of(scene)):
        raise InputError(
            f"The mask has the shape {mask.shape}, and the dates {scene.shape}. Give one with a "
            "single band, or with a band for each date and on their grid."
        )
    rule = flag_rule(reading.mask_classes, reading.mask_bits)
    rule.check("The mask", 1, mask.dtype)
    return ~mask.data.map_blocks(rule, dtype=bool)


def _has_many_bands(path: str) -> bool:
    from bandmorph.io.detection import as_raster, identify
    from bandmorph.io.products.product import Product

    found = identify(path)
    return not isinstance(found, Product) and len(as_raster(found, None, None).bands) > 1


def _median_composite(arguments: argparse.Namespace) -> None:
    reading, inputs = options.reading(arguments), arguments.inputs
    masks = arguments.masks or [reading.mask] * len(inputs)
    if len(masks) != len(inputs) or (arguments.masks and reading.mask):
        raise InputError(f"Give one --mask for all inputs, or {len(inputs)} --masks, one for each.")
    readings = [replace(reading, mask=mask) for mask in masks]
    by_band = len(inputs) == 1 and getattr(arguments, "dim", None) == "band"
    if by_band and masks[0] and _has_many_bands(masks[0]):
        scene = replace(reading, mask=None, mask_classes=None, mask_bits=None).open(inputs)
        filtering.run_operator(arguments, scene, valid=_valid_by_band(readings[0], scene))
        return
    scenes = [each.open([path]) for each, path in zip(readings, inputs, strict=True)]
    filtering.run_operator(arguments, scenes if len(scenes) > 1 else scenes[0])
