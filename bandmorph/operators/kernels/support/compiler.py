"""The one way kernels are compiled: without the GIL, on first use, cached on disk."""

import contextlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.support import cache

# The arrays that kernels take.
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Words = NDArray[np.uint64]
Index = int | np.int64  # one type to numba

_P = ParamSpec("_P")
_R = TypeVar("_R")
_njit: Any = numba.njit  # its stubs lack the options that skip unused wrappers


def _skipping(*wrappers: str) -> dict[str, bool]:
    """The options that spare compiling these wrappers, as far as this numba still has them."""
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        return {name: True for name in wrappers if hasattr(CPUTargetOptions, name)}
    return {}


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a function that Python calls."""
    dispatcher = _njit(nogil=True, error_model="numpy", **_skipping("no_cfunc_wrapper"))(function)
    cache.attach(dispatcher)
    return dispatcher


def helper(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a small function that only kernels call; LLVM inlines it."""
    unused = _skipping("no_cpython_wrapper", "no_cfunc_wrapper")
    return _njit(error_model="numpy", forceinline=True, **unused)(function)
