"""The `.morph` accessor: every operator as a method of DataArrays and Datasets."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import xarray as xr

from bandmorph.api import (
    codes,
    composites,
    differences,
    extrema,
    masks,
    medians,
    profiles,
    reconstructions,
    regions,
    windows,
)

_Parameters = ParamSpec("_Parameters")


def _method(
    function: Callable[Concatenate[Any, _Parameters], Any],
) -> Callable[Concatenate["Morph", _Parameters], Any]:
    """`function`, with the accessor's object as its first argument."""

    @functools.wraps(function)
    def method(self: "Morph", /, *args: Any, **kwargs: Any) -> Any:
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
class Morph:
    """`scene.morph.median(5)` is `bandmorph.median(scene, 5)`."""

    def __init__(self, image: xr.DataArray | xr.Dataset) -> None:
        self._image = image

    erosion = _method(windows.erosion)
    dilation = _method(windows.dilation)
    opening = _method(windows.opening)
    closing = _method(windows.closing)
    median = _method(windows.median)
    rank = _method(windows.rank)
    vector_median = _method(medians.vector_median)
    d_alpha = _method(medians.d_alpha)
    d_alpha_beta = _method(medians.d_alpha_beta)
    gradient = _method(differences.gradient)
    white_tophat = _method(differences.white_tophat)
    black_tophat = _method(differences.black_tophat)
    reconstruction = _method(reconstructions.reconstruction)
    opening_by_reconstruction = _method(reconstructions.opening_by_reconstruction)
    closing_by_reconstruction = _method(reconstructions.closing_by_reconstruction)
    asf = _method(reconstructions.asf)
    leveling = _method(reconstructions.leveling)
    area_opening = _method(regions.area_opening)
    area_closing = _method(regions.area_closing)
    area_profile = _method(profiles.area_profile)
    building_index = _method(profiles.building_index)
    profile = _method(profiles.profile)
    shadow_index = _method(profiles.shadow_index)
    clean_mask = _method(masks.clean_mask)
    fill_holes = _method(extrema.fill_holes)
    h_maxima = _method(extrema.h_maxima)
    h_minima = _method(extrema.h_minima)
    regional_maxima = _method(extrema.regional_maxima)
    regional_minima = _method(extrema.regional_minima)
    median_composite = _method(composites.median_composite)
    decode = _method(codes.decode)
    encode = _method(codes.encode)
