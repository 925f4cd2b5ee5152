"""`Job`: the same steps over many scenes."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

from bandmorph.errors import printable
from bandmorph.jobs import documents, keys
from bandmorph.jobs.checking import Checker, cluster_of
from bandmorph.jobs.job_run import JobRun
from bandmorph.jobs.report import Report
from bandmorph.jobs.tasks import as_data
from bandmorph.operators.orders import OrderLike
from bandmorph.pipeline.arrays.calls import FROM_METADATA

_Path = str | os.PathLike[str]


class Job:
    """The same steps over many scenes. The arguments are the keys of a job file.

    All of it is checked when it is made. Relative paths start at the working folder.

    Parameters
    ----------
    input
        Paths or patterns. Each match is a scene: a file, a store, a product or a folder.
    output
        Each scene's ``.tif`` or ``.zarr``; after the step ``regions``, its ``.gpkg``,
        ``.parquet``, ``.geojson`` or ``.csv``. It may hold ``{stem}``, ``{name}``, ``{parent}``,
        ``{subpath}`` and ``{input}``, as may `aoi`, `mask` and the rasters that a step names.
    steps
        Operators in sequence, each a name or ``{name: {parameter: value}}``.
    band_files
        If each scene is a folder, a pattern for each band's file.
    date_files
        If each scene is a folder of dates for ``median_composite``, their pattern. The
        placeholders of `mask` then describe each date.
    order, invalid, connectivity, convergence, max_rounds
        For every step that has the parameter and does not set it. An order that needs fitting
        is fitted once to each scene, by the first step that uses it.
    bands, variable, resolution, bounds, nodata, harmonize
        As for `read`.
    aoi
        A file of polygons, as for `read`. A scene that they miss is skipped.
    mask, mask_classes, mask_bits
        Invalid pixels, as for `read_mask`. Without `mask`, the product's own layer.
    mask_buffer
        Grow that mask by this radius: in pixels, or on the ground as in "300m".
    preview
        Also draw each scene beside its output, in this PNG file, which is replaced with it.
    overwrite
        Also replace outputs that no job made from the same scene.
    compress, masked_as_nodata, chunks, scratch
        As for `write`.
    report
        Where to write the JSON report. It may hold ``{time}``.
    cluster
        The keys of a job file's cluster section, such as ``{"workers": 4}``. By default the job
        runs on your Dask client if there is one, else on threads.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = bm.write(bm.demo_scene(64), f"{folder}/scenes/a.tif")
    ...     job = bm.Job(
    ...         input=f"{folder}/scenes/*.tif",
    ...         output=f"{folder}/clean/{{stem}}.tif",
    ...         steps=[{"opening": {"footprint": 5}}],
    ...     )
    ...     [job.run().scenes[0]["status"] for _ in range(2)]
    ['done', 'skipped']
    """

    def __init__(
        self,
        *,
        input: _Path | Sequence[_Path],
        output: _Path,
        steps: Sequence[str | Mapping[str, Any]],
        band_files: Sequence[str] | None = None,
        date_files: str | None = None,
        order: OrderLike | None = None,
        invalid: Literal["any", "all"] | None = None,
        connectivity: Literal[4, 8] | None = None,
        convergence: Literal["seams", "rounds"] | None = None,
        max_rounds: int | None = None,
        bands: Sequence[int | str] | None = None,
        variable: str | Sequence[str] | None = None,
        resolution: float | None = None,
        bounds: Sequence[float] | None = None,
        aoi: _Path | None = None,
        nodata: float | Sequence[float | None] | None = FROM_METADATA,
        harmonize: bool | None = None,
        mask: _Path | None = None,
        mask_classes: Sequence[int | str] | None = None,
        mask_bits: Sequence[int | str] | None = None,
        mask_buffer: int | str | None = None,
        preview: _Path | None = None,
        overwrite: bool | None = None,
        compress: str | None = None,
        masked_as_nodata: bool | None = None,
        chunks: int | None = None,
        scratch: _Path | None = None,
        report: _Path | None = None,
        cluster: Mapping[str, Any] | None = None,
    ) -> None:
        given = {k: v for k, v in locals().items() if k in keys.JOB and v is not FROM_METADATA}
        self._file: Path | None = None
        self._checker = Checker(Path.cwd())
        self._settings = self._checker.job(given)

    @classmethod
    def load(cls, path: _Path) -> Self:
        """Read and check a YAML, TOML or JSON job file. Relative paths start at its folder."""
        job, file = cls.__new__(cls), Path(path).expanduser()
        document = documents.read(file)
        job._file, job._checker = (
            file.absolute(),
            Checker(file.absolute().parent, str(file), document.lines),
        )
        job._settings = job._checker.job(document.data)
        return job

    def to_dict(self) -> dict[str, Any]:
        """The job as JSON values. Saved with `json.dump`, they are a job file."""
        return json.loads(json.dumps({"version": keys.VERSION} | self._settings, default=as_data))

    def run(self, *, force: bool = False, dry_run: bool = False) -> Report:
        """Do the scenes whose outputs are missing or out of date.

        A scene that fails does not stop the others and raises nothing: see `Report.ok`.

        Parameters
        ----------
        force
            Also do the scenes that are up to date.
        dry_run
            Only report what would run, as "pending". Nothing is written or started.
        """
        cluster = cluster_of(self._settings.get("cluster", {}), self._checker.folder)
        run = JobRun(self._settings, self._file, self._checker, force)
        return run.dry_run(cluster) if dry_run else run.run(cluster)

    def __repr__(self) -> str:
        names = ", ".join(name for step in self._settings["steps"] for name in step)
        return f"<Job {names} to {printable(self._settings['output'])}>"


def override(job: Job, changes: Mapping[str, Any]) -> None:
    """Replace some keys of a job, as the options of the command do."""
    job._settings = job._settings | Checker(job._checker.folder, "The options").some(changes)
