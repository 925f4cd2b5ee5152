"""The one way kernels are compiled: without the GIL, on first use, cached on disk."""

from collections.abc import Callable
from typing import Any

import numba

from bandmorph.operators.kernels.cache import KernelCache

_njit: Any = numba.njit  # its stubs lack the options that skip unused wrappers


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    dispatcher = _njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    KernelCache.attach(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a small function that only kernels call; LLVM inlines it."""
    return _njit(
        error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)
