"""The one way kernels are compiled: without the GIL, on first use, cached on disk."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.extending import typeof_impl
from numpy.typing import NDArray

from bandmorph.operators.kernels.support import cache, haste, tuning
from bandmorph.operators.kernels.support.planes import Planes

# The arrays that kernels take.
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Words = NDArray[np.uint64]
Index = int | np.int64  # one type to numba

_P = ParamSpec("_P")
_R = TypeVar("_R")
_njit: Any = functools.partial(numba.njit, error_model="numpy", pipeline_class=haste.Pipeline)


def _skipping(*wrappers: str) -> dict[str, bool]:
    """The options that spare compiling these wrappers, as far as this numba still has them."""
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        return {name: True for name in wrappers if hasattr(CPUTargetOptions, name)}
    return {}


def _general(argument: Any) -> Any:
    """An argument as a general kernel takes it: the same object, unless it holds codes."""
    if type(argument) is not tuple:
        return argument.general() if isinstance(argument, Planes) else argument
    parts = tuple(map(_general, argument))
    return argument if all(map(operator.is_, parts, argument)) else parts


class _Kernel:
    """Calls the tuned or the general form of a compiled function."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.dispatcher = _njit(nogil=True, **_skipping("no_cfunc_wrapper"))(function)
        self._is_cached = cache.attach(self.dispatcher)
        functools.update_wrapper(self, function)

    def _is_ready(self, arguments: tuple[object, ...]) -> bool:
        signature = tuple(map(numba.typeof, arguments))
        return signature in self.dispatcher.overloads or self._is_cached(signature)

    def __call__(self, *arguments: object) -> object:
        work = tuning.small_work()
        general = _general(arguments) if work else arguments
        if work and general is not arguments and work.takes_cached and self._is_ready(arguments):
            return self.dispatcher(*arguments)
        return self.dispatcher(*general)

    def __reduce__(self) -> str:
        return self.dispatcher.__qualname__


@typeof_impl.register(_Kernel)
def _typeof(value: _Kernel, context: object) -> object:
    return numba.typeof(value.dispatcher)  # so that one kernel can call another


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a function that Python calls, with its arguments by position."""
    return cast(Callable[_P, _R], _Kernel(function))


def helper(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a small function that only kernels call; LLVM inlines it."""
    unused = _skipping("no_cpython_wrapper", "no_cfunc_wrapper")
    return _njit(forceinline=True, **unused)(function)
