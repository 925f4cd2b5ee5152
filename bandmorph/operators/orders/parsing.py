"""Orders from what users give: a name with options, a saved file, or recorded JSON values."""

import json
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from bandmorph.errors import InputError
from bandmorph.operators.orders.banded import BandedOrder
from bandmorph.operators.orders.base import FORMAT, FORMAT_VERSION, Order
from bandmorph.operators.orders.catalogue import ALIASES, ORDERS
from bandmorph.operators.orders.model import Model
from bandmorph.operators.orders.options import suggestion

OrderLike = str | Order | os.PathLike[str] | Mapping[str, Any]
_LARGEST_FILE = 2**27


def as_order(spec: OrderLike) -> Order:
    """The order that `spec` names."""
    if isinstance(spec, Order):
        return spec
    if isinstance(spec, Mapping):
        return _restore(spec, "The order")
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and spec.lower().endswith(".json")):
        return load_order(spec)
    if isinstance(spec, str):
        return _parse(spec)
    hint = " To order by a function, pass key_order(function)." if callable(spec) else ""
    raise InputError(
        "An order is a name such as 'bitmix', an Order, or the path of a saved one, "
        f"not {type(spec).__name__}.{hint}"
    )


def load_order(path: str | os.PathLike[str]) -> Order:
    """Read an order that `Order.save` or ``bandmorph fit-order`` wrote.

    Parameters
    ----------
    path : str or path
        A JSON file on this machine.

    Returns
    -------
    Order
        It orders any scene with the same bands, values that it has never seen included.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> order = bm.fit_order(np.arange(32, dtype="uint8").reshape(2, 4, 4), "pca")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     order.save(pathlib.Path(folder, "order.json"))
    ...     bm.load_order(pathlib.Path(folder, "order.json")) == order
    True
    """
    try:
        with Path(path).open("rb") as file:
            record = json.loads(file.read(_LARGEST_FILE))
    except OSError as error:
        raise InputError(f"Cannot read the order {path}: {error.strerror}.") from error
    except (ValueError, RecursionError):
        record = None
    return _restore(record, f"The file {path}")


def _restore(record: object, subject: str) -> Order:
    if not isinstance(record, Mapping) or record.get("format") != FORMAT:
        raise InputError(f"{subject} is not a saved order. Make one with fit-order or Order.save.")
    version = record.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{subject} has format version {version}, and this bandmorph reads up to "
            f"{FORMAT_VERSION}. Upgrade bandmorph."
        )
    if "function" in record:
        raise InputError(
            f"{subject} only names the key function {record['function']!r}; code is never "
            "stored. Pass key_order(function) again."
        )
    try:
        if version != FORMAT_VERSION or not isinstance(record.get("order"), str):
            raise ValueError("its version or its name is missing")
        order = _parse(record["order"])
        return _with_model(order, Model(**record["model"])) if "model" in record else order
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{subject} is damaged: {str(error).rstrip('.')}. Fit it anew.") from error


def _with_model(order: Order, model: Model) -> Order:
    if not isinstance(order, BandedOrder) or not order.model_layout:
        raise ValueError(f"{order.name!r} takes no model")
    model.sizes(order.model_layout)
    return replace(order, model=model)


def _parse(text: str) -> Order:
    name, _, options = text.partition(":")
    name = name.strip().lower()
    name, _, implied = ALIASES.get(name, name).partition(":")
    if name not in ORDERS:
        raise InputError(
            f"There is no order {name!r}. {suggestion(name, [*ORDERS, *ALIASES])} "
            "The path of a saved order ends in .json."
        )
    kind = ORDERS[name]
    return kind(**(_read_options(kind, implied) | _read_options(kind, options)))


def _read_options(kind: type[Order], text: str) -> dict[str, Any]:
    known = {each.name: each.metadata for each in fields(kind) if "read" in each.metadata}
    values: dict[str, Any] = {}
    for item in filter(None, map(str.strip, text.split(","))):
        name, equals, value = map(str.strip, item.partition("="))
        name = name.lower()
        if not equals and name not in known and kind.main_option and not values:
            name, equals, value = kind.main_option, "=", item
        if name not in known:
            hint = suggestion(name, known) if known else "It takes none."
            lists = ' A list has "/" between its values.' if values and not equals else ""
            raise InputError(f"The order {kind.name!r} has no option {name!r}. {hint}{lists}")
        if name in values:
            raise InputError(f"The order {kind.name!r} got {name} twice. Give it once.")
        try:
            values[name] = known[name]["read"](value if equals else known[name]["bare"] or "")
        except ValueError as error:
            raise InputError(
                f"In the order {kind.name!r}, {name} must be {error}, not {value!r}."
            ) from None
    return values
