"""What the Assimilation view computes: a background, its observations, and their analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

import plfe
from plfe.display.colours import WATER
from plfe.errors import InputError
from plfe_pipeline.cf.frames import METRES_PER_DEGREE
from plfe_pipeline.dashboard.data.captions import label, units, with_units
from plfe_pipeline.dashboard.data.field_slice import FieldSlice
from plfe_pipeline.dashboard.data.observations import AnalysedObservations
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.picture import SIZES, ColourScale, Picture
from plfe_pipeline.dashboard.drawing.viewport import Viewport
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.sources.detection import source_grid

_MOST_NODES = 1_200_000
_WINDOW = 600  # nodes a side, of a field that has more than the most
_MADE_UP = 80
_STATION_COLUMNS = ("station", "station_name", "name", "station_id", "id", "platform")


@dataclass(frozen=True, eq=False)
class ShownObservations:
    """A table, a name for each row, and the Python that makes it `obs`."""

    table: Any
    stations: np.ndarray | None
    calls: Sequence[str]

    @classmethod
    def uploaded(cls, table: Table, name: str) -> "ShownObservations":
        column = next(filter(None, map(table.find, _STATION_COLUMNS)), None)
        stations = table.values(column).astype(str) if column else None
        return cls(replace(table, label=name, locations=()), stations, [f"obs = {name!r}"])


@dataclass(frozen=True, eq=False)
class ShownBackground:
    """A slice in memory, and the Python that makes it `background`."""

    plane: FieldSlice
    calls: Sequence[str]
    is_whole: bool

    @classmethod
    def of(
        cls, plane: FieldSlice, calls: Sequence[str], viewport: Viewport | None
    ) -> "ShownBackground":
        """All of `plane`, or of a large one the part around the middle of `viewport`."""
        if plane.grid.layout.mesh and plane.field.size > _MOST_NODES:
            raise InputError(f"This view takes a mesh of up to {_MOST_NODES:,} values.")
        window = {} if plane.field.size <= _MOST_NODES else _window(plane, viewport)
        field = plane.field.isel(window).compute()
        if not np.isfinite(field).any():
            raise InputError("The background is all land. Choose another in the Field view.")
        part = FieldSlice(field, source_grid(field, **plane.options), plane.options)
        return cls(
            part, [*calls, f"background = field{widgets.isel(window)}.compute()"], not window
        )

    @cached_property
    def spread(self) -> float:
        """The field's standard deviation, rounded; it sets the sliders for errors."""
        values = self.plane.field.values
        return rounded(float(values[np.isfinite(values)].std()) or 1.0)

    @cached_property
    def span(self) -> float:
        """The shorter side of the grid, in the units of its coordinates."""
        xmin, ymin, xmax, ymax = self.plane.grid.bounds()
        return min(xmax - xmin, ymax - ymin)

    @property
    def length(self) -> tuple[float, str]:
        """A length scale that suits the made-up observations, and its units."""
        grid = self.plane.grid
        if grid.frame.spherical:
            return rounded(self.span / 15 * METRES_PER_DEGREE / 1000), "km"
        return rounded(self.span / 15), units(grid.layout.x)

    def made_up_observations(self) -> ShownObservations:
        """Random wet nodes, which differ from the background by a smooth pattern."""
        field, layout = self.plane.field, self.plane.grid.layout
        x, y, size, scale = layout.x.name, layout.y.name, self.spread / 2, rounded(self.span / 9)
        table = field.to_dataframe("value").reset_index()[[x, y, "value"]].dropna()
        table = table.sample(min(_MADE_UP, len(table)), random_state=0)
        table["value"] += size * np.sin(table[x] / scale) * np.cos(table[y] / scale)
        calls = [
            "obs = background.to_dataframe('value')",
            f"obs = obs.reset_index()[{[x, y, 'value']}].dropna()",
            f"obs = obs.sample({len(table)}, random_state=0)",
            f"obs['value'] += {size} * np.sin(obs[{x!r}] / {scale}) * np.cos(obs[{y!r}] / {scale})",
        ]
        return ShownObservations(table, None, calls)


@dataclass(frozen=True, eq=False)
class ShownAnalysis:
    """The result of `plfe.assimilate`, with its inputs."""

    background: ShownBackground
    observations: ShownObservations
    options: dict[str, Any]
    result: xr.Dataset

    @classmethod
    def of(
        cls, background: ShownBackground, obs: ShownObservations, options: dict[str, Any]
    ) -> "ShownAnalysis":
        options = {**options, **background.plane.options}
        result = plfe.assimilate(background.plane.field, obs.table, **options)
        return cls(background, obs, options, result)

    def calls(self) -> list[str]:
        call = f"out = plfe.assimilate(background, obs{widgets.keywords(self.options)})"
        return [widgets.IMPORTS, *self.background.calls, *self.observations.calls, call]

    @cached_property
    def table(self) -> AnalysedObservations:
        table = AnalysedObservations.of(self.result, self.observations.stations)
        assert table is not None
        return table

    def pictures(self, viewport: Viewport) -> list[Picture]:
        """The background, the observations, the increment and the analysis error."""
        plane, unit = self.background.plane, units(self.background.plane.field)
        sight = plane.seen_through(viewport)
        if sight is None:
            return [Picture.blank("The field is out of view", viewport.bounds)] * 4
        field, increment, error = (
            replace(sight, plane=FieldSlice(array, plane.grid, plane.options)).nearest()
            for array in (plane.field, self.result["increment"], self.result["analysis_error"])
        )
        bounds, rows = sight.viewport.bounds, np.arange(self.result.sizes["obs"])
        markers = self.table.markers(
            rows, plane.grid, sight.pixels.projection, viewport.bounds, "innovation"
        )
        changes = markers.scale or ColourScale.centred(increment)
        innovations = Picture(
            "Observations minus background", field, bounds, [WATER], 0 * field, ""
        )
        return [
            Picture.of(
                f"Background: {label(plane.field)}", field, bounds, ColourScale.spanning(field)
            ),
            replace(innovations, markers=markers),
            Picture.of(with_units("Increment", unit), increment, bounds, changes),
            Picture.of(
                with_units("Analysis error", unit),
                error,
                bounds,
                ColourScale.spanning(error, SIZES),
            ),
        ]

    def summary(self) -> str:
        return self.table.summary(np.arange(self.result.sizes["obs"]))


def rounded(number: float) -> float:
    """To one significant figure."""
    return float(f"{number:.1g}")


def _window(plane: FieldSlice, viewport: Viewport | None) -> dict[Any, slice]:
    grid = plane.grid
    xmin, ymin, xmax, ymax = viewport.bounds if viewport else grid.bounds()
    middle = grid.locate(np.array([(xmin + xmax) / 2]), np.array([(ymin + ymax) / 2]))
    window = {}
    for dim, stored, t in zip(grid.dims, (grid.rows, grid.columns), middle, strict=True):
        node = stored.take(int(np.nan_to_num(t.item(), nan=len(stored) / 2)), mode="clip")
        start = max(0, min(int(node) - _WINDOW // 2, plane.field.sizes[dim] - _WINDOW))
        window[dim] = slice(start, start + _WINDOW)
    return window
