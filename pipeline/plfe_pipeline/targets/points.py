"""Placing the rows of a table on a field: in the horizontal, and along its other dimensions."""

import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import same_frame, transform
from plfe_pipeline.cf.layout import Labelled, Layout, find_layout
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.names import identified
from plfe_pipeline.engine.graph.tabulation import is_lazy
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.dates import is_time
from plfe_pipeline.io.tables.positions import Positions, find_positions, horizontal_columns
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.options import checked_columns
from plfe_pipeline.sources.detection import source_grid
from plfe_pipeline.sources.indices import PointIndices
from plfe_pipeline.sources.nodes import ListedNodes
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

POINT = "point"
ROW = "plfe_row"
_FURTHEST_LONGITUDE = 720


@dataclass(frozen=True, eq=False)
class Placed:
    """The points as a target grid of one row, with their indices along consumed dimensions."""

    grid: Source
    destination: TargetGrid
    positions: dict[Hashable, Floats]


def table_for(
    source: Labelled, points: Any, columns: Mapping[str, str | None] | None, names: tuple[Any, Any]
) -> Table:
    """Read `points`, expecting the names of the source's axes and those in `columns`."""
    layout = find_layout(source, *names)
    named = [str(column) for column in checked_columns(columns).values() if column is not None]
    return read_table(points, expect=[str(layout.x.name), str(layout.y.name), *named])


def _columns_for(
    source: Labelled, table: Table, columns: Mapping[str, str | None] | None, layout: Layout
) -> tuple[Positions, dict[Hashable, str]]:
    """The table's horizontal positions, and the column that consumes each other dimension."""
    chosen = checked_columns(columns)
    others = {str(dim): dim for dim in source.dims if dim not in layout.dims}
    where, along = find_positions(table, layout, horizontal_columns(chosen, layout, others)), {}
    for name, dim in others.items():
        if name not in chosen:
            column = table.find(name)
        else:
            column = None if chosen[name] is None else table.require(str(chosen[name]))
        if column is not None:
            along[dim] = column
    return where, along


def place(
    source: Labelled,
    points: Any,
    columns: Mapping[str, str | None] | None,
    names: tuple[Hashable, Hashable],
    reach: int,
) -> Placed:
    """Locate every row of `points` on the source, whose axes may be named by `names`."""
    table = table_for(source, points, columns, names)
    if POINT in source.dims:
        raise InputError(f"The source has a dimension {POINT!r}, as the result must. Rename it.")
    own = find_layout(source, *names)
    where, along = _columns_for(source, table, columns, own)
    if is_lazy(source):  # The caller may change the table before the result is computed.
        where = replace(where, x=where.x.copy(), y=where.y.copy())
    grid = source_grid(source, *names, facing=where.frame)
    ty, tx = grid.locate(*transform(_plausible_x(where), where.y, where.frame, grid.frame), reach)
    if len(ty) and not (
        grid.covers(ty[:64], tx[:64], reach).any() or grid.covers(ty, tx, reach).any()
    ):
        _warn(f"No point is on the grid. Check the columns {' and '.join(where.columns)}.")

    aligned = same_frame(grid.frame, where.frame)
    coords = _horizontal_coords(where, grid.layout if aligned else None)
    positions = {}
    for dim, column in along.items():
        positions[dim] = _indices(table, column, source[dim])
        coords[dim] = _coordinate(table, column, source[dim])
    x, y = xr.DataArray(where.x, dims=POINT), xr.DataArray([0.0], dims=ROW)
    layout = Layout(x, y, (ROW, POINT), where.frame, grid.layout.mapping if aligned else None)
    nodes, targets = ListedNodes(where.x[None], where.y[None]), PointIndices(ty, tx)
    destination = TargetGrid(layout, nodes, targets, coords, aligned and grid.separable)  # type: ignore[arg-type]
    return Placed(grid, destination, positions)


