"""The Run view: how far an unfinished output has got."""

from html import escape

import numpy as np
import panel as pn

from plfe.display import markup
from plfe.display.colours import LAND
from plfe_pipeline.cf.names import axis_role
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.job_queue import JobQueue
from plfe_pipeline.dashboard.drawing.maps import LinkedMaps
from plfe_pipeline.dashboard.drawing.picture import Picture
from plfe_pipeline.dashboard.drawing.viewport import Bounds, Viewport
from plfe_pipeline.io.location import Location
from plfe_pipeline.io.resume.runs import ChunkMap, RunState, read_run
from plfe_pipeline.io.write.report import readable_seconds

_SIZE = (740, 480)
_EVERY = 2000  # milliseconds
_COLOURS = {"to do": "#dfe4ea", "partly done": "#a9d5f0", "finished": widgets.ACCENT}


class RunView:
    """Follows the run whose output is `path`."""

    def __init__(self, path: str | None) -> None:
        self._path = path
        self.maps: LinkedMaps | None = None
        self.jobs, self.code = JobQueue(), widgets.CodeBox()
        self.variable = pn.widgets.Select(label="Variable", visible=False, **widgets.CONTROL)
        self.variable.param.watch(lambda event: self.refresh(), "value")
        self._frame: tuple[Bounds, tuple[str, str]] | None = None
        self._follower: pn.io.PeriodicCallback | None = None
        self._facts = widgets.html()
        self._map = pn.Column(sizing_mode="stretch_width", max_width=860)
        controls = widgets.sidebar(self.variable, self._facts, self.jobs.panel)
        body = pn.Column(self._map, self.code.panel, sizing_mode="stretch_width", margin=(8, 0))
        self.panel = pn.Row(controls, body, sizing_mode="stretch_width")

    def open(self) -> None:
        """Called whenever the user comes to this view."""
        self.refresh()

    def refresh(self) -> None:
        """Read the run's journal again."""
        path = self._path
        self.jobs.submit("", lambda: [read_run(path) if path else None], lambda s: self._draw(*s))

    def _draw(self, state: RunState | None) -> None:
        shown = str(Location.of(self._path)) if self._path else "fine.zarr"
        self.code.show("import plfe", f"run = plfe.read_run({shown!r})")
        self._follow(state is not None)
        if state is None:
            self.maps = self._frame = None
            self._facts.object, self.variable.visible = "", False
            self._map[:] = [widgets.html(_no_run(shown if self._path else None), margin=(4, 12))]
            return
        self._facts.object = _facts(state)
        names = [name for name, chunks in state.variables.items() if chunks.dims]
        self.variable.param.update(options=names, visible=len(names) > 1)
        if self.variable.value in names:
            self._draw_chunks(self.variable.value, state.variables[self.variable.value])

    def _draw_chunks(self, name: str, chunks: ChunkMap) -> None:
        chunks = _as_map(chunks)
        extent = (0.0, 0.0, float(chunks.edges[1][-1]), float(chunks.edges[0][-1]))
        frame = extent, (f"index of {chunks.dims[1]}", f"index of {chunks.dims[0]}")
        if self.maps is not None and frame == self._frame:
            self.maps.show([_picture(name, chunks, self.maps.viewport, extent)])
            return
        self._frame = frame
        picture = _picture(name, chunks, LinkedMaps.home(extent, _SIZE), extent)
        self.maps = LinkedMaps("run", [picture], *frame, size=_SIZE, on_move=self.refresh)
        self._map[:] = self.maps.panels

    def _follow(self, unfinished: bool) -> None:
        if unfinished and self._follower is None:
            self._follower = pn.state.add_periodic_callback(self.refresh, _EVERY)
        elif not unfinished and self._follower is not None:
            self._follower.stop()
            self._follower = None


def _no_run(path: str | None) -> str:
    if path is None:
        start = "This view follows a run while it writes."
    else:
        start = f"No unfinished run is writing <b>{escape(path)}</b>."
    return f"{start}<br>Start a long job, then open its output: <code>plfe dashboard OUT</code>"


def _facts(state: RunState) -> str:
    left = state.seconds_left
    rows = {
        "State": "running" if state.running else "stopped",
        "Chunks": f"{state.done:,} of {state.total:,}",
        "Workers": state.workers,
        "Time remaining": "not known yet" if left is None else readable_seconds(left),
    }
    resume = '<div class="hint">Run the same command again to go on from here.</div>'
    bar = widgets.progress(state.done / max(state.total, 1))
    return bar + markup.table(rows.items()) + resume * (not state.running)


def _as_map(chunks: ChunkMap) -> ChunkMap:
    """The same, with the dimensions (y, x, all the others as one)."""
    if len(chunks.dims) == 1:
        edges = (np.array([0, chunks.edges[0][-1] // 8 + 1]), *chunks.edges)
        return _as_map(
            ChunkMap(("", *chunks.dims), edges, chunks.finished[None], chunks.land[None])
        )
    roles = [axis_role(dim) for dim in chunks.dims]
    axes = (roles.index("y"), roles.index("x")) if {"x", "y"} <= set(roles) else (-2, -1)
    finished, land = (np.moveaxis(flags, axes, (0, 1)) for flags in (chunks.finished, chunks.land))
    return ChunkMap(
        tuple(chunks.dims[axis] for axis in axes),
        tuple(chunks.edges[axis] for axis in axes),
        *(flags.reshape(*flags.shape[:2], -1) for flags in (finished, land)),
    )


def _picture(name: str, chunks: ChunkMap, viewport: Viewport, extent: Bounds) -> Picture:
    pixels = viewport.within(extent)
    if pixels is None:
        return Picture.blank("The output is out of view", viewport.bounds)
    j, i = (
        np.searchsorted(edges[1:-1], centres)
        for edges, centres in zip(chunks.edges, (pixels.y, pixels.x), strict=True)
    )
    share = chunks.finished.mean(2)[np.ix_(j, i)]
    is_land = chunks.land.mean(2)[np.ix_(j, i)] == 1
    state = np.where(is_land, np.nan, 1.0 * (share > 0) + (share == 1))
    for lines, index in ((state, j), (state.T, i)):
        if index[-1] - index[0] < len(index) / 4:  # Chunks are wide enough to outline.
            lines[1:][np.diff(index) > 0] = len(_COLOURS)
    palette = [*_COLOURS.values(), "white"]
    legend = markup.swatches(_COLOURS | {"finished, all land": LAND})
    shades = (state + 0.5) / len(palette)
    return Picture(f"Chunks of {name}", share, pixels.bounds, palette, shades, legend)
