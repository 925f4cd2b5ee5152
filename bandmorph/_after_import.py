"""Lets the `.morph` accessor appear whenever xarray is imported, without importing it here."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Watcher:
    """Finds no module itself. It only follows the loading of one with the import of another."""

    def __init__(self, library: str, module: str) -> None:
        self._library, self._module, self._is_asking = library, module, False

    def find_spec(self, name: str, *arguments: Any) -> ModuleSpec | None:
        # Another hook that asks all finders, as this one does, asks this one again.
        if name != self._library or self._is_asking:
            return None
        self._is_asking = True
        try:
            specs = (finder.find_spec(name, *arguments) for finder in list(sys.meta_path))
            spec = next(filter(None, specs), None)
        finally:
            self._is_asking = False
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
    elif not any(type(finder).__module__ == __name__ for finder in sys.meta_path):  # once reloaded
        sys.meta_path.insert(0, _Watcher(library, module))
