"""A progress bar for terminals and notebooks, which stays out of logs and pipes."""

import importlib.util
import logging
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

log = logging.getLogger("bandmorph")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _new_bar(total: int) -> "tqdm":
    # The mean speed and not the recent one, since tiles end in batches and passes differ.
    settings: dict[str, Any] = {"total": total, "unit": "tile", "smoothing": 0, "miniters": 1}
    # tqdm.auto would choose too, but it warns where ipywidgets is missing.
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(**settings)
    from tqdm import tqdm

    if _in_notebook():  # which paints standard error red
        return tqdm(**settings, file=sys.stdout)
    return tqdm(**settings, dynamic_ncols=True)


class Progress:
    """Counts tiles through all passes. `show=None` shows it only where someone can see it."""

    def __init__(self, tiles: int, passes: int, show: bool | None) -> None:
        if show is None:
            show = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
        self._bar = _new_bar(tiles) if show else None
        self._pass, self._passes = 0, passes
        self.resumable = 0  # finished tiles that a later run could use

    def begin_pass(self, to_run: int) -> None:
        self._pass += 1
        log.info("pass %d of %d: %d tiles to run", self._pass, self._passes, to_run)
        self.describe(f"pass {self._pass}/{self._passes}")

    def resume(self, tiles: int) -> None:
        """Count tiles that an earlier run finished. Neither they nor the time that it took to check
        them count towards the speed."""
        self.resumable += tiles
        if (bar := self._bar) is not None and tiles and not bar.disable:
            bar.n += tiles
            bar.initial += tiles  # where the speed is measured from
            bar.unpause()
            bar.set_postfix_str(f"{bar.initial} resumed")

    def task_name(self, action: str) -> str:
        """For Dask's dashboard, which would cut a name at a number between hyphens."""
        return f"pass{self._pass}_{action}"

    def describe(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description(text)

    def advance(self, tiles: int = 1, resumable: bool = True) -> None:
        self.resumable += tiles * resumable
        if self._bar is not None:
            self._bar.update(tiles)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
