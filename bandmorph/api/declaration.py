"""An operator is declared once, as a function. The accessor method, the subcommand and the job
step all come from its signature and docstring."""

import functools
import inspect
import math
import numbers
import re
import textwrap
import typing
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, TypedDict, TypeVar, cast

import numpy as np

from bandmorph.operators import limits
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.orders import OrderLike
from bandmorph.pipeline.arrays.calls import FROM_METADATA, calling
from bandmorph.pipeline.arrays.calls import ImageT as ImageT

ImageLike: TypeAlias = Annotated[Any, "image"]  # a second image, which may be of another kind
_Function = TypeVar("_Function", bound=Callable[..., Any])


class AxisOptions(TypedDict, total=False):
    channel_axis: int | None


class Validity(AxisOptions, total=False):
    nodata: float | Sequence[float | None] | None
    valid: Any
    invalid: Literal["any", "all"]


class Options(Validity, total=False):
    order: OrderLike


class ConnectedOptions(Options, total=False):
    connectivity: Literal[4, 8]


class GreyOptions(Validity, total=False):
    """For reconstructions that compare plain values, and so take no order."""

    connectivity: Literal[4, 8]
    convergence: Literal["seams", "rounds"]
    max_rounds: int | None


class ReconstructionOptions(GreyOptions, total=False):
    order: OrderLike


# The default and description of each shared keyword.
_KEYWORDS: dict[str, tuple[object, str]] = {
    "order": (
        "bitmix",
        'How pixel vectors compare: "bitmix", "lexicographic", another name, or an order object. '
        '"marginal" works band by band, and so creates false spectra. An order picks bands by '
        'name, as in "lexicographic:bands=nir/red", or by numbers that count from 0.',
    ),
    "nodata": (
        FROM_METADATA,
        "The value of missing pixels, or one for each band. By default it comes from the metadata.",
    ),
    "valid": (None, "A boolean (y, x) array, false where pixels take no part."),
    "invalid": (
        "any",
        "Whether a pixel is invalid when any band is nodata or NaN, or only when all are.",
    ),
    "channel_axis": (None, "The band axis of a bare array that is not (band, y, x)."),
    "connectivity": (8, "How many neighbours a pixel has."),
    "convergence": (
        "seams",
        'How tiles come to agree; the result is the same. "seams" takes two passes and is lazy. '
        '"rounds" reruns tiles until none changes, and computes when called.',
    ),
    "max_rounds": (None, "Fail if convergence takes more rounds than this."),
}
_DESCRIBED = {
    "image": "A NumPy or Dask array, DataArray or Dataset. The result is of the same kind.",
    "footprint": 'An int n (an n×n square), a name such as "disk:5", or a boolean array.',
    "norm": "Give one float64 band, the Euclidean length of the difference.",
    **{name: text for name, (_, text) in _KEYWORDS.items()},
}


class Parameter(NamedTuple):
    name: str
    hint: object  # its type
    default: Any  # `inspect.Parameter.empty` if there is none
    description: str


class Operator(NamedTuple):
    """`subject` is the parameter that takes the scene; `parameters` are all the others."""

    function: Callable[..., Any]
    subject: str
    parameters: tuple[Parameter, ...]
    summary: str
    example: str  # the arguments of a command


OPERATORS: dict[str, Operator] = {}


def _expanded(function: Callable[..., Any]) -> tuple[inspect.Signature, dict[str, Any]]:
    """The signature with `**options` spelled out, and the type of each parameter."""
    signature = inspect.signature(function)
    *own, options = signature.parameters.values()
    # Not the result's type, which may come from a library that is not loaded.
    written = SimpleNamespace(__annotations__={p.name: p.annotation for p in (*own, options)})
    hints = typing.get_type_hints(written, function.__globals__, include_extras=True)
    group = typing.get_type_hints(*typing.get_args(hints.pop(options.name)))
    shared = [
        inspect.Parameter(name, options.KEYWORD_ONLY, annotation=group[name], default=default)
        for name, (default, _) in _KEYWORDS.items()
        if name in group
    ]
    return signature.replace(parameters=[*own, *shared]), hints | group


@functools.cache
def _indented(line: str) -> str:
    return textwrap.fill(line, 96, initial_indent="    ", subsequent_indent="    ")


def _documented(text: str, names: Sequence[str]) -> tuple[str, dict[str, str]]:
    """A docstring with every parameter described, and those descriptions."""
    head, _, examples = text.partition("\nExamples\n--------\n")
    head, heading, notes = head.partition("\nNotes\n-----\n")
    head, _, section = head.partition("\nParameters\n----------\n")
    own = re.findall(r"^(\w+)\n((?:    .*\n?)+)", section, re.MULTILINE)
    known = _DESCRIBED | {name: " ".join(lines.split()) for name, lines in own}
    described = {name: known[name] for name in names}
    section = "".join(f"{name}\n{_indented(line)}\n" for name, line in described.items())
    section += heading + notes
    return f"{head}\nParameters\n----------\n{section}\nExamples\n--------\n{examples}", described


def _recorded(value: object) -> object:
    """An argument as a JSON value. Images are only noted."""
    if isinstance(value, Footprint):
        return value._record()
    if isinstance(value, np.generic):
        return _recorded(value.item())
    if isinstance(value, range):
        return list(value[: limits.LONGEST_LIST])  # the operator refuses more
    if isinstance(value, list | tuple):
        return [_recorded(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _recorded(item) for key, item in value.items()}
    if isinstance(value, np.dtype):
        return value.name
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, np.ndarray) and value.size <= 4096:
        return _recorded(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, numbers.Real | str) else type(value).__name__


def _holds_images(hint: object) -> bool:
    return hint in (ImageT, ImageLike) or any(map(_holds_images, typing.get_args(hint)))


def operator(example: str = "", *, command: bool = True) -> Callable[[_Function], _Function]:
    """Declare an operator. `example` holds the options of the command shown in its help."""

    def declare(function: _Function) -> _Function:
        (signature, hints), name = _expanded(function), function.__name__
        doc, described = _documented(inspect.getdoc(function) or "", list(signature.parameters))
        every = [
            Parameter(p.name, hints[p.name], p.default, described[p.name])
            for p in signature.parameters.values()
        ]
        images = {p.name for p in every if _holds_images(p.hint)} | {"valid"}
        subject = next((p.name for p in every if p.hint is ImageT), every[0].name)

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{name}() {error}") from None
            bound.apply_defaults()
            step = {
                key: "given" if key in images else _recorded(value)
                for key, value in bound.arguments.items()
                if key not in (subject, "order")
                and value is not None
                and value is not FROM_METADATA
            }
            token = calling.set({"operator": name, **step})
            try:
                with limits.one_request():
                    return function(*bound.args, **bound.kwargs)
            finally:
                calling.reset(token)

        call.__signature__, call.__doc__ = signature, doc  # type: ignore[attr-defined]
        if command:
            others = tuple(p for p in every if p.name != subject)
            OPERATORS[name] = Operator(call, subject, others, doc.partition("\n")[0], example)
        return cast(_Function, call)

    return declare
