"""Optional packages, imported when a feature first needs them."""

import importlib
from types import ModuleType

from bandmorph.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}. Install it from your "
            f'bandmorph checkout with: pip install ".[{extra}]"'
        ) from error
