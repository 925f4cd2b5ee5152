"""The explorer's widgets."""

import html
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from bandmorph._extras import require
from bandmorph.api import OPERATORS
from bandmorph.api.arguments import kind_of
from bandmorph.api.declaration import Parameter, Validity
from bandmorph.errors import BandmorphError, InputError
from bandmorph.io.raster import Selection
from bandmorph.plot import parameters
from bandmorph.plot.crops import Cropper, Filtered
from bandmorph.plot.spelling import Call, Namespace
from bandmorph.plot.views import Frame, whole_number

require("ipywidgets", "notebook", "The explorer")

import ipywidgets as widgets  # noqa: E402
from IPython.core.events import EventManager  # noqa: E402
from IPython.core.getipython import get_ipython  # noqa: E402

from bandmorph.plot import pictures, sheet  # noqa: E402

_PANEL_PIXELS = 512
_STYLE = "line-height: 1.5; min-height: 3em; overflow-wrap: anywhere"
_LABEL_WIDTH = "7.5em"
_CODE_STYLE = "white-space: pre-wrap; user-select: all"  # so that one click selects the call


class _Box:
    """The text of one parameter. The text that it starts with stands for `start` itself."""

    def __init__(self, parameter: Parameter, start: object) -> None:
        self._start, self._text = start, parameters.as_text(start)
        suggested = [self._text, *parameters.SUGGESTIONS[parameter.name]]
        self.widget = widgets.Combobox(
            self._text,
            options=list(dict.fromkeys(filter(None, suggested))),
            description=parameters.label(parameter),
            style={"description_width": _LABEL_WIDTH},
            placeholder="none" if parameter.default is None else "",
            continuous_update=False,
        )
        self.widget.add_class(f"bandmorph-{parameter.name}")

    def value(self, parameter: Parameter) -> Any:
        text = self.widget.value.strip()
        if not text and parameters.is_required(parameter):
            raise InputError(f"Type the {parameters.label(parameter)}.")
        if not text or text == self._text:
            return self._start if text else parameter.default
        return kind_of(parameter).read(text)


