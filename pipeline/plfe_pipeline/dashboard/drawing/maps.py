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

from plfe.display.colours import INK, LAND
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.picture import Picture
from plfe_pipeline.dashboard.drawing.viewport import Bounds, Viewport, framed

POINT_COLUMNS = ("station", "observed", "innovation", "status", "fill")

_SIZE = (540, 390)
_AXES = np.array([68, 50])  # the pixels that the axes take from a figure's width and height


class LinkedMaps:
    """Maps of one region. `name` keeps their axes apart from those of other views.

    `size` is a figure's width and height on a laptop. It scales with the window. The map
    numbered `points_on` also draws its picture's points.
    """

    def __init__(
        self,
        name: str,
        pictures: Sequence[Picture],
        extent: Bounds,
        labels: tuple[str, str],
        *,
        size: tuple[int, int] = _SIZE,
        points_on: int | None = None,
        on_move: Callable[[], None] = lambda: None,
        on_click: Callable[[float, float], None] | None = None,
    ) -> None:
        self.viewport, self._extent = self.home(extent, size), extent
        self._home, self._labels, self._aspect = self.viewport.bounds, labels, size[0] / size[1]
        self._name, self._points_on, self._on_move = name, points_on, on_move
        self._pipes = [hv.streams.Pipe(picture) for picture in pictures]
        self._titles = [widgets.html(height=20, margin=(0, 0, 0, 58)) for _ in pictures]
        self._legends = [widgets.html(height=30, margin=(2, 10, 4, 58)) for _ in pictures]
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

    def _caption(self, pictures: Sequence[Picture]) -> None:
        for number, picture in enumerate(pictures):
            self._titles[number].object = f'<div class="title">{escape(picture.title)}</div>'
            self._legends[number].object = f'<div class="legend">{picture.legend}</div>'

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
        plot = hv.DynamicMap(partial(self._draw, number), streams=[self._pipes[number]])
        hv.streams.RangeXY(source=plot).add_subscriber(self.move)
        if number == 0:
            hv.streams.PlotSize(source=plot).add_subscriber(self._resize)
        if on_click is not None:
            hv.streams.Tap(source=plot).add_subscriber(on_click)
        figure = pn.pane.HoloViews(plot, sizing_mode="scale_width", backend="bokeh", margin=0)
        above, below = self._titles[number], self._legends[number]
        return pn.Column(above, figure, below, sizing_mode="stretch_width", margin=(0, 4))

    def _draw(self, number: int, data: Picture) -> Any:
        axes = [hv.Dimension(f"{self._name}_{axis}") for axis in "xy"]
        figure = {
            "backend": "bokeh",
            "xlim": self._home[::2],
            "ylim": self._home[1::2],
            "xlabel": self._labels[0],
            "ylabel": self._labels[1],
            "responsive": "width",
            "aspect": self._aspect,
            # The browser waits this many milliseconds after a gesture to tell the new ranges.
            "lod": {"timeout": 100},
            "hooks": [partial(_finish, f"{self._name}-{number}", self._extent)],
        }
        if number != self._points_on:
            return _image(data, axes, hovers=True).opts(**figure)
        return (_image(data, axes, hovers=False) * _markers(data, axes)).opts(**figure)


def _image(picture: Picture, axes: list[hv.Dimension], hovers: bool) -> hv.Image:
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
        tools=[
            WheelZoomTool(zoom_on_axis=False),
            BoxZoomTool(match_aspect=True),
            *[hover] * hovers,
        ],
        active_tools=["pan", "wheel_zoom"],
    )


def _markers(picture: Picture, axes: list[hv.Dimension]) -> hv.Points:
    columns = tuple(picture.points.get(name, []) for name in ("x", "y", *POINT_COLUMNS))
    hover = HoverTool(tooltips=[(name, f"@{name}") for name in POINT_COLUMNS[:-1]])
    return hv.Points(columns, axes, list(POINT_COLUMNS)).opts(
        backend="bokeh", fill_color="fill", line_color=INK, size=7, default_tools=[], tools=[hover]
    )


def _finish(name: str, extent: Bounds, plot: Any, _: Any) -> None:
    figure = plot.state
    widgets.style_figure(figure, name)
    # This runs for every picture, and any change would make the browser lay the page out again.
    if figure.toolbar_inner:
        return
    figure.update(toolbar_inner=True, output_backend="canvas")
    figure.yaxis.bounds = extent[1::2]  # No latitudes past the poles.
    figure.toolbar.update(autohide=True, stylesheets=[":host { max-height: 140px; }"])
    for hover in figure.select(HoverTool):
        hover.visible = False
