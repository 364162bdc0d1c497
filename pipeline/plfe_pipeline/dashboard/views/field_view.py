"""The Field view: a slice of a variable, at whatever detail the zoom allows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, transform
from plfe_pipeline.dashboard.data.field_slice import VisibleSlice
from plfe_pipeline.dashboard.data.projection import Projection
from plfe_pipeline.dashboard.data.shown_dataset import ShownDataset
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.colour_controls import ColourControls
from plfe_pipeline.dashboard.drawing.export import ExportButtons
from plfe_pipeline.dashboard.drawing.job_queue import JobQueue
from plfe_pipeline.dashboard.drawing.maps import LinkedMaps
from plfe_pipeline.dashboard.drawing.picture import Picture
from plfe_pipeline.dashboard.drawing.viewport import Bounds, overlap
from plfe_pipeline.dashboard.views.field_layers import (
    LAYERS,
    NO_LAYER,
    STORED_ERROR,
    Scene,
    layers_for,
)
from plfe_pipeline.dashboard.views.point_series import PointSeries
from plfe_pipeline.dashboard.views.slice_controls import SliceControls

_SIZES = {1: (1080, 500), 2: (540, 450)}  # of each map, by how many there are
_POLES = {"The field's own coordinates": 0, "North polar": 1, "South polar": -1}
_ADVICE = "Scroll to zoom and drag to pan. Hover for a value, and click for a time series."


@dataclass(frozen=True, eq=False)
class Drawing:
    """What a job worked out. `start` is where new maps open, or None if the old ones serve."""

    scene: Scene
    projection: Projection
    start: Bounds | None
    sight: VisibleSlice | None
    pictures: list[Picture]
    calls: list[str]
    summary: str = ""

    def coordinates(self) -> xr.Dataset:
        """Those of the pixels, and of the slice."""
        assert self.sight is not None
        plane, mapping = self.sight.plane, self.sight.plane.grid.layout.mapping
        own = {name: c.variable for name, c in plane.field.coords.items() if not c.ndim}
        own.pop(None if mapping is None else mapping.name, None)
        return self.projection.described(self.sight.viewport, plane.grid).assign_coords(own)


class FieldView:
    """Chooses the slice, which the Assimilation view uses too, and draws it."""

    def __init__(self, shown: ShownDataset) -> None:
        self.shown = shown
        self.maps: LinkedMaps | None = None
        self.jobs, self.code, self.series = JobQueue(), widgets.CodeBox(), PointSeries(shown)
        self._drawing: Drawing | None = None
        self._picked: tuple[float, float, Frame] | None = None
        self._is_listing = False
        self._map_row = pn.Row(sizing_mode="stretch_width")
        self._summary = widgets.html(margin=(0, 12), sizing_mode=None)
        controls = self._make_controls()
        code = pn.Column(self.code.panel, self.series.code.panel, sizing_mode="stretch_width")
        below = pn.Row(self.series.panel, self._summary, code, sizing_mode="stretch_width")
        body = pn.Column(self._map_row, below, sizing_mode="stretch_width", margin=(8, 0, 0, 0))
        self.panel = pn.Row(controls, body, sizing_mode="stretch_width")

    def _make_controls(self) -> pn.Column:
        look = widgets.CONTROL
        self.variable = pn.widgets.Select(label="Variable", **look)
        self.slices, self.colours = SliceControls(self.refresh), ColourControls(self._recolour)
        self.pole = pn.widgets.Select(label="Projection", options=_POLES, **look)
        self.layer = pn.widgets.Select(label="Second map", options=[NO_LAYER], **look)
        self.observations = pn.widgets.Checkbox(label="Show the observations", value=True, **look)
        self.export = ExportButtons()
        self._list_variables()
        self.variable.param.watch(self._change_variable, "value")
        for widget in (self.pole, self.layer, self.observations):
            widget.param.watch(lambda event: self.refresh(), "value")
        return widgets.sidebar(
            self.variable,
            self.slices.panel,
            self.colours.panel,
            self.pole,
            self.layer,
            self.observations,
            self.export.panel,
            widgets.hint(_ADVICE),
            self.jobs.panel,
        )

    def scene(self) -> Scene:
        """What the controls ask for."""
        self._list_variables()
        name, position = self.variable.value, self.slices.position
        return Scene(self.shown, name, position, self.pole.value, self.layer.value)

    def open(self) -> None:
        """Called whenever the user comes to this view."""
        if self.maps is None:
            self.refresh()

    def refresh(self) -> None:
        """Draw the chosen slice on the pixels that are in view."""
        if not self._is_listing:
            doing = "Evaluating the window" if self.slices.playing is None else ""
            compute = partial(self._compute, self.scene(), self.observations.value)
            self.jobs.submit(doing, compute, self._draw)

    def _compute(self, scene: Scene, with_observations: bool) -> Drawing:
        projection, count = scene.projection(), 1 if scene.layer == NO_LAYER else 2
        start = self._start(projection, count)
        if start is None and self.maps is not None:
            viewport = self.maps.viewport
        else:
            viewport = LinkedMaps.home(start or projection.opening, _SIZES[count])
        if (sight := scene.sight(viewport, projection)) is None:
            blank = Picture.blank("The field is out of view", viewport.bounds)
            return Drawing(scene, projection, start, None, [blank] * count, scene.field_calls())
        paint, summary = partial(scene.pictures, sight, self.jobs.report), ""
        # Only a fit warns, and other jobs must not wait while a large file is scanned.
        pictures = self.jobs.noting_warnings(paint) if sight.is_fitted else paint()
        if with_observations and (table := self.shown.observations) is not None:
            rows = table.rows_for(self.shown.dataset[scene.name], dict(scene.position))
            markers = table.markers(rows, self.shown.grid(scene.name), projection, viewport.bounds)
            each = markers, replace(markers, scale=None)
            pictures = [replace(p, markers=m) for p, m in zip(pictures, each, strict=False)]
            summary = table.summary(rows)
        calls = [*scene.field_calls(), *scene.calls(sight)]
        return Drawing(scene, projection, start, sight, pictures, calls, summary)

    def _start(self, projection: Projection, count: int) -> Bounds | None:
        """Where new maps must open, or None if those on the page serve."""
        before = self._drawing
        if before is None or not _suit(before, projection, len(before.pictures)):
            return projection.opening
        if len(before.pictures) == count:
            return None
        return before.sight.viewport.bounds if before.sight else projection.opening

    def _draw(self, drawing: Drawing) -> None:
        before, projection = self._drawing, drawing.projection
        if (
            drawing.start is None
            and before
            and not _suit(before, projection, len(drawing.pictures))
        ):
            self.refresh()  # Other maps have replaced those that it was computed for.
            return
        self._drawing = drawing
        pictures = self._coloured(drawing)
        if drawing.start is None and self.maps is not None:
            self.maps.show(pictures)
        else:
            table = self.shown.observations
            self.maps = LinkedMaps(
                "field",
                pictures,
                projection.extent,
                projection.labels,
                size=_SIZES[len(pictures)],
                start=drawing.start,
                lines=projection.graticule,
                details=table.details if table else (),
                on_move=self.refresh,
                on_click=self.pick,
            )
            self._map_row[:] = self.maps.panels
        self._mark()
        self.code.show(widgets.IMPORTS, *drawing.calls)
        self._summary.object = drawing.summary
        coordinates = drawing.coordinates if drawing.sight else None
        self.export.offer(drawing.scene.name, self.maps, coordinates)
        self.slices.drawn()

    def _coloured(self, drawing: Drawing) -> list[Picture]:
        first, *others = drawing.pictures
        if first.scale is None:
            return drawing.pictures
        scale = self.colours.scale(first.scale, hold=self.slices.playing is not None)
        if others and LAYERS[drawing.scene.layer].shares_colours:
            others = [others[0].recoloured(scale)]
        return [first.recoloured(scale), *others]

    def _recolour(self) -> None:
        if self.maps is not None and self._drawing is not None:
            with pn.io.hold():
                self.maps.show(self._coloured(self._drawing))

    def pick(self, x: float, y: float) -> None:
        """Mark a point of the map, and show its time series."""
        if self._drawing is None or x is None or y is None:
            return
        frame = self._drawing.projection.frame
        if self._drawing.projection.pole:
            lon, lat = transform(np.array([x]), np.array([y]), frame, GEOGRAPHIC)
            x, y, frame = float(lon[0]), float(lat[0]), GEOGRAPHIC
        self._picked = x, y, frame
        self._mark()
        self._sample()

    def _sample(self) -> None:
        if self._picked is not None:
            self.series.show(self.variable.value, dict(self.slices.position), *self._picked)

    def _mark(self) -> None:
        assert self.maps is not None and self._drawing is not None
        projection, points = self._drawing.projection, []
        if self._picked is not None:
            x, y, frame = self._picked
            if frame == projection.frame or (frame.placed and projection.frame.placed):
                points = list(
                    zip(*projection.place(np.array([x]), np.array([y]), frame), strict=True)
                )
        self.maps.mark(*points)

    def _list_variables(self) -> None:
        """Fill the controls, once there is a dataset: a run may finish while the page is open."""
        if self.variable.value is None and (names := self.shown.variables()):
            self.variable.param.update(options={str(name): name for name in names}, value=names[0])
            self._suit_controls()
            if self.shown.observations is not None and STORED_ERROR in self.layer.options:
                self.layer.value = STORED_ERROR

    def _change_variable(self, _: Any) -> None:
        self._suit_controls()
        self.refresh()
        self._sample()

    def _suit_controls(self) -> None:
        shown, name = self.shown, self.variable.value
        self._is_listing = True
        self.slices.follow(shown.dataset[name], shown.levels(name))
        self.colours.release()
        layers = layers_for(shown, name)
        chosen = self.layer.value if self.layer.value in layers else NO_LAYER
        self.layer.param.update(options=layers, value=chosen)
        is_placed = shown.is_on_the_earth(name)
        self.pole.param.update(visible=is_placed, value=self.pole.value * is_placed)
        self.observations.visible = shown.observations is not None
        self._is_listing = False


def _suit(drawn: Drawing, projection: Projection, count: int) -> bool:
    """Whether maps can take new pictures. Those of a staggered grid or a moved nest still can."""
    is_same_plane = drawn.projection.frame == projection.frame
    is_same_region = overlap(drawn.projection.extent, projection.extent) >= 0.25
    return is_same_plane and is_same_region and len(drawn.pictures) == count
