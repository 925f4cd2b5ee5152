"""The one way to run a scene from text: open it, apply the steps, write the result, draw it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from bandmorph.api import OPERATORS
from bandmorph.api.arguments import (
    fits_order,
    fits_scale,
    rasters_among,
    with_rasters,
    without_fitting,
)
from bandmorph.errors import InputError, OutsideAoiError, held_warnings
from bandmorph.io.output import Destination, TableDestination
from bandmorph.jobs import tables
from bandmorph.jobs.reading import Reading
from bandmorph.operators import limits
from bandmorph.operators.orders import as_order
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.arrays.calls import deferred
from bandmorph.pipeline.runtime.runners import Runner

if TYPE_CHECKING:
    import xarray as xr

    from bandmorph.api.delivery import Summary
    from bandmorph.api.region_writing import RegionWriter
    from bandmorph.api.writing import Writer

THE_SCENE = "{input}"  # as the raster that a step names
# Their second raster must match the scene band for band, so all reading options apply to it.
_READ_ALIKE = ("reconstruction", "leveling")


class Step(NamedTuple):
    operator: str
    arguments: dict[str, Any]
    shares_order: bool = False  # it takes the job's order, which is fitted once for all such steps

    @property
    def needs_fit(self) -> bool:
        return fits_order(self.arguments) or fits_scale(self.operator, self.arguments)

    @property
    def without_fitting(self) -> Step:
        return self._replace(arguments=without_fitting(self.operator, self.arguments))

    @property
    def rasters(self) -> list[str]:
        """The paths of the other rasters that it reads."""
        return [path for path in rasters_among(self.operator, self.arguments) if path != THE_SCENE]

    def opened(self, open_raster: Callable[[Step, str], object]) -> dict[str, Any]:
        """The arguments, with rasters for their paths."""
        return with_rasters(self.operator, self.arguments, functools.partial(open_raster, self))

    def apply(
        self, image: object, open_raster: Callable[[Step, str], object], **more: object
    ) -> xr.DataArray:
        operator = OPERATORS[self.operator]
        arguments = {operator.subject: image} | self.opened(open_raster) | more
        with deferred():
            return operator.function(**arguments)


@dataclasses.dataclass(frozen=True)
class Request:
    """What to do to one scene. With `date_masks`, each input is a date and has its own mask."""

    inputs: Sequence[str]
    output: str
    reading: Reading
    steps: Sequence[Step]
    date_masks: Sequence[str | None] | None = None
    image_reading: Reading | None = None  # if the image that labels measure has options of its own
    preview: str | None = None
    overwrite: bool = False
    overwrite_preview: bool = False
    compress: str | None = None
    masked_as_nodata: bool = False
    chunks: int | None = None
    scratch: str | None = None

    @property
    def gives_table(self) -> bool:
        return self.steps[-1].operator == tables.STEP

    @property
    def raster_steps(self) -> Sequence[Step]:
        return self.steps[:-1] if self.gives_table else self.steps

    @property
    def named_files(self) -> list[str]:
        """All that it names to be read, even what no pixel of the result comes from."""
        return [*self.inputs, *(path for step in self.steps for path in step.rasters)]


class SceneRun:
    """Making one checks the paths and opens the scene. Nothing is written before `write`."""

    def __init__(self, request: Request) -> None:
        self._request, inputs = request, request.inputs
        self._destination = self._checked_destination()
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

    def _checked_destination(self) -> Destination | TableDestination:
        request, operators = self._request, [step.operator for step in self._request.steps]
        for _, message in tables.faults(operators, request.output, vars(request)):
            raise InputError(message)
        settings: dict[str, Any] = {"overwrite": request.overwrite, "inputs": request.named_files}
        if request.gives_table:
            return TableDestination(request.output, **settings)
        return Destination(request.output, compress=request.compress, **settings)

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

    def open_raster(self, step: Step, path: str) -> xr.DataArray:
        """A raster that a step names."""
        reading, scene = self._request.reading, self.dates[0]
        if path == THE_SCENE:
            if len(self.dates) > 1:
                raise InputError(f"{THE_SCENE} is several dates here. Name one raster instead.")
            return scene
        if step.operator == "apply_mask" and path == reading.mask and "valid" in scene.coords:
            return ~scene["valid"]  # with the classes, bits and buffer that it was read with
        own = reading.unmasked if step.operator in _READ_ALIKE else self._request.image_reading
        if own is None:
            return self._open_beside(path)
        try:
            return own.open([path])
        except OutsideAoiError as error:  # the scene is inside, so this is no reason to skip it
            raise InputError(*error.args) from None

    def _open_beside(self, path: str) -> xr.DataArray:
        reading, scene = self._request.reading, self.dates[0]
        # A scene of chosen bands does not stand for its whole file.
        same = () if reading.bands or reading.variable else self._request.inputs
        try:
            return reading.open_beside(path, same, scene)
        except InputError:  # It cannot be cut as the scene was. The operator names both grids.
            whole = Reading().open([path])
            if whole.shape[-2:] == scene.shape[-2:]:
                raise
            return whole

    @property
    def scene(self) -> xr.DataArray | list[xr.DataArray]:
        return self.dates[0] if self._request.date_masks is None else self.dates

    @property
    def pixels(self) -> int:
        return sum(date.size // date.shape[-3] for date in self.dates)

    @functools.cached_property
    @limits.one_request()
    def result(self) -> xr.DataArray:
        """The last raster, lazily. The first step to use the job's order fits it for the rest."""
        image: Any = self.scene
        fitted: dict[str, Any] = {}
        more = self._first_step
        for step in self._request.raster_steps:
            shared = step.shares_order and fits_order(step.arguments)
            image = step.apply(image, self.open_raster, **(fitted if shared else {}), **more)
            if shared and not fitted:
                fitted = {
                    "order": as_order(provenance.record_of(image.attrs)["steps"][-1]["order"])
                }
            more = {}
        return image

    @functools.cached_property
    def _table_arguments(self) -> dict[str, Any]:
        return self._request.steps[-1].opened(self.open_raster) if self._request.gives_table else {}

    @property
    def arrays(self) -> list[object]:
        """The pixels and coordinates behind the output, whose graphs tell what it reads."""
        rasters = self.result, self._table_arguments.get("image")
        return [
            array
            for raster in rasters
            if raster is not None
            for array in (raster.data, *(each.variable.data for each in raster.coords.values()))
        ]

    def plan(self, runner: Runner) -> Writer | RegionWriter:
        """Raise for all that would keep the result from being written."""
        from bandmorph.api.region_writing import RegionWriter
        from bandmorph.api.writing import Writer

        writer: Writer | RegionWriter
        chunks, destination = self._request.chunks, self._destination
        if isinstance(destination, TableDestination):
            settings = self._table_arguments | {"outlined": destination.holds_outlines}
            writer = RegionWriter(self.result, runner=runner, chunks=chunks, **settings)
            writer.check(destination)
        else:
            writer = Writer(self.result, runner, chunks)
            destination.check(writer.template)
        if self._preview:
            self._preview.refuse_inputs([*writer.paths, *self._request.named_files])
        return writer

    def write(self, writer: Writer | RegionWriter, progress: bool | None = None) -> Summary:
        request = self._request
        pixel_options = {name: getattr(request, name) for name in tables.FOR_RASTERS}
        summary = writer.write(
            request.output,
            overwrite=request.overwrite,
            scratch=request.scratch,
            progress=progress,
            protect=request.named_files,
            **({} if request.gives_table else pixel_options),
        )
        if self._preview:
            self._preview.draw(self._before(), request.steps[0].arguments.get("invalid", "any"))
        return summary

    def _before(self) -> xr.DataArray:
        """What a preview sets beside the output."""
        request = self._request
        if not request.raster_steps:  # the scene is labels, which say less than their image
            return self._table_arguments.get("image", self.dates[0])
        if request.steps[0].operator == "apply_mask":  # the scene was read with that very mask
            with held_warnings():
                return request.reading.unmasked.open(request.inputs)
        return self.dates[0]
