"""The `.morph` accessor: every operator as a method of DataArrays and Datasets."""

import functools
import inspect
import re
from collections.abc import Callable

import xarray as xr

from bandmorph.api import OPERATORS


def _method(function: Callable[..., object]) -> Callable[..., object]:
    """`function`, with the accessor's object as its first argument."""

    @functools.wraps(function)
    def method(self: "Morph", /, *args: object, **kwargs: object) -> object:
        return function(self._image, *args, **kwargs)

    signature = inspect.signature(function)
    first, *others = signature.parameters.values()
    own = inspect.Parameter("self", first.POSITIONAL_ONLY)
    method.__signature__ = signature.replace(parameters=[own, *others])  # type: ignore[attr-defined]
    text = re.sub(rf"^{first.name}\n(    .*\n)+", "", function.__doc__ or "", flags=re.MULTILINE)
    method.__doc__ = text
    return method


@xr.register_dataarray_accessor("morph")
@xr.register_dataset_accessor("morph")
@xr.register_datatree_accessor("morph")
class Morph:
    """`scene.morph.median(5)` is `bandmorph.median(scene, 5)`."""

    def __init__(self, image: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
        self._image = image


for _name, _operator in OPERATORS.items():
    setattr(Morph, _name, _method(_operator.function))
