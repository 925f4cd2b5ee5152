"""The explorer's widgets."""

import html

from numpy.typing import ArrayLike

from bandmorph._extras import require
from bandmorph.api.declaration import Validity
from bandmorph.errors import BandmorphError
from bandmorph.io.raster import Selection
from bandmorph.operators.orders import OrderLike, as_order
from bandmorph.operators.orders.catalogue import ORDERS
from bandmorph.plot import filters
from bandmorph.plot.crops import Cropper, Filtered
from bandmorph.plot.views import Frame, whole_number

require("ipywidgets", "notebook", "The explorer")

import ipywidgets as widgets  # noqa: E402

from bandmorph.plot import pictures, sheet  # noqa: E402

Start = tuple[str, int | str, OrderLike]  # the operator, footprint and order to begin with

_FOOTPRINTS = ("3", "5", "9", "disk:2", "disk:5", "diamond:3", "cross:3", "line:9,45")
_PANEL_PIXELS = 512
_STYLE = "line-height: 1.5; min-height: 3em; overflow-wrap: anywhere"


def _typed(text: str) -> int | str:
    return int(text) if text.strip().isdecimal() else text.strip()


class Explorer:
    """Controls that filter a crop of a scene, and its picture, together in `widget`."""

    def __init__(
        self, image: ArrayLike, options: Validity, bands: Selection, size: int, start: Start
    ) -> None:
        self._cropper, self._bands = Cropper(image, options, whole_number("size", size)), bands
        name, footprint, order = start
        name = str(name).replace("-", "_")
        filters.bound(name, footprint, options)  # refuses an unknown operator
        # An order object may hold more than its text says.
        text = order if isinstance(order, str) else str(as_order(order))
        self._given: dict[str | None, OrderLike] = {text: order}
        typing = {"continuous_update": False}
        self._operator = widgets.Dropdown(options=filters.names(), value=name)
        self._footprint = widgets.Combobox(str(footprint), options=_FOOTPRINTS, **typing)
        self._order = widgets.Combobox(text, options=list(ORDERS), **typing)
        self._row, self._column = (
            widgets.IntSlider(room // 2, 0, room, disabled=not room, **typing)
            for room in (max(side - size, 0) for side in self._cropper.whole.shape)
        )
        self._status = widgets.HTML()
        self._picture = widgets.Image(format="png", layout={"max_width": "100%"})
        self.widget = self._lay_out()
        self._show()

    def _lay_out(self) -> widgets.Widget:
        rows = (
            {"operator": self._operator, "footprint": self._footprint, "order": self._order},
            {"row": self._row, "column": self._column},
        )
        for name, control in (rows[0] | rows[1]).items():
            control.description = name
            control.add_class(f"bandmorph-{name}")
            control.observe(self._update, "value")
        self._status.add_class("bandmorph-status")
        self._picture.add_class("bandmorph-picture")
        boxes = [widgets.HBox([*row.values()], layout={"flex_flow": "row wrap"}) for row in rows]
        return widgets.VBox(
            [*boxes, self._status, self._picture], layout={"align_items": "flex-start"}
        )

    def _say(self, text: str, code: str = "") -> None:
        lines = html.escape(text), f"<code>{html.escape(code)}</code>" if code else ""
        self._status.value = f'<div style="{_STYLE}">{"<br>".join(filter(None, lines))}</div>'

    def _update(self, change: object) -> None:
        self._picture.layout.visibility = "visible"
        self._say("Filtering… An operator's first use on a kind of image also compiles it.")
        try:
            self._show()
        except Exception as error:  # a callback's error would go to a log that nobody reads
            self._picture.layout.visibility = "hidden"
            kind = "Error" if isinstance(error, BandmorphError) else type(error).__name__
            self._say(f"{kind}: {error}")

    def _show(self) -> None:
        name, footprint = self._operator.value, _typed(self._footprint.value)
        self._order.disabled = not filters.takes(name, "order")
        text = None if self._order.disabled else self._order.value
        order = self._given.get(text, text)
        crop = self._cropper.filter(self._row.value, self._column.value, name, footprint, order)
        pixels = max(_PANEL_PIXELS, self._cropper.size)
        frame = Frame(self._bands, None, pixels, self._cropper.options)
        picture = pictures.side_by_side(frame, (crop.before, crop.after), ("before", name))
        self._picture.value = sheet.as_png(picture)
        size = filters.size_argument(name, footprint, crop.before, self._cropper.options)
        ordering = "" if text is None else f", order={text!r}"
        self._say(_verdict(crop), f"bm.{name}(scene, {size!r}{ordering})")


def _verdict(crop: Filtered) -> str:
    if crop.doubts:
        return f"Approximate: {', and '.join(crop.doubts)}. For the exact result, run"
    return "Exact: these pixels are the same in the result of"
