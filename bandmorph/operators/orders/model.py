"""What fitting learns: named arrays that compare, hash and serialise as one value."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bandmorph.errors import InputError

#: For each array of a model, the names of its axes.
ModelLayout = dict[str, tuple[str, ...]]


class Model:
    def __init__(self, **arrays: ArrayLike) -> None:
        self._arrays = {name: np.array(arrays[name], np.float64, order="C") for name in arrays}
        digest = hashlib.sha256()
        for name, array in sorted(self._arrays.items()):
            if not np.isfinite(array).all():
                raise InputError(f"The order's {name} is not finite. Mask the extreme values.")
            digest.update(f"{name}{array.shape}".encode() + array.astype("<f8").tobytes())
        self.digest = digest.hexdigest()

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        return self._arrays[name]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def to_dict(self) -> dict[str, object]:
        return {name: array.tolist() for name, array in self._arrays.items()}

    def sizes(self, layout: ModelLayout) -> dict[str, int]:
        """The length of each axis named in `layout`. Kernels trust these shapes, so check them."""
        if set(layout) != set(self._arrays):
            raise ValueError(f"its model should hold {', '.join(layout) or 'nothing'}")
        sizes: dict[str, int] = {}
        for name, axes in layout.items():
            shape = self[name].shape
            if len(shape) != len(axes) or any(
                size == 0 or sizes.setdefault(axis, size) != size
                for axis, size in zip(axes, shape, strict=True)
            ):
                raise ValueError(f"its {name} has the wrong shape")
        return sizes


def rounded(values: ArrayLike, digits: int = 10) -> NDArray[np.float64]:
    """Drop the last digits, which depend on the linear algebra library and only fill the file."""
    array = np.asarray(values, np.float64)
    return np.array([float(f"{value:.{digits}g}") for value in array.flat]).reshape(array.shape)
