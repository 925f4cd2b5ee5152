"""A progress bar for terminals and notebooks, which stays out of logs and pipes."""

import importlib.util
import sys
from typing import Any


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _new_bar(total: int, unit: str) -> Any:
    # tqdm.auto would choose too, but it warns where ipywidgets is missing.
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(total=total, unit=unit)
    from tqdm import tqdm

    if _in_notebook():  # which paints standard error red
        return tqdm(total=total, unit=unit, file=sys.stdout)
    return tqdm(total=total, unit=unit, dynamic_ncols=True)


class Progress:
    """Counts tiles through all passes. `show=None` shows it only where someone can see it."""

    def __init__(self, total: int, show: bool | None, unit: str = "tile") -> None:
        if show is None:
            show = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
        self._bar = _new_bar(total, unit) if show else None

    def describe(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description(text)

    def advance(self, tiles: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(tiles)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
