"""Operators with their arguments as text, the way commands and job files give them."""

import ast
import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bandmorph.api import OPERATORS
from bandmorph.api.declaration import Parameter
from bandmorph.errors import InputError
from bandmorph.pipeline.arrays.calls import FROM_METADATA, deferred

# These describe an array in memory, or are set when the scene is read.
_NOT_AS_TEXT = ("nodata", "valid", "channel_axis", "bands", "dtype")


def text_parameters(name: str) -> list[Parameter]:
    """The parameters that an operator takes on the command line and in a job file."""
    return [p for p in OPERATORS[name].parameters if p.name not in _NOT_AS_TEXT]


def choices_of(parameter: Parameter) -> tuple[Any, ...]:
    match = re.match(r"Literal\[(.*?)\]", parameter.annotation)
    return ast.literal_eval(f"({match[1]},)") if match else ()


def is_raster(parameter: Parameter) -> bool:
    """Whether a parameter is a second image, and so a path."""
    return parameter.annotation.startswith("ImageLike")


def parse_number(text: str) -> int | float:
    """Integers stay exact, past the 53 bits of a float."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def split_list(text: str) -> list[str]:
    """Items between commas. The arguments of one footprint stay together: line:9,45,disk:3."""
    return re.findall(r"(?i)line:[^,]+,\s*(?:angle=|length=)?-?[\d.]+\w*|[^,;\s]+", text)


def from_text(parameter: Parameter, text: str) -> Any:
    """An argument in the type that its annotation names. Footprints and orders stay text."""
    kind = parameter.annotation.removesuffix(" | None")
    if choices := choices_of(parameter):
        for choice in choices:
            if str(choice) == text.strip().lower():
                return choice
        raise InputError(
            f"{parameter.name} is one of {', '.join(map(str, choices))}; got {text!r}."
        )
    if match := re.fullmatch(r"Sequence\[(.*)\]", kind):
        return [
            from_text(parameter._replace(annotation=match[1]), item) for item in split_list(text)
        ]
    try:
        return int(text) if kind == "int" else parse_number(text) if kind == "float" else text
    except ValueError:
        wanted = "a whole number" if kind == "int" else "a number"
        raise InputError(f"{parameter.name} must be {wanted}; got {text!r}.") from None


@dataclass(frozen=True)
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

    def open(self, inputs: Sequence[str]) -> Any:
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


def apply_step(scene: Any, name: str, arguments: Mapping[str, Any], reading: Reading) -> Any:
    """An operator on a lazy scene. A second image is read from its path as the scene was."""
    operator = OPERATORS[name]
    given = dict(arguments)
    like_scene = dataclasses.replace(reading, mask=None, mask_classes=None, mask_bits=None)
    for parameter in filter(is_raster, operator.parameters):
        value = given.get(parameter.name)
        is_recipe = "str" in parameter.annotation and re.fullmatch(
            r"[a-z]+:[\d,x]+", str(value).lower()
        )
        if isinstance(value, str) and not is_recipe:
            given[parameter.name] = like_scene.open([value])
    with deferred():
        return operator.function(**{operator.subject: scene}, **given)
