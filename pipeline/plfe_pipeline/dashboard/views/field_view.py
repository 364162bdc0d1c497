"""The Field view: a slice of a variable, at whatever detail the zoom allows."""

from collections.abc import Hashable
from functools import partial
from html import escape
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from plfe_pipeline.dashboard.data.field_slice import FieldSlice, axis_labels, units
from plfe_pipeline.dashboard.data.shown_dataset import ShownDataset
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.job_queue import JobQueue
from plfe_pipeline.dashboard.drawing.maps import LinkedMaps
from plfe_pipeline.dashboard.drawing.picture import Picture
from plfe_pipeline.dashboard.views import field_layers
from plfe_pipeline.dashboard.views.point_series import PointSeries

Position = tuple[tuple[Hashable, int], ...]


class FieldView:
    """Chooses the slice, which the Assimilation view uses too, and draws it."""

    def __init__(self, shown: ShownDataset) -> None:
        self.shown = shown
        self.variable = pn.widgets.Select(label="Variable", **widgets.CONTROL)
        layers = list(field_layers.LAYERS)
        self.layer = pn.widgets.Select(label="Right-hand map", options=layers, **widgets.CONTROL)
        self.sliders: dict[Hashable, Any] = {}
        self.maps: LinkedMaps | None = None
        self.jobs, self.code, self.series = JobQueue(), widgets.CodeBox(), PointSeries(shown)
        self._frame: Any = None
        self._slider_box = pn.Column(sizing_mode="stretch_width")
        self._map_row = pn.Row(sizing_mode="stretch_width")
        self._list_variables()
        self.variable.param.watch(self._change_variable, "value")
        self.layer.param.watch(lambda event: self.refresh(), "value")
        advice = "Scroll to zoom and drag to pan. Hover for a value; click for a time series."
        controls = widgets.sidebar(
            self.variable, self._slider_box, self.layer, widgets.hint(advice), self.jobs.panel
        )
        code = pn.Column(self.code.panel, self.series.code.panel, sizing_mode="stretch_width")
        below = pn.Row(self.series.panel, code, sizing_mode="stretch_width")
        body = pn.Column(self._map_row, below, sizing_mode="stretch_width", margin=(8, 0, 0, 0))
        self.panel = pn.Row(controls, body, sizing_mode="stretch_width")

    @property
    def position(self) -> Position:
        """The index along each dimension other than the horizontal two."""
        return tuple((dim, slider.value) for dim, slider in self.sliders.items())

    def selection(self) -> tuple[Any, list[str]]:
        """A function that opens the chosen slice, and Python that makes it `field`."""
        self._list_variables()
        name, position = self.variable.value, self.position
        lines = [self.shown.call, f"field = ds[{name!r}]{widgets.isel(dict(position))}"]
        return partial(self.shown.plane, name, position), lines

    def open(self) -> None:
        """Called whenever the user comes to this view."""
        if self.maps is None:
            self.refresh()

    def refresh(self) -> None:
        """Draw the chosen slice on the pixels that are in view."""
        (open_plane, lines), layer = self.selection(), self.layer.value
        maps, frame = self.maps, self._frame
        viewport = maps.viewport if maps else None

        def compute() -> tuple[FieldSlice, list[Picture], list[str]]:
            plane = open_plane()
            same = viewport is not None and frame == _frame_of(plane)
            seen = viewport if viewport and same else LinkedMaps.home(plane.grid.bounds())
            return plane, *field_layers.drawn(plane, seen, layer, self.jobs.report)

        def draw(result: tuple[FieldSlice, list[Picture], list[str]]) -> None:
            plane, pictures, calls = result
            self._show(plane, pictures)
            self.code.show(widgets.IMPORTS, *lines, *calls)

        self.jobs.submit("Evaluating the window", compute, draw)

    def _show(self, plane: FieldSlice, pictures: list[Picture]) -> None:
        if self.maps is not None and self._frame == _frame_of(plane):
            self.maps.show(pictures)
            return
        self._frame = extent, labels = _frame_of(plane)
        self.maps = LinkedMaps(
            "field", pictures, extent, labels, on_move=self.refresh, on_click=self.pick
        )
        self._map_row[:] = self.maps.panels

    def pick(self, x: float, y: float) -> None:
        """Show the time series at a point."""
        self.series.show(self.variable.value, dict(self.position), x, y)

    def _list_variables(self) -> None:
        """Fill the controls, once there is a dataset: a run may finish while the page is open."""
        if self.variable.value is None and (names := self.shown.variables()):
            self.variable.param.update(options={str(name): name for name in names}, value=names[0])
            self._make_sliders()

    def _change_variable(self, _: Any) -> None:
        self._make_sliders()
        self.series.clear()
        self.refresh()

    def _make_sliders(self) -> None:
        variable, before = self.shown.dataset[self.variable.value], dict(self.position)
        self.sliders, rows = {}, []
        for dim in self.shown.levels(self.variable.value):
            size = variable.sizes[dim]
            slider = self.sliders[dim] = pn.widgets.IntSlider(
                end=max(1, size - 1),
                value=before.get(dim, 0),
                show_value=False,
                visible=size > 1,
                **widgets.CONTROL,
            )
            caption = widgets.html(
                _caption(variable[dim], before.get(dim, 0)), margin=(6, 10, 0, 10)
            )
            slider.param.watch(partial(self._slide, variable[dim], caption), "value")
            rows += [caption, slider]
        self._slider_box[:] = rows

    def _slide(self, coordinate: xr.DataArray, caption: pn.pane.HTML, event: Any) -> None:
        caption.object = _caption(coordinate, event.new)
        self.refresh()


def _frame_of(plane: FieldSlice) -> tuple[Any, tuple[str, str]]:
    return plane.grid.bounds(), axis_labels(plane.grid)


def _caption(coordinate: xr.DataArray, index: int) -> str:
    value = coordinate.values[index]
    if coordinate.dtype.kind == "M":
        text = np.datetime_as_string(value, "s").replace("T", " ")
    else:
        text = f"{value:g} {units(coordinate)}" if coordinate.dtype.kind in "iuf" else str(value)
    return f"{escape(str(coordinate.name))}: <b>{escape(text.removesuffix(' 00:00:00'))}</b>"
