"""`--preview`: a picture of a command's input and output."""

import os
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import xarray as xr

from bandmorph._extras import require
from bandmorph.errors import BandmorphError, InputError, RunError, printable
from bandmorph.io import metadata
from bandmorph.io.output import paths
from bandmorph.io.reading import read
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import open_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_drawing = threading.Lock()  # Matplotlib is not made for threads


def _check_writable(path: Path, overwrite: bool) -> None:
    try:
        nearest = next(place for place in (path, *path.parents) if place.exists())
    except OSError as error:
        raise InputError(f"Cannot write the preview {path}: {error.strerror}.") from error
    if nearest == path:
        if not path.is_file():
            raise InputError(f"The preview {path} is not a file. Choose another path.")
        if not overwrite:
            raise InputError(f"The preview {path} exists. Pass --overwrite to replace it.")
        nearest = path.parent
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot write the preview, since {nearest} is not a writable folder. "
            "Choose another path."
        )


class Preview:
    """A PNG file to be, of a scene and its output. Making one checks it and touches nothing."""

    def __init__(self, given: str, output: str, inputs: Sequence[str], overwrite: bool) -> None:
        self._inputs, self._output = inputs, paths.resolved(output)
        if Path(given).suffix.lower() != ".png" or remote.is_remote(given):
            raise InputError(
                f"--preview takes a path on disk that ends in .png; got {remote.redact(given)}."
            )
        require("matplotlib", "plot", "--preview")
        self._path = Path(paths.resolved(given))
        taken = self._output, paths.workspace_of(self._output)
        if any(map(self._path.is_relative_to, taken)) or self._path in Path(taken[0]).parents:
            raise InputError(f"The preview {given} and the output overlap. Choose another path.")
        self.refuse_inputs(inputs)
        _check_writable(self._path, overwrite)

    def refuse_inputs(self, inputs: Iterable[str]) -> None:
        """Raise if the picture would replace one of these files."""
        paths.refuse_inputs([str(self._path)], inputs)

    def _picture(
        self, scene: xr.DataArray, titles: tuple[str, str], invalid: Literal["any", "all"]
    ) -> "Figure":
        from bandmorph.plot.functions import before_after, show

        if paths.table_format_of(self._output):
            return show(scene, outlines=self._output, title=titles[1], invalid=invalid)
        result = read(self._output)
        # Over a mask, outlines would only hide what they repeat.
        outlines = result if metadata.is_labels(result) and scene.dtype != bool else None
        return before_after(scene, result, outlines=outlines, titles=titles, invalid=invalid)

    def draw(self, scene: xr.DataArray, invalid: Literal["any", "all"]) -> None:
        """Write the picture, once the output is whole."""
        from bandmorph.plot.sheet import as_png

        first, *others = self._inputs
        name = Path(remote.redact(first)).name + (f" and {len(others)} more" if others else "")
        folder, titles = (
            open_folder(str(self._path.parent)),
            (printable(name), printable(Path(self._output).name)),
        )
        try:
            with _drawing:
                png = as_png(self._picture(scene, titles, invalid))
            folder.make("")
            folder.put(self._path.name, png)
        except BandmorphError as error:
            raise RunError(f"The output is whole, but its preview failed. {error}") from error
