"""The Assimilation view: what observations do to the slice that the Field view shows."""

from functools import partial
from typing import Any

import panel as pn

from plfe.assimilation.covariance import FAMILIES
from plfe_pipeline.dashboard.data.captions import units, with_units
from plfe_pipeline.dashboard.data.projection import Projection
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.job_queue import JobQueue
from plfe_pipeline.dashboard.drawing.maps import LinkedMaps
from plfe_pipeline.dashboard.drawing.picture import Picture
from plfe_pipeline.dashboard.views.assimilation_case import (
    ShownAnalysis,
    ShownBackground,
    ShownObservations,
)
from plfe_pipeline.dashboard.views.field_view import FieldView
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.positions import column_role

_SIZE = (384, 268)


class AssimilationView:
    """Optimal interpolation of made-up observations, until the user uploads some."""

    def __init__(self, field: FieldView) -> None:
        self._field = field
        self.maps: LinkedMaps | None = None
        self.analysis: ShownAnalysis | None = None
        self.jobs, self.code = JobQueue(), widgets.CodeBox()
        self._loader, self._reader = JobQueue(), JobQueue()
        self._background: ShownBackground | None = None
        self._made_up: ShownObservations | None = None
        self._uploaded: ShownObservations | None = None
        self._chosen: Any = None
        self._map_grid = pn.Column(sizing_mode="stretch_width")
        self._summary = widgets.html(margin=(0, 12))
        facts = pn.Column(self._summary, self.code.panel, width=310)
        body = pn.Row(self._map_grid, facts, sizing_mode="stretch_width", margin=(8, 0, 0, 0))
        self.panel = pn.Row(self._make_controls(), body, sizing_mode="stretch_width")

    def _make_controls(self) -> pn.Column:
        look = widgets.CONTROL
        self._sliders = pn.Column(margin=0, sizing_mode="stretch_width")
        self.covariance = pn.widgets.Select(
            label="Covariance", options=list(reversed(FAMILIES)), **look
        )
        self.barriers = pn.widgets.Checkbox(label="Stop corrections at land", **look)
        self.upload, upload = widgets.uploader("Upload observations (CSV)", ".csv,.tsv,.txt")
        self.column = pn.widgets.Select(label="Column of values", visible=False, **look)
        self.own_errors = pn.widgets.Checkbox(
            label="Use the column of errors", visible=False, **look
        )
        self._note = widgets.html()
        settings = (self._sliders, self.covariance, self.barriers)
        for widget in (self.covariance, self.barriers, self.column, self.own_errors):
            widget.param.watch(lambda event: self.refresh(), "value")
        self.upload.param.watch(self._read_upload, "value")
        uploads = (upload, self._reader.panel, self.column, self.own_errors)
        return widgets.sidebar(*settings, *uploads, self._note, self._loader.panel, self.jobs.panel)

    def open(self) -> None:
        """Called whenever the user comes to this view, perhaps with another slice chosen."""
        scene, maps = self._field.scene(), self._field.maps
        calls = scene.array_calls() if scene.name is not None else []
        viewport = maps.viewport if maps and not scene.pole else None
        is_whole = self._background is not None and self._background.is_whole

        def load() -> tuple[ShownBackground, ShownObservations]:
            plane = scene.shown.plane(scene.name, scene.position)
            background = ShownBackground.of(plane, calls, viewport)
            return background, background.made_up_observations()

        if (
            self._chosen is None
            or self._chosen[0] != calls
            or not (is_whole or self._chosen[1] == viewport)
        ):
            self._chosen = calls, viewport
            self._loader.submit("Reading the background", load, lambda got: self._begin(*got))

    def _begin(self, background: ShownBackground, made_up: ShownObservations) -> None:
        self._background = self.maps = None  # Nothing is solved until all the sliders are set.
        unit, (length, length_unit) = units(background.plane.field), background.length
        # New widgets: a browser clamps the value of a slider whose ends move, and sends that back.
        self.length = _slider(with_units("Length scale", length_unit), length)
        self.background_error = _slider(with_units("Background error", unit), background.spread / 2)
        self.error = _slider(with_units("Observation error", unit), background.spread / 10)
        self._sliders.objects = [self.length, self.background_error, self.error]
        for slider in (self.length, self.background_error, self.error):
            slider.param.watch(lambda event: self.refresh(), "value")
        self._background, self._made_up = background, made_up
        self.refresh()

    def refresh(self) -> None:
        """Solve if a setting has changed, and draw the pixels that are in view."""
        background, obs = self._background, self._uploaded or self._made_up
        if background is None or obs is None:
            return
        self.error.visible = not self.own_errors.value
        options = self._options()
        maps, last = self.maps, self.analysis
        viewport = maps.viewport if maps else LinkedMaps.home(background.plane.grid.bounds(), _SIZE)
        inputs = (background, obs, options | background.plane.options)

        def compute() -> tuple[ShownAnalysis, list[Picture]]:
            if last is not None and (last.background, last.observations, last.options) == inputs:
                return last, last.pictures(viewport)
            analysis = self.jobs.noting_warnings(partial(ShownAnalysis.of, *inputs))
            return analysis, analysis.pictures(viewport)

        self.jobs.submit("Assimilating", compute, lambda result: self._draw(*result))

    def _options(self) -> dict[str, Any]:
        length, background_error, error = (
            float(f"{slider.value:.6g}")
            for slider in (self.length, self.background_error, self.error)
        )
        options: dict[str, Any] = {"length_scale": length, "background_error": background_error}
        options["error"] = self._error_column() if self.own_errors.value else error
        options |= {"value": self.column.value} if self._uploaded else {}
        return options | {"covariance": self.covariance.value, "barriers": self.barriers.value}

    def _error_column(self) -> str | None:
        return self._uploaded.table.find("error") if self._uploaded else None

    def _draw(self, analysis: ShownAnalysis, pictures: list[Picture]) -> None:
        if analysis.background is not self._background:
            return
        if self.maps is None:
            grid = analysis.background.plane.grid
            self.maps = LinkedMaps(
                "assimilation",
                pictures,
                grid.bounds(),
                Projection.of(grid).labels,
                size=_SIZE,
                details=analysis.table.details,
                on_move=self.refresh,
            )
            rows = (self.maps.panels[:2], self.maps.panels[2:])
            self._map_grid[:] = [pn.Row(*row, sizing_mode="stretch_width") for row in rows]
        else:
            self.maps.show(pictures)
        self.analysis, self._summary.object = analysis, analysis.summary()
        self.code.show(*analysis.calls())
        notes = ["The background is the slice chosen in the Field view"]
        notes[0] += "." if analysis.background.is_whole else ", around the middle of its map."
        notes += ["The observations are made up."] * (analysis.observations is self._made_up)
        self._note.object = f'<div class="hint">{" ".join(notes)}</div>'

    def _read_upload(self, event: Any) -> None:
        if event.new is None:
            return
        name, variable = str(self.upload.filename), str(self._field.variable.value)

        def read(path: str) -> ShownObservations:
            return ShownObservations.uploaded(read_table(path, expect=("value", "error")), name)

        def use(obs: ShownObservations) -> None:
            background, self._background, self._uploaded = self._background, None, obs
            columns = [column for column in obs.table.names if not column_role(column, {})]
            likely = obs.table.find("value") or obs.table.find(variable) or "value"
            options = columns if likely in columns else [likely, *columns]
            self.column.param.update(options=options, value=likely, visible=True)
            has_errors = self._error_column() is not None
            self.own_errors.param.update(value=has_errors, visible=has_errors)
            self._background = background
            self.refresh()

        self._reader.submit(
            "Reading the table", lambda: widgets.read_upload(name, event.new, read), use
        )


def _slider(label: str, usual: float) -> pn.widgets.FloatSlider:
    step = usual / 10
    span = {"start": step, "end": 4 * usual, "step": step, "value": usual}
    return pn.widgets.FloatSlider(label=label, format="0[.][000000]", **span, **widgets.CONTROL)