def with_other_columns(
    result: xr.Dataset,
    source: Labelled,
    table: Table,
    columns: Mapping[str, str | None] | None,
    names: tuple[Hashable, Hashable],
) -> xr.Dataset:
    """The result of sampling, with the columns that placed no point as coordinates."""
    where, along = _columns_for(source, table, columns, find_layout(source, *names))
    coords: dict[str, xr.Variable] = {}
    for column in table.names:
        if column not in (*where.columns, *along.values()):
            name = re.sub(r"[/\x00-\x1f]", "_", column)  # No file format takes these in a name.
            while name in (*result.variables, *result.dims, *coords) or not re.match(r"\w", name):
                name = f"{POINT}_{name}"
            coords[name] = xr.Variable(
                POINT, table.values(column), fitted_attrs(table.columns[column].attrs)
            )
    return result.assign_coords(coords)


def _plausible_x(where: Positions) -> Floats:
    """A longitude such as -999 marks a gap, and must not wrap round to a real place."""
    if not where.frame.spherical:
        return where.x
    absurd = (where.x > _FURTHEST_LONGITUDE) | (where.x < -_FURTHEST_LONGITUDE)
    return np.where(absurd, np.nan, where.x) if absurd.any() else where.x


def _horizontal_coords(where: Positions, layout: Layout | None) -> dict[Hashable, xr.Variable]:
    """The positions, named as the source's coordinates if they are those, or else lon and lat."""
    described: list[tuple[Hashable, Any]] = [("lon", {}), ("lat", {})]
    if layout is not None:
        described = [(axis.name, _at_points(axis.attrs)) for axis in (layout.x, layout.y)]
    kind = where.frame.kind if layout is None else layout.frame.kind
    return {
        name: xr.Variable(POINT, (where.x, where.y)[which], identified(attrs, kind, which))
        for which, (name, attrs) in enumerate(described)
    }


def _at_points(attrs: Mapping[Any, Any]) -> dict[Hashable, Any]:
    """The attributes of an axis, for a list of places along it."""
    return {k: v for k, v in fitted_attrs(attrs).items() if k not in ("axis", "climatology")}


def _indices(table: Table, column: str, coordinate: xr.DataArray) -> Floats:
    """Each row's fractional index along a dimension, or NaN beyond its ends."""
    at, nodes = table.along(column, coordinate)
    steps, indices = np.diff(nodes), np.arange(float(len(nodes)))
    if not (len(nodes) and np.isfinite(nodes).all() and ((steps > 0).all() or (steps < 0).all())):
        raise InputError(
            f"Cannot interpolate along {coordinate.name!r}, which is empty, out of order or "
            "repeats a value. Use sortby and drop_duplicates."
        )
    if nodes[-1] < nodes[0]:
        at, nodes = -at, -nodes
    t = np.interp(at, nodes, indices)
    # A level stored in float32 is the one that a table gives in decimals.
    nearest = np.nan_to_num(np.round(t)).astype(int)
    rounding = np.finfo(np.float32 if coordinate.dtype == np.float32 else float).eps
    slack = np.minimum(rounding * np.abs(nodes[nearest]), np.abs(steps).min(initial=np.inf) / 1000)
    inside = (at >= nodes[0]) & (at <= nodes[-1])
    t = np.where(np.abs(at - nodes[nearest]) <= slack, nearest, np.where(inside, t, np.nan))
    if len(t) and np.isnan(t).all():
        first, last = coordinate.values[[0, -1]]
        _warn(
            f"No point is within the source's {coordinate.name}, {first} to {last}. To ignore that "
            f"column, give columns={{'{coordinate.name}': None}} (--column {coordinate.name}=)."
        )
    return t


def _coordinate(table: Table, column: str, coordinate: xr.DataArray) -> xr.Variable:
    """The column in the coordinate's terms. Dates keep their names, in whichever calendar."""
    nodes = coordinate.to_numpy()
    if is_time(nodes):
        values = table.dates(column).as_times(nodes[0])
    elif nodes.dtype.kind == "m":
        values = np.round(table.along(column, coordinate)[0] * 1e6).astype("m8[us]")
    else:
        numeric = nodes.dtype.kind in "biuf"
        values = table.along(column, coordinate)[0] if numeric else table.values(column)
    return xr.Variable(POINT, np.array(values), _at_points(coordinate.attrs))


def _warn(message: str) -> None:
    warnings.warn(message, PlfeWarning, stacklevel=4)
