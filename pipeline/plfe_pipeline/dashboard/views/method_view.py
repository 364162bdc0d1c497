"""The Method view: the paper's method on a known function, with its parameters on sliders."""

from typing import Any

import holoviews as hv
import numpy as np
import panel as pn

from plfe.display import markup
from plfe.geometry.domain import Domain
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.job_queue import JobQueue
from plfe_pipeline.dashboard.drawing.maps import LinkedMaps
from plfe_pipeline.dashboard.drawing.picture import Picture
from plfe_pipeline.dashboard.views.method_study import (
    CURVES,
    FUNCTIONS,
    MethodStudy,
    NamedDomain,
    paper_region,
)

_BOUNDARIES = {"Auto": "auto", "On": "cover", "Off": "direct"}


class MethodView:
    """`domain`, if given, is offered beside the paper's two."""

    def __init__(self, domain: Domain | None = None) -> None:
        self._regions = (
            {"Your domain": NamedDomain(domain, "# domain is your Domain")} if domain else {}
        )
        self._regions |= {name: paper_region(curve) for name, curve in CURVES.items()}
        self.maps: LinkedMaps | None = None
        self.jobs, self.code = JobQueue(), widgets.CodeBox()
        self._reader, self._converger = JobQueue(), JobQueue()
        self._solved: tuple[MethodStudy, Any, float] | None = None
        self._drawn_domain: NamedDomain | None = None
        self._map_row = pn.Row(sizing_mode="stretch_width")
        self._facts = widgets.html(margin=(4, 12))
        self.convergence = pn.pane.HoloViews(linked_axes=False, sizing_mode="stretch_width")
        controls = self._make_controls()
        title = widgets.html('<div class="title">Convergence</div>', margin=(4, 4, 0, 62))
        below = pn.Row(
            pn.Column(title, self.convergence, self._converger.panel, sizing_mode="stretch_width"),
            pn.Column(self._facts, self.code.panel, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        )
        body = pn.Column(self._map_row, below, sizing_mode="stretch_width", margin=(8, 0, 0, 0))
        self.panel = pn.Row(controls, body, sizing_mode="stretch_width")

    def open(self) -> None:
        """Called whenever the user comes to this view."""
        if self.maps is None:
            self.refresh()

    def _make_controls(self) -> pn.Column:
        look = widgets.CONTROL
        self.region = pn.widgets.Select(label="Domain", options=list(self._regions), **look)
        self.upload, upload = widgets.uploader("Or upload a GeoJSON", ".geojson,.json")
        self.function = pn.widgets.Select(label="Function f", options=list(FUNCTIONS), **look)
        self.adaptive = pn.widgets.RadioButtonGroup(options={"Fixed K": False, "Tolerance": True})
        self.cells = pn.widgets.IntSlider(
            label="K, cells a side", start=2, end=40, value=10, **look
        )
        self.digits = pn.widgets.IntSlider(
            label="Tolerance, power of ten", start=-12, end=-2, value=-8, visible=False, **look
        )
        self.T = pn.widgets.FloatSlider(label="T, extension", start=1.5, end=8, step=0.5, value=4)
        self.N = pn.widgets.IntSlider(label="N, Fourier order", start=4, end=16, value=10, **look)
        self.cover = pn.widgets.RadioButtonGroup(options=_BOUNDARIES)
        for buttons in (self.adaptive, self.cover):
            buttons.param.update(color="primary", variant="outline", **look)
        self.T.param.update(**look)
        sliders = (self.adaptive, self.cells, self.digits, self.T, self.N)
        for widget in (self.region, self.function, *sliders, self.cover):
            widget.param.watch(lambda event: self.refresh(), "value")
        self.upload.param.watch(self._read_upload, "value")
        return widgets.sidebar(
            self.region,
            upload,
            self._reader.panel,
            self.function,
            *sliders,
            widgets.caption("Smooth cover of curved patches"),
            self.cover,
            self.jobs.panel,
        )

    def refresh(self) -> None:
        """Solve if a setting has changed, and draw the pixels that are in view."""
        adaptive = self.adaptive.value
        self.cells.visible, self.digits.visible = not adaptive, adaptive
        region = self._regions[self.region.value]
        tol = float(f"1e{self.digits.value}") if adaptive else None
        settings: Any = (self.cells.value, tol, self.T.value, self.N.value, self.cover.value)
        study = MethodStudy(region, self.function.value, *settings)
        same_region = self.maps is not None and region is self._drawn_domain
        viewport = (
            self.maps.viewport if self.maps and same_region else LinkedMaps.home(_extent(region))
        )

        def compute() -> tuple[tuple[MethodStudy, Any, float], list[Picture]]:
            solved = self._solved
            if solved is None or solved[0] != study:
                u = self.jobs.noting_warnings(study.solve)
                solved = study, u, study.largest_error(u)
            return solved, study.pictures(solved[1], viewport)

        self.jobs.submit("Approximating", compute, lambda result: self._draw(*result))

    def _draw(self, solved: tuple[MethodStudy, Any, float], pictures: list[Picture]) -> None:
        study, u, error = solved
        if self.maps is not None and study.region is self._drawn_domain:
            self.maps.show(pictures)
        else:
            extent, self._drawn_domain = _extent(study.region), study.region
            self.maps = LinkedMaps("method", pictures, extent, ("x", "y"), on_move=self.refresh)
            self._map_row[:] = self.maps.panels
        if solved is self._solved:
            return
        self._solved = solved
        facts = [f"{len(u.graph):,}", f"{u.samples:,}", f"{error:.1e}", f"{u.error_estimate:.1e}"]
        header = ["Patches", "Samples of f", "Largest error", "Estimated error"]
        self._facts.object = markup.table([facts], header)
        self.code.show(*study.calls())
        self._converger.submit(
            "Solving for other K",
            lambda: study.convergence(self._converger.report),
            lambda rows: self._draw_convergence(rows, (len(u.graph), error)),
        )

    def _draw_convergence(self, rows: list[tuple[int, int, float]], now: tuple[int, float]) -> None:
        self.convergence.object = _convergence(rows, now)

    def _read_upload(self, event: Any) -> None:
        if event.new is None:
            return
        name = str(self.upload.filename)

        def offer(domain: Domain) -> None:
            self._regions[name] = NamedDomain(domain, f"domain = plfe.Domain.from_file({name!r})")
            self.region.options = list(self._regions)
            if self.region.value == name:
                self.refresh()
            self.region.value = name

        self._reader.submit(
            "Reading the domain",
            lambda: widgets.read_upload(name, event.new, Domain.from_file),
            offer,
        )


def _convergence(rows: list[tuple[int, int, float]], now: tuple[int, float]) -> hv.Overlay:
    """The error against the number of patches, for each K and for what is shown."""
    cells, patches, errors = np.array([*rows, (0, *now)]).T
    errors = np.clip(errors, 1e-17, 1e17)
    top = np.ceil(np.log10(errors.max()) + 0.2)
    bottom = min(np.floor(np.log10(errors.min()) - 0.2), top - 3)
    sweep = (patches[:-1], errors[:-1], cells[:-1]), "patches", ["error", "K"]
    line = hv.Curve(*sweep, label="fixed K").opts(backend="bokeh", color=widgets.ACCENT)
    dots = hv.Scatter(*sweep, label="fixed K").opts(
        backend="bokeh", color=widgets.ACCENT, size=6, tools=["hover"]
    )
    here = hv.Scatter((patches[-1:], errors[-1:]), "patches", "error", label="shown")
    return (
        line * dots * here.opts(backend="bokeh", color="#d55e00", size=13, marker="diamond")
    ).opts(
        backend="bokeh",
        responsive=True,
        height=190,
        logx=True,
        logy=True,
        xlim=(min(patches.min() / 1.3, 8), max(patches.max() * 1.3, 1200)),
        ylim=(10**bottom, 10**top),
        ylabel="largest error",
        show_grid=True,
        toolbar=None,
        active_tools=[],
        legend_position="top_right",
        hooks=[lambda plot, _: widgets.style_figure(plot.state, "convergence")],
    )


def _extent(region: NamedDomain) -> tuple[float, float, float, float]:
    xmin, ymin, xmax, ymax = region.domain.bounds
    margin = 0.03 * max(xmax - xmin, ymax - ymin)
    return xmin - margin, ymin - margin, xmax + margin, ymax + margin
