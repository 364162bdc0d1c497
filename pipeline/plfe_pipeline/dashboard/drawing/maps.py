"""HoloViews maps that pan and zoom together, and ask for new pixels when they do."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh  # Registers the backend.
import numpy as np
import panel as pn
from bokeh.models import BoxZoomTool, HoverTool, WheelZoomTool

from plfe.arrays import Floats
from plfe.display.colours import INK, LAND
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.picture import CROSS, Markers, Picture
from plfe_pipeline.dashboard.drawing.viewport import Bounds, Viewport, framed

_SIZE = (540, 390)
_AXES = np.array([68, 50])  # the pixels that the axes take from a figure's width and height


class LinkedMaps:
    """Maps of one region. `name` keeps their axes apart from those of other views.

    `size` is a figure's width and height on a laptop. It scales with the window. The maps
    start on `start`, or else on all of `extent`. `lines` are drawn over each, and hovering over a
    picture's marker shows its `details`.
    """

    def __init__(
        self,
        name: str,
        pictures: Sequence[Picture],
        extent: Bounds,
        labels: tuple[str, str],
        *,
        size: tuple[int, int] = _SIZE,
        start: Bounds | None = None,
        lines: Sequence[Floats] = (),
        details: Sequence[str] = (),
        on_move: Callable[[], None] = lambda: None,
        on_click: Callable[[float, float], None] | None = None,
    ) -> None:
        self.viewport = self.home(start or extent, size)
        self._start, self._home = self.viewport.bounds, self.home(extent, size).bounds
        self.labels, self.lines, self._aspect = labels, lines, size[0] / size[1]
        self._name, self._details, self._on_move = name, details, on_move
        self._axes = [hv.Dimension(f"{name}_{axis}") for axis in "xy"]
        self._mark = hv.streams.Pipe([])
        self._pipes = [hv.streams.Pipe(picture) for picture in pictures]
        self._titles = [widgets.html(height=20, margin=(0, 0, 0, 58)) for _ in pictures]
        self._legends = [widgets.html(min_height=30, margin=(2, 10, 4, 58)) for _ in pictures]
        self.panels = [self._panel(number, on_click) for number in range(len(pictures))]
        self._caption(pictures)

    @staticmethod
    def home(extent: Bounds, size: tuple[int, int] = _SIZE) -> Viewport:
        """The viewport in which maps of `extent` start."""
        width, height = (size - _AXES).tolist()
        return Viewport(framed(extent, width / height), width, height)

    @property
    def pictures(self) -> list[Picture]:
        """What the maps show now."""
        return [pipe.data for pipe in self._pipes]

    def show(self, pictures: Sequence[Picture]) -> None:
        """Draw a picture on each map."""
        for pipe, picture in zip(self._pipes, pictures, strict=True):
            pipe.send(picture)
        self._caption(pictures)

    @property
    def marked(self) -> list[tuple[float, float]]:
        """The point that is marked on every map, if there is one."""
        return self._mark.data

    def mark(self, *points: tuple[float, float]) -> None:
        if list(points) != self.marked:
            self._mark.send(list(points))

    def _caption(self, pictures: Sequence[Picture]) -> None:
        for number, picture in enumerate(pictures):
            self._titles[number].object = f'<div class="title">{escape(picture.title)}</div>'
            legend = picture.legend + picture.markers.legend()
            self._legends[number].object = f'<div class="legend">{legend}</div>'

    def move(self, x_range: Sequence[float] | None, y_range: Sequence[float] | None) -> None:
        """Note that the browser shows these ranges now."""
        if x_range is None or y_range is None:
            return
        bounds = (x_range[0], y_range[0], x_range[1], y_range[1])
        pixel = (bounds[2] - bounds[0]) / self.viewport.width
        if not np.allclose(bounds, self.viewport.bounds, rtol=0, atol=pixel / 10):
            self.viewport = replace(self.viewport, bounds=bounds)
            self._on_move()

    def _resize(self, width: int | None, height: int | None, **_: Any) -> None:
        # Tick labels nudge the frame by a few pixels, which is not worth a new picture.
        if width and height and abs(width / self.viewport.width - 1) > 0.1:
            self.viewport = replace(self.viewport, width=width, height=height)
            self._on_move()

    def _panel(self, number: int, on_click: Callable[[float, float], None] | None) -> pn.Column:
        axes, pipe = self._axes, self._pipes[number]
        plot = hv.DynamicMap(lambda data: _image(data, axes), streams=[pipe])
        if number == 0:
            # The others take this map's ranges, but their streams report those they had before.
            hv.streams.RangeXY(source=plot).add_subscriber(self.move)
            hv.streams.PlotSize(source=plot).add_subscriber(self._resize)
        if on_click is not None:
            hv.streams.Tap(source=plot).add_subscriber(on_click)
        if self._details:
            plot *= hv.DynamicMap(
                lambda data: _markers(data.markers, axes, self._details), streams=[pipe]
            )
        if self.lines:
            plot *= _lines(self.lines, axes)
        plot *= hv.DynamicMap(lambda data: _mark(data, axes), streams=[self._mark])
        plot = plot.opts(**self._figure(number))
        figure = pn.pane.HoloViews(plot, sizing_mode="scale_width", backend="bokeh", margin=0)
        above, below = self._titles[number], self._legends[number]
        return pn.Column(above, figure, below, sizing_mode="stretch_width", margin=(0, 4))

    def _figure(self, number: int) -> dict[str, Any]:
        return {
            "backend": "bokeh",
            "xlim": self._start[::2],
            "ylim": self._start[1::2],
            "xlabel": self.labels[0],
            "ylabel": self.labels[1],
            "show_legend": False,
            "default_tools": [],
            "active_tools": ["pan", "wheel_zoom"],
            "responsive": "width",
            "aspect": self._aspect,
            # The browser waits this many milliseconds after a gesture to tell the new ranges.
            "lod": {"timeout": 100},
            "hooks": [partial(_finish, f"{self._name}-{number}", self._home)],
        }


def _image(picture: Picture, axes: list[hv.Dimension]) -> hv.Image:
    layers = np.dstack([picture.shades, picture.values])[::-1].astype(np.float32)
    image = hv.Image(layers, axes, ["shade", "value"], bounds=picture.bounds, rtol=1)
    hover = HoverTool(tooltips=[("x, y", "$x{%.6g}, $y{%.6g}"), ("value", "@value{%.6g}")])
    hover.formatters = dict.fromkeys(["$x", "$y", "@value"], "printf")
    return image.opts(
        backend="bokeh",
        cmap=list(picture.palette),
        clim=(0, 1),
        clipping_colors={"NaN": LAND},
        default_tools=["pan", "reset"],
        tools=[WheelZoomTool(zoom_on_axis=False), BoxZoomTool(match_aspect=True), hover],
    )


def _markers(markers: Markers, axes: list[hv.Dimension], details: Sequence[str]) -> hv.Points:
    crossed, scale = markers.crossed, markers.scale
    columns = {
        "fill": scale.colours(markers.values) if scale else np.full(len(crossed), "white"),
        "shape": np.where(crossed, "x", "circle"),
        "size": np.where(crossed, 12, 9 if scale else 4),
        "stroke": np.where(crossed, 3, 1),
        "ink": np.where(crossed, CROSS, INK),
        **{name: markers.details.get(name, []) for name in details},
    }
    return hv.Points((markers.x, markers.y, *columns.values()), axes, list(columns)).opts(
        backend="bokeh",
        fill_color="fill",
        marker="shape",
        size="size",
        line_width="stroke",
        line_color="ink",
        default_tools=[],
        tools=[HoverTool(tooltips=[(name, f"@{name}") for name in details], attachment="above")],
    )


def _lines(lines: Sequence[Floats], axes: list[hv.Dimension]) -> hv.Path:
    style = {"color": INK, "alpha": 0.35, "line_width": 0.7}
    return hv.Path(list(lines), axes).opts(backend="bokeh", default_tools=[], **style)


def _mark(points: list[tuple[float, float]], axes: list[hv.Dimension]) -> hv.Points:
    style = {"marker": "circle_dot", "size": 13, "line_width": 2, "fill_color": "white"}
    return hv.Points(points, axes, group="Mark").opts(
        backend="bokeh", line_color=INK, default_tools=[], **style
    )


def _finish(name: str, home: Bounds, plot: Any, _: Any) -> None:
    figure = plot.state
    widgets.style_figure(figure, name)
    # This runs for every picture, and any change would make the browser lay the page out again.
    if figure.toolbar_inner:
        return
    figure.update(toolbar_inner=True, output_backend="canvas")
    figure.x_range.update(reset_start=home[0], reset_end=home[2])
    figure.y_range.update(reset_start=home[1], reset_end=home[3])
    if str(figure.yaxis[0].axis_label).startswith("latitude"):
        figure.yaxis.bounds = (-90, 90)
    figure.toolbar.update(autohide=True, stylesheets=[":host { max-height: 140px; }"])
    for hover in figure.select(HoverTool):
        hover.visible = False
