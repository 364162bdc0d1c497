"""The observations that a result of `assimilate` or `grid` holds beside its maps."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from plfe.arrays import Bools, Ints
from plfe.display import markup
from plfe_pipeline.cf.frames import GEOGRAPHIC
from plfe_pipeline.dashboard.data.captions import units, with_units
from plfe_pipeline.dashboard.data.projection import Projection
from plfe_pipeline.dashboard.drawing.picture import ColourScale, Markers
from plfe_pipeline.dashboard.drawing.viewport import Bounds, inside
from plfe_pipeline.io.tables.positions import column_role
from plfe_pipeline.sources.source import Source

DETAILS = ("station", "observed", "innovation", "residual", "status")

_MOST_DRAWN = 5000
_COLUMNS = ("obs_x", "obs_y", "obs_value", "residual", "status")
_MAPS = ("analysis_error", "analysis", "increment")


@dataclass(frozen=True, eq=False)
class AnalysedObservations:
    """`table` has the variables along `obs`, in memory. `stations` names each row."""

    table: xr.Dataset
    stations: np.ndarray | None = None

    @classmethod
    def of(cls, result: xr.Dataset, stations: Any = None) -> "AnalysedObservations | None":
        """Those of a result, or None if this is no analysis."""
        along = [name for name, each in result.variables.items() if each.dims == ("obs",)]
        if not {*_COLUMNS} <= {*along}:
            return None
        table = xr.Dataset({name: result.variables[name] for name in along}).compute()
        return cls(table.assign(status=table["status"].astype(str)), stations)

    def rows_for(self, variable: xr.DataArray, position: Mapping[Hashable, int]) -> Ints:
        """Those that measured this variable, and are nearest to this slice of it."""
        table = self.table
        chosen = np.ones(table.sizes["obs"], bool)
        if "obs_variable" in table:
            measured, name = table["obs_variable"].values.astype(str), str(variable.name)
            stem = next((name.removesuffix(f"_{end}") for end in _MAPS if name.endswith(end)), name)
            chosen &= measured == stem if stem in measured else True
        for dim, index in position.items():
            nearest = table.get(f"obs_{dim}_index")
            # The indices say nothing of a result from which some slices have been selected.
            if nearest is not None and nearest.attrs.get("slices") == variable.sizes[dim]:
                chosen &= (nearest.values == index) | (nearest.values < 0)
        return np.flatnonzero(chosen)

    def markers(
        self, rows: Ints, grid: Source, projection: Projection, view: Bounds, by: str = "residual"
    ) -> Markers:
        """Those of `rows` that are in view, coloured by one of their misfits."""
        table, misfit = self.table, self.table[by].values
        scale = ColourScale.centred(misfit[rows[self._used[rows]]])
        x, y = (table[name].values[rows] for name in ("obs_x", "obs_y"))
        x, y = projection.place(x, y, GEOGRAPHIC if self._in_degrees(grid) else grid.frame)
        seen = np.flatnonzero(inside(view, x, y))
        used = self._used[rows[seen]]
        # Each kind is thinned on its own, so that a few rejections among a million still show.
        seen = np.concatenate([_thinned(seen[used]), _thinned(seen[~used])])
        rows = rows[seen]
        details = {"station": self._names(rows), "status": table["status"].values[rows]}
        for detail, name in zip(DETAILS[1:4], ("obs_value", "innovation", "residual"), strict=True):
            if name in table:
                details[detail] = table[name].values[rows]
        meaning = with_units(by, units(table[by]))
        return Markers(x[seen], y[seen], misfit[rows], ~self._used[rows], scale, meaning, details)

    @property
    def details(self) -> list[str]:
        """The columns that hovering over a marker shows."""
        return [name for name in DETAILS if name != "innovation" or name in self.table]

    def summary(self, rows: Ints) -> str:
        """HTML tables: what became of the observations, and which of them fit worst."""
        status = pd.Series(self.table["status"].values[rows]).value_counts()
        tables = [markup.table(status.items(), ["Observations", "Count"])]
        named = {"Before": "innovation", "After": "residual"}
        misfits = {
            key: self.table[name].values for key, name in named.items() if name in self.table
        }
        used = rows[self._used[rows] & np.isfinite(misfits["After"][rows])]
        if used.size:
            worst = used[np.argsort(-np.abs(misfits["After"][used]))[:3]]
            columns = [[np.sqrt(np.mean(m[used] ** 2)), *m[worst]] for m in misfits.values()]
            texts = ([f"{number:.3g}" for number in column] for column in columns)
            cells = zip(["RMS of all", *self._names(worst)], *texts, strict=True)
            tables.append(markup.table(cells, ["Misfit", *misfits]))
        return "".join(tables)

    @cached_property
    def _used(self) -> Bools:
        return self.table["status"].values == "used"

    def _names(self, rows: Ints) -> np.ndarray:
        if self.stations is not None:
            return self.stations[rows]
        return np.array([f"row {row + 1}" for row in rows], str)

    def _in_degrees(self, grid: Source) -> bool:
        """The positions are as the table gave them, and their description names its column."""
        described = str(self.table["obs_x"].attrs.get("long_name", ""))
        column = described.removeprefix("column ").removesuffix(" of the observations")
        is_own_axis = column == grid.layout.x.name
        return not is_own_axis and column_role(column, {}) == "lon"


def _thinned(rows: Ints) -> Ints:
    return rows[:: 1 + len(rows) // (_MOST_DRAWN + 1)]
