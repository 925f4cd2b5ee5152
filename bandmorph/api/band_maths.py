"""Band maths, and masks that make more pixels invalid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.api.declaration import AxisOptions, ImageLike, ImageT, Validity, operator
from bandmorph.errors import InputError, quoted
from bandmorph.operators import limits
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped
from bandmorph.operators.formulas import syntax
from bandmorph.operators.formulas.bands import Band, calculate
from bandmorph.operators.formulas.names import Kind, Scope, Variable
from bandmorph.operators.formulas.programs import not_logical, program_of
from bandmorph.operators.formulas.running import Reading
from bandmorph.operators.local import pixelwise
from bandmorph.operators.needs import needs, per_pixel
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived, module_of

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block

_ONLY_BAND = "value"


def check_expression(expression: str | Mapping[str, str]) -> dict[str, str]:
    """The formula of each band of the result. Its syntax is checked, which needs no image."""
    if not isinstance(expression, Mapping):
        first, *others = syntax.parse(expression)
        is_name = first.kind == "name" and not others
        return {str(first.value) if is_name else _ONLY_BAND: expression}
    formulas = dict(limits.listed("expression", expression.items()))
    if not formulas or not all(isinstance(name, str) and name.strip() for name in formulas):
        raise InputError(
            'An expression for several bands maps their names to text, as in {"water": "ndwi"}; '
            f"got {quoted(expression)}."
        )
    syntax.check_length(sum(len(text) for text in formulas.values() if isinstance(text, str)))
    for text in formulas.values():
        syntax.parse(text)
    return formulas


def _result_type(dtype: object, is_logical: bool) -> np.dtype:
    if dtype is None:
        return BOOLEAN if is_logical else np.dtype(np.float32)
    with suppress(TypeError, ValueError):
        if isinstance(dtype, np.dtype | type) or (isinstance(dtype, str) and dtype.isalnum()):
            found = np.dtype(dtype)
            if found.kind in "biu" or found.name in ("float32", "float64"):
                return np.dtype(found.name)
    raise InputError(
        f"dtype is bool, an integer type such as uint8, float32 or float64; got {quoted(dtype)}."
    )


def _bands(call: OperatorCall, raw: bool) -> Iterator[Band]:
    """Each band with its own nodata, so that one which no formula names decides nothing."""
    scales, offsets = [1.0] * call.bands, [0.0] * call.bands
    if call.image.array is not None and not raw:
        from bandmorph.io import metadata

        scales[:] = metadata.scales_of(call.image.array)
        offsets[:] = metadata.offsets_of(call.image.array)
    assert call.node.marking is not None
    nodata, rule, masks = call.node.marking
    # Where an operator has just worked out the validity, its masks need not be made again.
    if rule == "all" or (call.bands == 1 and call.node is call.image.node and masks):
        nodata = ((),) * call.bands
        masks = (Mapped(pixelwise.valid_of, (call.node,), changes=(1, BOOLEAN)),)
    for position, reading in enumerate(map(Reading, nodata, scales, offsets)):
        yield Band(call.image.node, position, reading, masks)


def _kind(band: Band) -> Kind:
    stored, (_, scale, offset) = band.image.spectrum[1].kind, band.reading
    if stored == "f" or (scale, offset) != (1, 0):
        return Kind.REAL
    return Kind.LOGICAL if stored == "b" else Kind.INTEGER


def _one_band(call: OperatorCall, image: object, role: str) -> OperatorCall:
    other = call.beside(image, role)
    if other.bands != 1:
        raise InputError(f"The {role} must have one band, and has {other.bands}. Select one.")
    return other


def _scope(
    call: OperatorCall, rasters: Mapping[str, object], raw: bool
) -> tuple[Scope, list[Band]]:
    """All that a formula may name."""
    bands, common = list(_bands(call, raw)), call.common_names or [()] * call.bands
    only = (_ONLY_BAND,) * (call.bands == 1)
    variables = [
        Variable(name, _kind(band), (*aliases, *only), band.position + 1)
        for name, band, aliases in zip(call.band_names, bands, common, strict=True)
    ]
    taken = {word.casefold() for each in variables for word in (each.name, *each.aliases)}
    for name, image in limits.listed("rasters", rasters.items()):
        if not isinstance(name, str) or not name or name.casefold() in taken:
            raise InputError(
                f"A raster needs a name that no band or other raster has; got {quoted(name)}."
            )
        taken.add(name.casefold())
        bands += _bands(_one_band(call, image, f"raster {quoted(name)}"), raw)
        variables.append(Variable(name, _kind(bands[-1])))
    return Scope(variables, "band", has_indices=True), bands


@operator('--expression "ndwi > 0.1"')
def calc(
    image: ImageT,
    expression: str | Mapping[str, str],
    *,
    rasters: Mapping[str, ImageLike] | None = None,
    raw: bool = False,
    dtype: str | None = None,
    **options: Unpack[Validity],
) -> ImageT:
    """Work out an index, a threshold or any other expression of the bands, pixel by pixel.

    A pixel is invalid where a band that the expression names is missing or masked, or where a
    number on the way is not finite. Floats mark that with NaN, and other types with a mask.

    Parameters
    ----------
    expression
        Such as "ndvi > 0.3 and nir < 0.5", or a mapping from the names of several new bands to
        expressions. It names bands, common names, value for the only band, and ndvi, ndwi, mndwi,
        ndsi, ndbi, nbr, evi and savi. Bands without names are band(N), and count from 1. It has
        arithmetic, comparisons, and, or, not, bit operations, where, abs, min, max, clip, sqrt,
        log10 and isin.
    rasters
        More rasters of one band on the same grid, by the names that the expression gives them.
    raw
        Work on the stored values, without their scale and offset.
    dtype
        The type of the result: by default bool for a condition, and else float32. An integer type
        rounds to the nearest, and a value that it cannot hold is an error.

    Notes
    -----
    - Of a `where`, only the condition and the chosen branch can make a pixel invalid. Both sides of
      `and` and `or` can. So can a result that is too large for its float type, and a bit operation
      on a number of 2⁵³ or more.
    - In logic, an integer counts as true where it is not 0. Between conditions in brackets, the bit
      operations but the shifts are logical.
    - Band files that the expression does not name are not read.
    - A band or raster hides an index of the same name. `evi` and `savi` warn on integers without a
      scale.
    - The result has no scale. An expression that is only a name gives its band that name, and any
      other gives "value". Integers round ties to even.
    - Types other than floats hold 0 where they are invalid, and have one mask for all bands: the
      coordinate `valid`, or that of a masked array.

    Examples
    --------
    >>> pixels = np.array([[[1, 3, 0]], [[3, 1, 0]]], np.uint8)
    >>> scene = bm.demo_scene(64).sel(band=["red", "nir"])[:, :1, :3].copy(data=pixels)
    >>> bm.calc(scene, "(nir - red) / (nir + red)").values
    array([[[ 0.5, -0.5,  nan]]], dtype=float32)
    """
    formulas = check_expression(expression)
    if not isinstance(rasters, Mapping | None):
        raise InputError('rasters maps names to rasters, as in {"dem": dem}.')
    call = OperatorCall(image, options)
    scope, bands = _scope(call, rasters or {}, bool(raw))
    program = program_of(list(formulas.values()), scope)
    result_type = _result_type(dtype, program.is_logical)
    if result_type == BOOLEAN and not program.is_logical:
        text = next(text for text in formulas.values() if not program_of([text], scope).is_logical)
        raise not_logical(text, "dtype bool holds only true or false")
    if call.image.array is not None and options.get("invalid") != "all":
        from bandmorph.io.sources.spared import reading_only

        if (spared := reading_only(image, program.variables)) is not image:
            call = OperatorCall(spared, options)
            _, bands = _scope(call, rasters or {}, bool(raw))
    node, valid = calculate(call.image.node, program, bands, result_type)
    nodata = np.nan if result_type.kind == "f" else None
    derived = Derived(nodata, list(formulas), keep_masks=False, keep_variables=False)
    result: Any = call.result(node, derived, valid)
    if call.image.masked is not None and valid is None:  # it has the mask of all the input's bands
        masked = module_of(result).ma
        return masked.masked_invalid(masked.getdata(result))
    return result


@needs(per_pixel(more=2))
@stored_as("bandmorph.api.band_maths._unmasked")
def _unmasked(mask: Block, *earlier: Block) -> np.ndarray:
    """Where the mask is not true, and all earlier masks say that the pixel is valid."""
    valid = mask.pixels == 0
    if mask.valid is not None:
        valid |= ~mask.valid
    for flags in earlier:
        np.logical_and(valid, flags.pixels, out=valid)
    return valid


@operator("--mask clouds.tif")
def apply_mask(image: ImageT, mask: ImageLike, **options: Unpack[AxisOptions]) -> ImageT:
    """Mark more pixels invalid: those where a mask is true. They keep their values.

    Parameters
    ----------
    mask
        One band on the same grid. Each of its valid pixels that is not zero is true.

    Examples
    --------
    >>> scene = np.array([[3, 9, 4]], np.uint8)
    >>> print(bm.apply_mask(scene, bm.calc(scene, "value > 5")))
    [[3 -- 4]]
    """
    call = OperatorCall(image, options)
    assert call.node.marking is not None
    earlier = [node for node in call.node.marking.masks if node.spectrum[0] == 1]
    inputs = _one_band(call, mask, "mask").node, *earlier
    result: Any = call.result(call.node, valid=Mapped(_unmasked, inputs, changes=(1, BOOLEAN)))
    if call.image.array is not None and "alpha" in call.image.mask_coordinates():
        return result.assign_coords(alpha=call.image.array["alpha"].variable)
    if call.image.masked is not None and call.bands > 1:  # each band keeps its own mask too
        masked = module_of(result).ma
        return masked.masked_array(result, masked.getmaskarray(image))
    return result
