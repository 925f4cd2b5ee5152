"""The operators whose commands open their inputs in a way of their own."""

import argparse

from bandmorph.cli import filtering, options
from bandmorph.errors import InputError

_SERIES_EXAMPLES = """examples:
  bandmorph median-composite may.tif june.tif july.tif -o out.tif --masks m5.tif m6.tif m7.tif
  bandmorph median-composite S2*.SAFE -o out.tif --bands B04,B03,B02 --mask-classes cloud,shadow
  bandmorph median-composite series.zarr -o out.tif
  bandmorph median-composite ndvi.tif -o out.tif --dim band --mask clouds.tif"""


def add_commands(commands: options.Commands) -> None:
    commands.choices["clean-mask"].set_defaults(run=_clean_mask)
    commands.choices["apply-mask"].set_defaults(run=_apply_mask)
    parser = commands.choices["median-composite"]
    parser.description = f"{parser.description}\nEach INPUT is one date, or holds several."
    parser.epilog = _SERIES_EXAMPLES
    parser.add_argument("--masks", nargs="+", metavar="RASTER", help="a --mask for each input")
    parser.set_defaults(run=_median_composite)


def _clean_mask(arguments: argparse.Namespace) -> None:
    """Here --mask-classes and the like describe the mask to clean, and a product gives its own."""
    from bandmorph.io.detection import identify
    from bandmorph.io.products.product import Product

    given = vars(arguments)
    for name in () if "mask" in given else ("classes", "bits", "buffer"):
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


def _apply_mask(arguments: argparse.Namespace) -> None:
    """The operator's mask is the one that the reading options describe."""
    if "mask" not in (given := vars(arguments)):
        if not given.keys() & {"mask_classes", "mask_bits"}:
            raise InputError("Name the mask with --mask, or a product's own with --mask-classes.")
        given["mask"] = arguments.inputs[0]
    filtering.run_operator(arguments)


def _median_composite(arguments: argparse.Namespace) -> None:
    mask, inputs = getattr(arguments, "mask", None), arguments.inputs
    masks = arguments.masks or [mask] * len(inputs)
    if len(masks) != len(inputs) or (arguments.masks and mask):
        raise InputError(f"Give one --mask for all inputs, or {len(inputs)} --masks, one for each.")
    arguments.mask = masks[0]
    filtering.run_operator(arguments, masks if len(inputs) > 1 else None)
