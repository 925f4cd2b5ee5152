"""A digest of what a function computes: its code, and the values that the code can reach."""

import functools
import hashlib
import pickle
import types
from collections.abc import Iterator

import numpy as np


def fingerprint(function: object) -> str:
    digest = hashlib.sha256()
    for part in _parts(function, {}):
        digest.update(part if isinstance(part, bytes) else part.encode("utf-8", "replace"))
        digest.update(b"\0")
    return digest.hexdigest()


def _parts(value: object, seen: dict[int, object]) -> Iterator[str | bytes]:
    yield type(value).__qualname__
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}", value.tobytes())
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif isinstance(value, list | tuple):
        yield str(len(value))
        for each in value:
            yield from _parts(each, seen)
    elif id(value) in seen:
        yield str(list(seen).index(id(value)))
    else:
        seen[id(value)] = value  # Held, so that its id is not used again.
        yield from _parts(_contents(value), seen)


def _contents(value: object) -> object:
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.ModuleType | type):
        return value.__name__
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    methods = [each for each in vars(type(value)).values() if isinstance(each, types.FunctionType)]
    if callable(value) and methods:
        return methods, _state(value)
    return _state(value)


def _function_contents(function: types.FunctionType) -> object:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    names = sorted(_names(function.__code__) & function.__globals__.keys())
    # Libraries are not followed: only what lies in the function's own module is likely to change.
    reached = [
        getattr(each, "__qualname__", "")
        if isinstance(each, types.FunctionType) and each.__module__ != function.__module__
        else each
        for each in map(function.__globals__.get, names)
    ]
    return function.__code__, function.__defaults__, function.__kwdefaults__, cells, reached


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return set(code.co_names).union(*inner)


def _state(value: object) -> object:
    try:
        return pickle.dumps(value, protocol=5)
    except (pickle.PicklingError, TypeError, AttributeError):
        return getattr(value, "__dict__", None) or repr(value)
