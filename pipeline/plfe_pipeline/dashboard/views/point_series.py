"""The time series at a clicked point."""

from collections.abc import Hashable
from html import escape
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr

import plfe
from plfe_pipeline.dashboard.data.field_slice import axis_names, label, units
from plfe_pipeline.dashboard.data.shown_dataset import ShownDataset
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.job_queue import JobQueue


class PointSeries:
    """Samples a variable along time; or along its first other dimension, if it has no time."""

    def __init__(self, shown: ShownDataset) -> None:
        self._shown, self._jobs = shown, JobQueue()
        self.values: xr.DataArray | None = None
        self.code = widgets.CodeBox(title="")
        self._body = pn.Column(sizing_mode="stretch_width")
        self.panel = pn.Column(self._body, self._jobs.panel, sizing_mode="stretch_width")
        self.clear()

    def clear(self) -> None:
        self.values = None
        self.code.show()
        invitation = "Click a map to see that point through time."
        self._body[:] = [widgets.html(f'<div class="hint">{invitation}</div>', margin=(4, 62))]

    def show(self, name: Hashable, position: dict[Hashable, int], x: float, y: float) -> None:
        """Sample `name` at (x, y), with its other dimensions at `position`."""
        shown, variable = self._shown, self._shown.dataset[name]
        along = _series_dimension(variable, list(position))
        fixed = {dim: index for dim, index in position.items() if dim != along}
        x_name, y_name = axis_names(shown.grid(name))
        point = {x_name: [float(f"{x:.7g}")], y_name: [float(f"{y:.7g}")]}
        where = f"{x_name} {x:.6g}, {y_name} {y:.6g}"
        call = f"ds[{name!r}]{widgets.isel(fixed)}, {point}{widgets.keywords(shown.axes)}"

        def compute() -> xr.DataArray:
            return plfe.sample(variable.isel(fixed), point, **shown.axes).isel(point=0).compute()

        def draw(values: xr.DataArray) -> None:
            self.values = values
            self.code.show(f"series = plfe.sample({call})")
            self._body[:] = _display(values, where)

        self._jobs.submit("Sampling the point", compute, draw)


def _series_dimension(variable: xr.DataArray, dims: list[Hashable]) -> Hashable | None:
    long = [dim for dim in dims if variable.sizes[dim] > 1]
    times = [dim for dim in long if variable[dim].dtype.kind in "Mm" or "time" in str(dim).lower()]
    return next(iter(times + long), None)


def _display(values: xr.DataArray, where: str) -> list[Any]:
    text = f"{label(values)} at {where}"
    if values.isnull().all():
        text = f"No value at {where}: it is on land or off the grid"
    elif values.ndim == 0:
        text = f"At {where}: {float(values):.6g} {units(values)}"
    title = widgets.html(f'<div class="title">{escape(text)}</div>', margin=(4, 4, 0, 62))
    if values.ndim == 0 or values.isnull().all():
        return [title]
    steps, steps_label = _steps(values[values.dims[0]])
    curve = hv.Curve((steps, values.values.astype(float)), "series_step", "series_value").opts(
        backend="bokeh",
        responsive=True,
        height=180,
        color=widgets.ACCENT,
        xlabel=steps_label,
        ylabel=units(values),
        padding=(0, 0.1),
        toolbar=None,
        hover_tooltips=[("value", "@series_value")],
        hover_mode="vline",
        default_tools=[],
        hooks=[lambda plot, _: widgets.style_figure(plot.state, "series")],
    )
    return [title, pn.pane.HoloViews(curve, linked_axes=False, sizing_mode="stretch_width")]


def _steps(coordinate: xr.DataArray) -> tuple[np.ndarray, str]:
    """Numbers or dates that Bokeh can put on an axis, and its title."""
    steps = coordinate.values
    if steps.dtype.kind == "M":
        return steps, ""
    if steps.dtype.kind in "iuf":
        return steps, label(coordinate)
    if steps.dtype.kind == "m":
        return steps / np.timedelta64(1, "D"), f"{coordinate.name} [days]"
    if hasattr(steps[0], "calendar"):
        days = [(step - steps[0]).total_seconds() / 86_400 for step in steps]
        return np.array(days), f"days since {steps[0]} ({steps[0].calendar})"
    return np.arange(len(steps)), f"index of {coordinate.name}"
