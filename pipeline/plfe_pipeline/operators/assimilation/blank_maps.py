"""The empty grid that `plfe.grid` fills: the background of an analysis that has none."""

import math
import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.crs import described_axes
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, same_frame
from plfe_pipeline.cf.layout import Labelled, Layout
from plfe_pipeline.cf.meshes.search import mesh_layouts
from plfe_pipeline.cf.metadata import fitted_attrs, gridless_attrs
from plfe_pipeline.cf.positions.search import find_layout
from plfe_pipeline.engine.memory.budget import active_client
from plfe_pipeline.io.read.datasets import open_dataset
from plfe_pipeline.io.tables.column_names import role, split_units
from plfe_pipeline.io.tables.positions import column_role, find_positions
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.operators.assimilation.observations.matching import columns_for
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.operators.labelling import fresh_coord
from plfe_pipeline.sources.detection import grid_of
from plfe_pipeline.sources.source import Source
from plfe_pipeline.sources.survey import take_inventory
from plfe_pipeline.targets.even_grids import EvenGrid
from plfe_pipeline.targets.grids import GridChoice, axes_grid, example_grid, target_grid
from plfe_pipeline.targets.points import believable
from plfe_pipeline.targets.target_grid import TargetGrid

_STAND_IN_NODES = 64
_MOST_IN_MEMORY = 2**25  # nodes; a larger map is lazy


def field_with_gaps(
    obs: Any, table: Table, column: str, x: Hashable, y: Hashable
) -> xr.DataArray | None:
    """The observations as a field on a grid, if that is what they are."""
    if len(table.shape) < 2 or not isinstance(obs, Labelled | str | os.PathLike):
        return None
    holder = obs if isinstance(obs, Labelled) else open_dataset(obs)
    if isinstance(holder, xr.Dataset) and column not in holder:
        return None
    field = holder if isinstance(holder, xr.DataArray) else holder[column]
    try:
        is_table = take_inventory(field, x, y).grid.layout.mesh
    except InputError:  # Profiles, or a swath that folds over itself.
        return None
    return None if is_table else field


def blank_map(
    tables: Sequence[Table],
    column: str,
    field: xr.DataArray | None,
    choice: GridChoice,
    names: tuple[Hashable, Hashable],
    settings: Settings,
) -> tuple[xr.DataArray, Layout]:
    """Zeros on the grid that `choice` names, or else the field's, or else one round the tables."""
    table, like = tables[0], choice.like
    if like is not None:
        target = example_grid(like, _layout(like, names).frame, names)
    elif field is not None:
        target = target_grid(take_inventory(field, *names), choice)[1]
    else:
        target = _around(tables, choice.even, settings.columns)
    others = {} if field is None else _other_axes(field, names)
    if like is not None:
        axes = {dim: like[dim] for dim in _other_axes(like, names) if dim in like.coords}
        measured = {**table.columns}
        measured.pop(column)
        found = columns_for(Table(measured, table.shape), axes, list(axes), settings.columns)
        others |= {dim: axes[dim].variable for dim in axes if dim in found}
    coords = {name: fresh_coord(coord, ()) for name, coord in (others | target.coords).items()}
    attrs = gridless_attrs(fitted_attrs(table.columns[column].attrs))
    attrs |= {"units": table.units(column)} if table.units(column) else {}
    attrs.pop("grid_mapping", None)
    if target.mapping is not None:
        coords[target.mapping.name] = target.mapping.variable
        attrs["grid_mapping"] = target.mapping.name
    shape = (*(axis.size for axis in others.values()), *target.shape)
    name = split_units(column)[0]
    dims = (*others, *target.dims)
    return xr.DataArray(_zeros(shape, settings), coords, dims, name, attrs), target.layout


def _other_axes(obj: Labelled, names: tuple[Hashable, Hashable]) -> dict[Hashable, xr.Variable]:
    horizontal = _layout(obj, names).dims
    return {dim: obj[dim].variable for dim in obj.dims if dim not in horizontal}


def _layout(obj: Labelled, names: tuple[Hashable, Hashable]) -> Layout:
    meshes = mesh_layouts(obj, *names) if isinstance(obj, Labelled) else []
    return meshes[0] if meshes else find_layout(obj, *names)


def _zeros(shape: tuple[int, ...], settings: Settings) -> Any:
    if settings.chunks is None and math.prod(shape) <= _MOST_IN_MEMORY and not active_client():
        return np.broadcast_to(0.0, shape)
    import dask.array as da

    return da.zeros(
        shape, chunks=(*(1 for _ in shape[:-2]), 2048, 2048 if shape[-2] > 1 else 2**22)
    )


def _around(tables: Sequence[Table], even: EvenGrid | None, columns: dict[str, str]) -> TargetGrid:
    """A grid at the multiples of a step that covers the tables' rows."""
    roles = {column_role(name, column.attrs) for name, column in tables[0].columns.items()}
    roles = {role(name) for name in columns} & {"lon", "lat", "x", "y"} or roles
    frame = GEOGRAPHIC if roles & {"lon", "lat"} else Frame("plane")
    if even and even.frame and not frame.spherical:
        frame = even.frame  # x and y are then in that CRS.
    layout = described_axes(np.arange(2.0), np.arange(2.0), frame)
    own = [
        {n: c for n, c in columns.items() if role(n) and (t is tables[0] or t.find(c))}
        for t in tables
    ]
    places = [believable(find_positions(t, layout, c)) for t, c in zip(tables, own, strict=True)]
    x, y = np.concatenate(places, axis=1)
    x, y = x[known := np.isfinite(x + y)], y[known]
    if not len(x):
        raise InputError(f"No row of {tables[0].label} has a position.")
    low, high = np.array(
        [_span(x) if frame.spherical else (x.min(), x.max()), (y.min(), y.max())]
    ).T
    steps = np.full(2, max(*(high - low), 1e-3) / _STAND_IN_NODES)
    if even and (even.frame is None or same_frame(even.frame, frame)):
        steps = np.array(even.steps_for(_stand_in(low, high + steps, frame)))
    low, high = np.floor(low / steps + 1e-9) * steps, np.ceil(high / steps - 1e-9) * steps
    box = _stand_in(low, np.maximum(high, low + steps), frame)
    return axes_grid(even.layout_for(box) if even else box.layout)


def _stand_in(low: Floats, high: Floats, frame: Frame) -> Source:
    x, y = np.linspace(low, high, _STAND_IN_NODES).T
    if frame.spherical:
        y = np.linspace(max(low[1], -90), min(high[1], 90), _STAND_IN_NODES)
        if high[0] - low[0] > 360 * (1 - 2 / _STAND_IN_NODES):
            x = (0 if low[0] > -90 else -180) + np.arange(_STAND_IN_NODES) * 360 / _STAND_IN_NODES
    return grid_of(described_axes(x, y, frame))


def _span(longitudes: Floats) -> tuple[float, float]:
    """The range as it is given, unless a far shorter one crosses its seam."""
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    width, west = 360 - gaps.max(), around[(gaps.argmax() + 1) % len(around)]
    if np.ptp(longitudes) < min(width + 90, 360):
        return longitudes.min(), longitudes.max()
    west -= 360 * (west > 180)
    return west, west + width
