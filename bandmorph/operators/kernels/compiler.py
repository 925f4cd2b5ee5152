"""The one way kernels are compiled: without the GIL, on first use, cached on disk."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    return numba.njit(nogil=True, cache=True, error_model="numpy")(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a small function that only kernels call; LLVM inlines it."""
    return numba.njit(
        error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)
