"""Lets the `.morph` accessor appear whenever xarray is imported, without importing it here."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Watcher:
    """Finds no module itself. It only follows the loading of one with the import of another."""

    def __init__(self, library: str, module: str) -> None:
        self._library, self._module = library, module

    def find_spec(self, name: str, *arguments: Any) -> ModuleSpec | None:
        if name != self._library:
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (finder.find_spec(name, *arguments) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_both(module: ModuleType) -> None:
                load(module)
                if module.__name__ == name:  # some loaders serve many modules
                    importlib.import_module(self._module)

            spec.loader.exec_module = load_both  # type: ignore[method-assign]
        return spec


def import_after(library: str, module: str) -> None:
    """Import `module` now if `library` is loaded, else as soon as it is."""
    if library in sys.modules:
        importlib.import_module(module)
    else:
        sys.meta_path.insert(0, _Watcher(library, module))
