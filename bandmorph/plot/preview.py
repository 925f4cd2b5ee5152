"""The pictures that commands write: that of `show`, and the `--preview` of an operator."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import xarray as xr

from bandmorph._extras import require
from bandmorph.errors import BandmorphError, InputError, RunError
from bandmorph.io import metadata
from bandmorph.io.output import paths
from bandmorph.io.reading import read
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import open_folder
from bandmorph.plot.functions import before_after, show
from bandmorph.plot.inputs import title_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_drawing = threading.Lock()  # Matplotlib is not made for threads


class PictureFile:
    """A PNG file to be. Making one checks its path and touches nothing.

    Messages call it `noun`, and name `flag` as the option that gave it.
    """

    def __init__(
        self, given: str, inputs: Iterable[str], overwrite: bool, noun: str, flag: str
    ) -> None:
        if Path(given).suffix.lower() != ".png" or remote.is_remote(given):
            raise InputError(
                f"{flag} takes a path on disk that ends in .png; got {remote.redact(given)}."
            )
        require("matplotlib", "plot", f"A {noun}")
        self.path, self._noun = Path(paths.resolved(given)), noun
        self.refuse_inputs(inputs)
        self._check_writable(overwrite)

    def _check_writable(self, overwrite: bool) -> None:
        path, noun = self.path, self._noun
        try:
            nearest = next(place for place in (path, *path.parents) if place.exists())
        except OSError as error:
            raise InputError(f"Cannot write the {noun} {path}: {error.strerror}.") from error
        if nearest == path:
            if not path.is_file():
                raise InputError(f"The {noun} {path} is not a file. Choose another path.")
            if not overwrite:
                raise InputError(f"The {noun} {path} exists. Pass --overwrite to replace it.")
            nearest = path.parent
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(
                f"Cannot write the {noun}, since {nearest} is not a writable folder. "
                "Choose another path."
            )

    def refuse_inputs(self, inputs: Iterable[str]) -> None:
        """Raise if the picture would replace one of these files."""
        paths.refuse_inputs([str(self.path)], inputs)

    def save(self, draw: Callable[[], "Figure"]) -> None:
        from bandmorph.plot.sheet import as_png

        with _drawing:
            png = as_png(draw())
        folder = open_folder(str(self.path.parent))
        folder.make("")
        folder.put(self.path.name, png)


class Preview(PictureFile):
    """The picture of a scene and its output."""

    def __init__(self, given: str, output: str, inputs: Sequence[str], overwrite: bool) -> None:
        super().__init__(given, inputs, overwrite, "preview", "--preview")
        self._output = paths.resolved(output)
        self._titles = title_of(list(inputs)), title_of(self._output)
        taken = self._output, paths.workspace_of(self._output)
        if any(map(self.path.is_relative_to, taken)) or self.path in Path(taken[0]).parents:
            raise InputError(f"The preview {given} and the output overlap. Choose another path.")

    def _picture(self, scene: xr.DataArray, invalid: Literal["any", "all"]) -> "Figure":
        titles = self._titles
        if paths.table_format_of(self._output):
            return show(scene, outlines=self._output, title=titles[1], invalid=invalid)
        result = read(self._output)
        # Over a mask, outlines would only hide what they repeat.
        outlines = result if metadata.is_labels(result) and scene.dtype != bool else None
        return before_after(scene, result, outlines=outlines, titles=titles, invalid=invalid)

    def draw(self, scene: xr.DataArray, invalid: Literal["any", "all"]) -> None:
        """Write the picture, once the output is whole."""
        try:
            self.save(lambda: self._picture(scene, invalid))
        except BandmorphError as error:
            raise RunError(f"The output is whole, but its preview failed. {error}") from error
