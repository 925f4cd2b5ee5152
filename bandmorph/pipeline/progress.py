"""A progress bar for terminals and notebooks, which stays out of logs and pipes."""

import sys
from typing import Any


def _someone_watches() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Counts tiles through all passes. `show=None` shows it only where someone can see it."""

    def __init__(self, total: int, show: bool | None) -> None:
        self._bar: Any = None
        if _someone_watches() if show is None else show:
            from tqdm import tqdm

            self._bar = tqdm(total=total, unit="tile", dynamic_ncols=True)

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
