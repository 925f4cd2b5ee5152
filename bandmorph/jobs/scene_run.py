"""The one way to run a scene from text: open it, apply the steps, write the result, draw it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from bandmorph.api import OPERATORS
from bandmorph.api.arguments import with_rasters
from bandmorph.errors import InputError
from bandmorph.io.output import Destination
from bandmorph.jobs.reading import Reading
from bandmorph.operators import limits
from bandmorph.operators.orders import as_order
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.arrays.calls import deferred
from bandmorph.pipeline.runtime.runners import Runner

if TYPE_CHECKING:
    import xarray as xr

    from bandmorph.api.writing import Summary, Writer


class Step(NamedTuple):
    operator: str
    arguments: dict[str, Any]
    shares_order: bool = False  # it takes the job's order, which is fitted once for all such steps

    @property
    def needs_fit(self) -> bool:
        return "order" in self.arguments and as_order(self.arguments["order"]).needs_fit

    @property
    def without_fitting(self) -> Step:
        """A stand-in that reads no pixel."""
        plain = {name: value for name, value in self.arguments.items() if name != "order"}
        return self._replace(arguments=plain) if self.needs_fit else self

    def apply(
        self, image: object, open_raster: Callable[[str], object], **more: object
    ) -> xr.DataArray:
        operator = OPERATORS[self.operator]
        arguments = with_rasters(self.operator, self.arguments, open_raster)
        with deferred():
            return operator.function(**{operator.subject: image} | arguments | more)


@dataclasses.dataclass(frozen=True)
class Request:
    """What to do to one scene. With `date_masks`, each input is a date and has its own mask."""

    inputs: Sequence[str]
    output: str
    reading: Reading
    steps: Sequence[Step]
    date_masks: Sequence[str | None] | None = None
    preview: str | None = None
    overwrite: bool = False
    overwrite_preview: bool = False
    compress: str | None = None
    masked_as_nodata: bool = False
    chunks: int | None = None
    scratch: str | None = None


class SceneRun:
    """Making one checks the paths and opens the scene. Nothing is written before `write`."""

    def __init__(self, request: Request) -> None:
        self._request, inputs = request, request.inputs
        self._destination = Destination(
            request.output, overwrite=request.overwrite, inputs=inputs, compress=request.compress
        )
        self._first_step: dict[str, Any] = {}
        self.dates = self._open()
        steps, bands = len(request.steps), self.dates[0].shape[-3]
        if steps * bands > limits.MOST_BAND_STEPS:
            raise InputError(
                f"{steps:,} steps on {bands:,} bands are over the limit of "
                f"{limits.MOST_BAND_STEPS:,} for their product. Split the job, or select bands."
            )
        self._preview = None
        if request.preview:
            from bandmorph.plot.preview import Preview

            self._preview = Preview(
                request.preview, request.output, inputs, request.overwrite_preview
            )

    def _open(self) -> list[xr.DataArray]:
        request, reading = self._request, self._request.reading
        if request.date_masks is not None:
            pairs = zip(request.inputs, request.date_masks, strict=True)
            return [dataclasses.replace(reading, mask=mask).open([path]) for path, mask in pairs]
        if request.steps[0].arguments.get("dim") == "band" and reading.has_mask_of_bands:
            scene = reading.unmasked.open(request.inputs)
            self._first_step = {"valid": reading.valid_by_band(scene)}
            return [scene]
        return [reading.open(request.inputs)]

    @property
    def scene(self) -> xr.DataArray | list[xr.DataArray]:
        return self.dates[0] if self._request.date_masks is None else self.dates

    @property
    def pixels(self) -> int:
        return sum(date.size // date.shape[-3] for date in self.dates)

    @functools.cached_property
    @limits.one_request()
    def result(self) -> xr.DataArray:
        """The lazy result of all steps. The first to use the job's order fits it for the rest."""
        image: Any = self.scene
        fitted: dict[str, Any] = {}
        reading, more = self._request.reading.unmasked, self._first_step
        for step in self._request.steps:
            shared = step.shares_order and step.needs_fit
            image = step.apply(
                image, lambda path: reading.open([path]), **(fitted if shared else {}), **more
            )
            if shared and not fitted:
                fitted = {
                    "order": as_order(provenance.record_of(image.attrs)["steps"][-1]["order"])
                }
            more = {}
        return image

    @property
    def arrays(self) -> list[object]:
        """The result's pixels and coordinates, whose graphs tell what it reads."""
        return [self.result.data, *(each.variable.data for each in self.result.coords.values())]

    def plan(self, runner: Runner) -> Writer:
        """Raise for all that would keep the result from being written."""
        from bandmorph.api.writing import Writer

        writer = Writer(self.result, runner, self._request.chunks)
        self._destination.check(writer.template)
        if self._preview:
            self._preview.refuse_inputs(writer.paths)
        return writer

    def write(self, writer: Writer, progress: bool | None = None) -> Summary:
        request = self._request
        summary = writer.write(
            request.output,
            overwrite=request.overwrite,
            compress=request.compress,
            scratch=request.scratch,
            progress=progress,
            masked_as_nodata=request.masked_as_nodata,
            protect=request.inputs,
        )
        if self._preview:
            self._preview.draw(self.dates[0], request.steps[0].arguments.get("invalid", "any"))
        return summary
