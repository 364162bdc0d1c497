"""The time series at a clicked point."""

from collections.abc import Hashable
from html import escape
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr

import plfe
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.dashboard.data.captions import is_dated, label, step_text, steps_of, units
from plfe_pipeline.dashboard.data.projection import axis_names
from plfe_pipeline.dashboard.data.shown_dataset import ShownDataset
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.job_queue import JobQueue

_MOST_TICKS = 4


class PointSeries:
    """Samples a variable along time; or along its first other dimension, if it has no time."""

    def __init__(self, shown: ShownDataset) -> None:
        self._shown, self._jobs = shown, JobQueue()
        self.values: xr.DataArray | None = None
        self.code = widgets.CodeBox(title="")
        self._body = pn.Column(sizing_mode="stretch_width")
        self.panel = pn.Column(self._body, self._jobs.panel, sizing_mode="stretch_width")
        invitation = "Click a map to see that point's value, or its time series."
        self._body[:] = [widgets.html(f'<div class="hint">{invitation}</div>', margin=(4, 62))]

    def show(
        self, name: Hashable, position: dict[Hashable, int], x: float, y: float, frame: Frame
    ) -> None:
        """Sample `name` at (x, y), with its other dimensions at `position`."""
        shown, (source, taken) = self._shown, self._shown.source(name)
        along = _series_dimension(shown.dataset[name], list(position))
        fixed = {dim: index for dim, index in position.items() if dim != along}
        x_name, y_name = axis_names(frame)
        point = {x_name: [float(f"{x:.7g}")], y_name: [float(f"{y:.7g}")]}
        where = f"{x_name} {x:.5g}, {y_name} {y:.5g}"
        call = f"{taken}{widgets.isel(fixed)}, {point}{shown.keywords}"

        def compute() -> xr.DataArray:
            found = plfe.sample(source.isel(fixed), point, vectors=[], **shown.options)
            return (found[name] if isinstance(found, xr.Dataset) else found).isel(point=0).compute()

        def draw(values: xr.DataArray) -> None:
            self.values = values
            self.code.show(f"series = plfe.sample({call})")
            self._body[:] = _display(values, where)

        self._jobs.submit("Sampling the point", lambda: self._jobs.noting_warnings(compute), draw)


def _series_dimension(variable: xr.DataArray, dims: list[Hashable]) -> Hashable | None:
    long = [dim for dim in dims if variable.sizes[dim] > 1]
    times = [dim for dim in long if _is_time(steps_of(variable, dim))]
    return next(iter(times + long), None)


def _is_time(steps: xr.DataArray) -> bool:
    return is_dated(steps) or steps.dtype.kind == "m" or "time" in str(steps.name).lower()


def _display(values: xr.DataArray, where: str) -> list[Any]:
    text = f"{label(values)} at {where}"
    if values.isnull().all():
        text = f"No value at {where}: it is on land or off the grid"
    elif values.ndim == 0:
        text = f"At {where}: {float(values):.6g} {units(values)}"
    title = widgets.html(f'<div class="title">{escape(text)}</div>', margin=(4, 4, 0, 62))
    if values.ndim == 0 or values.isnull().all():
        return [title]
    coordinate = steps_of(values, values.dims[0])
    steps, axis = _steps(coordinate)
    names = [step_text(coordinate, index) for index in range(len(steps))]
    columns = steps, values.values.astype(float), names
    curve = hv.Curve(columns, "series_step", ["series_value", "series_name"]).opts(
        backend="bokeh",
        responsive=True,
        height=150,
        color=widgets.ACCENT,
        ylabel=units(values),
        padding=(0, 0.1),
        toolbar=None,
        hover_tooltips=[("at", "@series_name"), ("value", "@series_value")],
        hover_mode="vline",
        default_tools=[],
        hooks=[lambda plot, _: widgets.style_figure(plot.state, "series")],
        **axis,
    )
    return [title, pn.pane.HoloViews(curve, linked_axes=False, sizing_mode="stretch_width")]


def _steps(coordinate: xr.DataArray) -> tuple[np.ndarray, dict[str, Any]]:
    """Numbers or dates that Bokeh can put on an axis, and the options that label it."""
    steps = coordinate.values
    if steps.dtype.kind == "M":
        return steps, {"xlabel": ""}
    if steps.dtype.kind in "iuf":
        return steps, {"xlabel": label(coordinate)}
    if steps.dtype.kind == "m":
        return steps / np.timedelta64(1, "D"), {"xlabel": f"{coordinate.name} [days]"}
    places, title = np.arange(len(steps)), str(coordinate.name)
    if is_dated(coordinate):  # Bokeh knows one calendar, so the ticks are written here.
        places = np.array([(step - steps[0]).total_seconds() / 86_400 for step in steps])
        title = f"{steps[0].calendar} calendar"
    ticked = range(0, len(steps), -(-len(steps) // _MOST_TICKS))
    ticks = [(float(places[i]), step_text(coordinate, i).removesuffix(":00")) for i in ticked]
    return places, {"xlabel": title, "xticks": ticks}
