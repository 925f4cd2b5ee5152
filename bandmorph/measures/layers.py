"""Turn images of any kind into layers on one grid of blocks."""

import math
from typing import NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from bandmorph.api.declaration import Validity
from bandmorph.errors import InputError
from bandmorph.operators.expression import Mapped
from bandmorph.operators.local.pixelwise import with_validity_band
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.tiles.recipe import Pixels

Chunks = tuple[int | tuple[int, ...], ...]

_VALUES_PER_BLOCK = 1 << 22


class Layer(NamedTuple):
    """One image of a scene, as Dask arrays on the same grid of blocks."""

    pixels: da.Array  # (band, y, x)
    valid: da.Array  # (1, y, x)


def scene_of(image: ArrayLike, options: Validity) -> OperatorCall:
    labelled = hasattr(image, "dims")
    return OperatorCall(image, {**options, "channel_axis": None} if labelled else options)


def layers_of(*scenes: OperatorCall) -> list[tuple[Layer, ...]]:
    """For each index of the extra dimensions, a layer of each scene, all of one type."""
    dtype = _common_type(*(scene.dtype for scene in scenes))
    for other in scenes[1:]:
        _check_same_grid(scenes[0], other)
    chunks = (-1, *_grid(scenes))
    arrays = [_pixels_and_validity(scene) for scene in scenes]
    return [
        tuple(
            Layer(_lazy(pixels[index], chunks).astype(dtype), _lazy(valid[index], chunks))
            for pixels, valid in arrays
        )
        for index in np.ndindex(scenes[0].image.extra)
    ]


def _common_type(*dtypes: np.dtype) -> np.dtype:
    common = np.result_type(*dtypes)
    if common.kind == "f" and any(each.kind in "iu" and each.itemsize == 8 for each in dtypes):
        raise InputError(
            f"No type holds both {dtypes[0]} and {dtypes[1]} values exactly. "
            "Convert one image with astype."
        )
    return common


def _check_same_grid(before: OperatorCall, after: OperatorCall) -> None:
    shapes = before.image.pixels.shape, after.image.pixels.shape
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The images have the shapes {shapes[0]} and {shapes[1]}, as (band, y, x). "
            "Select the same bands and area of both."
        )
    if before.image.array is None or after.image.array is None:
        return
    from bandmorph.io import metadata

    names = before.band_names, after.band_names
    if all(names[0]) and names[0] != names[1] and sorted(names[0]) == sorted(names[1]):
        raise InputError(
            f"The bands come as {list(names[0])} in one image and {list(names[1])} in the other. "
            "Select them in the same sequence."
        )
    old, new = (metadata.transform_of(scene.image.array) for scene in (before, after))
    if old and new and not old.almost_equals(new, 1e-3 * abs(old.determinant) ** 0.5):
        raise InputError("The images lie on different grids. Resample one onto the other first.")


def _grid(scenes: tuple[OperatorCall, ...]) -> Chunks:
    for scene in scenes:
        if chunks := getattr(scene.image.pixels, "chunks", None):
            return tuple(tuple(size for size in sizes if size) for sizes in chunks[-2:])
    side = min(max(math.isqrt(_VALUES_PER_BLOCK // scenes[0].bands), 64), 1024)
    return side, side


def _pixels_and_validity(scene: OperatorCall) -> tuple[Pixels, Pixels]:
    pixels = scene.image.pixels
    if isinstance(pixels, np.ndarray):
        valid = scene.valid_array()
        shape = (*scene.image.extra, 1, *scene.image.shape)
        return pixels, np.broadcast_to(True, shape) if valid is None else valid[..., None, :, :]
    # One array carries both, so that each tile is read once.
    node = Mapped(with_validity_band, (scene.node,), changes=(scene.bands + 1, scene.dtype))
    both = scene.compute(node)
    return both[..., :-1, :, :], both[..., -1:, :, :].astype(bool)


def _lazy(array: Pixels, chunks: Chunks) -> da.Array:
    if not isinstance(array, np.ndarray):
        return array.rechunk(chunks, method="tasks")
    return da.from_array(_Borrowed(array), chunks, name=False, meta=array[:0, :0, :0])


class _Borrowed:
    """Hides a NumPy array from Dask, which would copy it whole."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self._array[index]
