"""Placing the rows of a table on a field: in the horizontal, and along its other dimensions."""

import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import Frame, same_frame, transform
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.names import identified
from plfe_pipeline.engine.graph.tabulation import is_lazy
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.dates import is_time
from plfe_pipeline.io.tables.positions import Positions, find_positions, horizontal_columns
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.options import checked_columns
from plfe_pipeline.sources.directions import frame_directions
from plfe_pipeline.sources.domains import domain_mask
from plfe_pipeline.sources.indices import PointIndices
from plfe_pipeline.sources.inventory import Inventory
from plfe_pipeline.sources.nodes import ListedNodes
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target import Target

POINT = "point"
_FURTHEST_LONGITUDE = 720


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetPoints(Target):
    """The rows of a table, with their fractional indices along the dimensions that they consume."""

    where: Positions
    positions: dict[Hashable, Floats]
    own_mapping: xr.DataArray | None = None

    @property
    def dims(self) -> tuple[Hashable]:
        return (POINT,)

    @property
    def frame(self) -> Frame:
        return self.where.frame

    @property
    def mapping(self) -> xr.DataArray | None:
        return self.own_mapping

    def directions(self, compass: bool, result: Any) -> list[list[Any]]:
        both = frame_directions(self.where.x, self.where.y, self.frame, compass)
        return [list(vectors.T) for vectors in both]

    def inside(self, domain: Any, source: Layout, result: Any) -> Any:
        x, y = self.where.x[:, None], self.where.y[:, None]
        return domain_mask(domain, ListedNodes(x, y), x.shape, self.frame, source, None)[:, 0]

    def rows_and_columns(self, grid: Source) -> tuple[Floats, Floats]:
        """The points' fractional indices on a source."""
        indices = cast(PointIndices, self.indices_on(grid))
        return indices.ty, indices.tx

    def _locate(self, grid: Source) -> PointIndices:
        x, y = transform(*believable(self.where), self.frame, grid.frame)
        return PointIndices(*grid.locate(x, y, self.reach))


def believable(where: Positions) -> tuple[Floats, Floats]:
    """The positions, with NaN for degrees such as -999, which must not wrap to a real place."""

    def up_to(limit: float, values: Floats) -> Floats:
        absurd = (values > limit) | (values < -limit)
        return np.where(absurd, np.nan, values) if absurd.any() else values

    if not where.frame.spherical:
        return where.x, where.y
    return up_to(_FURTHEST_LONGITUDE, where.x), up_to(90 + 1e-4, where.y)


@dataclass(frozen=True)
class WholeTable:
    """Points whose other columns are to be kept in the result."""

    points: Any


def table_for(layout: Layout, points: Any, columns: Mapping[str, str | None] | None) -> Table:
    """Read `points`, expecting the names of the source's axes and those in `columns`."""
    named = [str(column) for column in checked_columns(columns).values() if column is not None]
    return read_table(points, expect=[str(layout.x.name), str(layout.y.name), *named])


def _columns_for(
    inventory: Inventory, table: Table, columns: Mapping[str, str | None] | None
) -> tuple[Positions, dict[Hashable, str]]:
    """The table's horizontal positions, and the column that consumes each other dimension."""
    chosen, layout = checked_columns(columns), inventory.grid.layout
    others = {str(dim): dim for dim in inventory.given.dims if dim not in inventory.horizontal_dims}
    where, along = find_positions(table, layout, horizontal_columns(chosen, layout, others)), {}
    for name, dim in others.items():
        if name not in chosen:
            column = table.find(name)
        else:
            column = None if chosen[name] is None else table.require(str(chosen[name]))
        if column is not None:
            along[dim] = column
    return where, along


def target_points(
    inventory: Inventory, table: Table, columns: Mapping[str, str | None] | None, reach: int
) -> tuple[Inventory, TargetPoints]:
    """The rows of a table as a target, and the inventory as it faces them."""
    given = inventory.given
    if POINT in given.dims:
        raise InputError(f"The source has a dimension {POINT!r}, as the result must. Rename it.")
    where, along = _columns_for(inventory, table, columns)
    if is_lazy(given):  # The caller may change the table before the result is computed.
        where = replace(where, x=where.x.copy(), y=where.y.copy())
    inventory = inventory.facing(where.frame)
    grid = inventory.grid
    aligned = same_frame(grid.frame, where.frame)
    coords = _horizontal_coords(where, grid.layout if aligned else None)
    positions = {}
    for dim, column in along.items():
        positions[dim] = _indices(table, column, given[dim])
        coords[dim] = _coordinate(table, column, given[dim])
    target = TargetPoints(
        coords=coords,
        same_axes=aligned and grid.has_frame_axes,
        reach=reach,
        where=where,
        positions=positions,
        own_mapping=grid.layout.mapping if aligned else None,
    )
    ty, tx = target.rows_and_columns(grid)
    if len(ty) and not (
        grid.covers(ty[:64], tx[:64], reach).any() or grid.covers(ty, tx, reach).any()
    ):
        _warn(f"No point is on the grid. Check the columns {' and '.join(where.columns)}.")
    return inventory, target


def with_other_columns(
    result: xr.Dataset,
    inventory: Inventory,
    table: Table,
    columns: Mapping[str, str | None] | None,
) -> xr.Dataset:
    """The result of sampling, with the columns that placed no point as coordinates."""
    where, along = _columns_for(inventory, table, columns)
    coords: dict[str, xr.Variable] = {}
    for column in table.names:
        if column not in (*where.columns, *along.values()) and not table.columns[column].derived:
            name = re.sub(r"[/\x00-\x1f]", "_", column)  # No file format takes these in a name.
            while name in (*result.variables, *result.dims, *coords) or not re.match(r"\w", name):
                name = f"{POINT}_{name}"
            coords[name] = xr.Variable(
                POINT, table.values(column), fitted_attrs(table.columns[column].attrs)
            )
    return result.assign_coords(coords)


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