class Explorer:
    """Controls that filter a crop of a scene, and its picture, together in `widget`.

    `start` has values for some parameters of `operator`, or of others.
    """

    def __init__(
        self,
        image: ArrayLike,
        options: Validity,
        bands: Selection,
        size: int,
        operator: str,
        start: Mapping[str, Any],
    ) -> None:
        self._image, self._options, self._bands, self._start = image, options, bands, dict(start)
        self._cropper, self._names = (
            Cropper(image, options, whole_number("size", size)),
            Namespace(),
        )
        self._boxes: dict[tuple[str, object], _Box] = {}
        self._shown: tuple[str, dict[str, Any], Filtered] | None = None
        self._operator = widgets.Dropdown(options=parameters.operators(), value=operator)
        self._row, self._column = (
            widgets.IntSlider(room // 2, 0, room, disabled=not room, continuous_update=False)
            for room in (max(side - size, 0) for side in self._cropper.whole.shape)
        )
        self._choices = widgets.HBox(layout={"flex_flow": "row wrap"})
        self._again = widgets.Button(description="Try again", layout={"display": "none"})
        self._status = widgets.HTML()
        self._picture = widgets.Image(format="png", layout={"max_width": "100%", "margin": "0"})
        self.widget = self._lay_out()
        self._show()
        if shell := get_ipython():
            self._follow(shell.events)

    def _follow(self, events: EventManager) -> None:
        """Keep the call true: any cell may change the image, or give its name to another."""

        def after_cell(result: object) -> None:
            if self.widget.comm is None:  # closed, so let go of the image
                events.unregister("post_run_cell", after_cell)
            elif self._is_stale():
                self._update(None)
            else:
                self._describe()

        events.register("post_run_cell", after_cell)

    def _is_stale(self) -> bool:
        if self._shown is None:
            return False
        _, arguments, crop = self._shown
        try:
            return self._cropper.is_stale(crop, arguments)
        except BandmorphError:  # which the update will show
            return True

    def _lay_out(self) -> widgets.Widget:
        controls = {"operator": self._operator, "row": self._row, "column": self._column}
        for name, control in controls.items():
            control.description, control.style.description_width = name, _LABEL_WIDTH
            control.add_class(f"bandmorph-{name}")
            control.observe(self._update, "value")
        self._again.on_click(self._update)
        self._again.add_class("bandmorph-again")
        self._status.add_class("bandmorph-status")
        self._picture.add_class("bandmorph-picture")
        place = widgets.HBox(
            [self._row, self._column, self._again], layout={"flex_flow": "row wrap"}
        )
        return widgets.VBox(
            [self._choices, place, self._status, self._picture],
            layout={"align_items": "flex-start"},
        )

    def _box(self, parameter: Parameter) -> _Box:
        """Operators share a box, so that a footprint stays when another one is chosen."""
        key = parameter.name, parameter.hint
        if key not in self._boxes:
            usual = parameter.default
            if parameters.is_required(parameter):
                usual = kind_of(parameter).read(parameters.SUGGESTIONS[parameter.name][0])
            self._boxes[key] = _Box(parameter, self._start.pop(parameter.name, usual))
            self._boxes[key].widget.observe(self._update, "value")
        self._boxes[key].widget.tooltip = parameter.description
        return self._boxes[key]

    def _say(self, text: str, code: str = "") -> None:
        code = code and f'<br><code style="{_CODE_STYLE}">{html.escape(code)}</code>'
        self._status.value = f'<div style="{_STYLE}">{html.escape(text)}{code}</div>'

    def _update(self, change: object) -> None:
        self._shown, self._again.layout.display = None, "none"
        try:
            self._say("Filtering… An operator's first use on a kind of image also compiles it.")
            self._show()
        except KeyboardInterrupt:
            self._again.layout.display = None
            self._say("Interrupted. Change a control, or try again.")
        except Exception as error:  # a callback's error would go to a log that nobody reads
            kind = "Error" if isinstance(error, BandmorphError) else type(error).__name__
            self._say(f"{kind}: {error}")
        self._picture.layout.visibility = "visible" if self._shown else "hidden"

    def _show(self) -> None:
        name = self._operator.value
        boxes = [(each, self._box(each)) for each in parameters.boxed(name)]
        self._choices.children = [self._operator, *(box.widget for _, box in boxes)]
        arguments = {each.name: box.value(each) for each, box in boxes}
        crop = self._cropper.filter(self._row.value, self._column.value, name, arguments)
        pixels = max(_PANEL_PIXELS, self._cropper.size)
        frame = Frame(self._bands, None, pixels, {"invalid": self._options.get("invalid", "any")})
        picture = pictures.side_by_side(frame, (crop.before, crop.after), ("before", name))
        self._picture.value = sheet.as_png(picture)
        self._shown = name, arguments, crop
        self._describe()

    def _describe(self) -> None:
        if self._shown is not None:
            name, arguments, crop = self._shown
            call = self._names.call(
                name, self._image, _worth_saying(name, arguments | self._options)
            )
            self._say(_verdict(crop, call, self._cropper.slices), call.text)


def _worth_saying(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are not the defaults, and the first one, which people most often edit."""
    said = {}
    for position, each in enumerate(OPERATORS[name].parameters):
        value = arguments.get(each.name, each.default)
        is_default = value is each.default or (
            isinstance(value, str | int | float) and value == each.default
        )
        is_main = position == 0 and each.name in arguments and value is not None
        if is_main or not is_default:
            said[each.name] = value
    return said


def _verdict(crop: Filtered, call: Call, slices: int) -> str:
    result = "the first slice of the result" if slices > 1 else "the result"
    gaps = " and ".join(f"<{name}>" for name in call.unnamed)
    unnamed = f"No variable holds {gaps}. Fill that in yourself"
    if crop.doubts:
        doubts = f"Approximate: {', and '.join(crop.doubts)}."
        return f"{doubts} {unnamed}, and run" if gaps else f"{doubts} For the exact result, run"
    if gaps:
        return f"{unnamed}, and these pixels are the same in {result} of"
    return f"Exact: these pixels are the same in {result} of"
