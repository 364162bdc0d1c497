"""The three ways to name a target grid: a refinement, a resolution, and another object."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, check_convertible, same_frame, transform
from plfe_pipeline.cf.layout import Labelled, Layout, variables_of
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.names import axis_role, identified, is_true_degrees
from plfe_pipeline.engine.graph.tabulation import tabulated
from plfe_pipeline.sources.grids.ordering import Angle, checked_values, unwrapped
from plfe_pipeline.sources.grids.rectilinear import RectilinearGrid
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.limits import MAX_CURVILINEAR_NODES, check_curvilinear, check_target
from plfe_pipeline.sources.nodes import IndexedNodes, ListedNodes, NodePositions
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid, targets_on


def by_refinement(source: Labelled, grid: Source, factor: int, *, lazy: bool) -> TargetGrid:
    """The source's own grid, with each cell cut into `factor` parts each way."""
    check_target(grid.shape[0] * factor, grid.shape[1] * factor)
    ty, tx = grid.refined(factor)
    nodes: NodePositions = IndexedNodes(grid, ty, tx)
    if isinstance(grid, RectilinearGrid):
        nodes = ListedNodes(grid.x.label(tx), grid.y.label(ty))
    old, shape = grid.layout, (len(ty), len(tx))
    if old.curvilinear:
        x, y = (_spread(nodes, old, old.frame, shape, which, lazy) for which in (0, 1))
        layout = _layout(old, old.dims, x, y, (old.x.name, old.y.name))
    else:
        assert isinstance(nodes, ListedNodes)
        layout = _layout(old, old.dims, nodes.x, nodes.y, (old.x.name, old.y.name))
    coords = _axes(layout) | _true_degrees(source, layout, nodes, lazy)
    return TargetGrid(layout, nodes, TensorIndices(ty, tx), coords, same_axes=True)


def by_resolution(
    source: Labelled, grid: Source, steps: tuple[float, float], *, reach: int, lazy: bool
) -> TargetGrid:
    """Even steps (dx, dy): along the source's axes, or at their multiples over a curved grid."""
    old, (dx, dy) = grid.layout, steps
    if old.curvilinear:
        x, y = _multiples_over(grid, dx, dy)
        names = ("lon", "lat") if old.frame.kind == "geographic" else (old.x.name, old.y.name)
        layout = _layout(old, (names[1], names[0]), x, y, names)
    else:
        assert isinstance(grid, RectilinearGrid)
        check_target(grid.y.count_at(dy), grid.x.count_at(dx))
        x, y = grid.x.stepped(dx), grid.y.stepped(dy)
        layout = _layout(old, old.dims, x, y, (old.x.name, old.y.name))
    nodes = ListedNodes(x, y)
    coords = _axes(layout) | _true_degrees(source, layout, nodes, lazy)
    return TargetGrid(
        layout, nodes, targets_on(grid, layout, nodes, reach), coords, grid.separable, steps
    )


def by_example(like: Labelled, layout: Layout, grid: Source, *, reach: int) -> TargetGrid:
    """Exactly the horizontal coordinates of `like`, which `layout` describes."""
    check_target(*layout.shape)
    if layout.curvilinear:
        check_curvilinear(math.prod(layout.shape))
    shared = same_frame(grid.frame, layout.frame)
    if shared:  # What the example leaves unsaid, such as its CRS, is the source's.
        mapping = _fresh_mapping(grid.layout) if layout.mapping is None else layout.mapping
        layout = replace(layout, frame=grid.frame, mapping=mapping)
    else:
        check_convertible(grid.frame, layout.frame)
    angles: tuple[Angle, Angle] = (
        ("longitude", "latitude") if layout.frame.spherical else (None, None)
    )
    x, y = checked_values(layout.x, angles[0]), checked_values(layout.y, angles[1])
    if not layout.curvilinear:
        unwrapped(layout.x, x, angles[0])
        unwrapped(layout.y, y, angles[1])
    nodes = ListedNodes(x, y)
    coords: dict[Hashable, xr.Variable] = {
        name: variable
        for name, variable in variables_of(like).items()
        if name in (layout.x.name, layout.y.name, *layout.dims)
        or (_is_degrees_over(layout, name, variable) and name in like.coords)
    }
    if layout.curvilinear:
        coords |= _axes(layout)
    same_axes = shared and grid.separable and not layout.curvilinear
    if shared and layout.curvilinear and layout.shape == grid.layout.shape:
        same_axes = all(map(np.array_equal, (x, y), grid.node_coordinates()))
    return TargetGrid(layout, nodes, targets_on(grid, layout, nodes, reach), coords, same_axes)


def _layout(
    old: Layout, dims: tuple[Hashable, Hashable], x: Any, y: Any, names: tuple[Hashable, Hashable]
) -> Layout:
    """New coordinates in the source's frame, with its attributes and those that CF asks for."""
    axes = []
    for which, (values, before) in enumerate(((x, old.x), (y, old.y))):
        attrs = identified(fitted_attrs(before.attrs), old.frame.kind, which)
        if values.ndim == 1:
            attrs.setdefault("axis", "XY"[which])
        over = dims if values.ndim == 2 else [dims[1 - which]]
        axes.append(xr.DataArray(values, dims=over, name=names[which], attrs=attrs))
    return Layout(axes[0], axes[1], dims, old.frame, _fresh_mapping(old))


def _fresh_mapping(layout: Layout) -> xr.DataArray | None:
    if layout.mapping is None or not layout.frame.definition:  # It was not for these coordinates.
        return None
    mapping = layout.mapping.copy(deep=False)
    mapping.attrs = {key: value for key, value in mapping.attrs.items() if key != "GeoTransform"}
    return mapping


def _axes(layout: Layout) -> dict[Hashable, xr.Variable]:
    return {axis.name: axis.variable for axis in (layout.y, layout.x)}


def _is_degrees_over(layout: Layout, name: Hashable, variable: xr.Variable) -> bool:
    return set(variable.dims) == set(layout.dims) and is_true_degrees(name, variable.attrs)


def _true_degrees(
    source: Labelled, layout: Layout, nodes: NodePositions, lazy: bool
) -> dict[Hashable, xr.Variable]:
    """The source's 2-D longitude and latitude made anew, where its CRS can give them."""
    if layout.frame.kind == "geographic" or not layout.frame.placed or not find_spec("pyproj"):
        return {}
    rebuilt = {}
    for name, variable in variables_of(source).items():
        if _is_degrees_over(layout, name, variable):
            try:
                check_convertible(layout.frame, GEOGRAPHIC)
            except InputError:
                return {}
            which = int(axis_role(name, variable.attrs) == "y")
            values = _spread(nodes, layout, GEOGRAPHIC, layout.shape, which, lazy)
            rebuilt[name] = xr.Variable(layout.dims, values, fitted_attrs(variable.attrs))
    return rebuilt


def _spread(
    nodes: NodePositions,
    layout: Layout,
    frame: Frame,
    shape: tuple[int, int],
    which: int,
    lazy: bool,
) -> Any:
    """The x (0) or the y (1) of every node, in `frame`."""
    part = partial(_coordinate, nodes, layout.frame, frame, which)
    identity = nodes, layout.frame, frame, which
    chunks = "auto" if lazy or math.prod(shape) > MAX_CURVILINEAR_NODES else None
    return tabulated("coordinate", part, shape, float, identity=identity, chunks=chunks)


def _coordinate(
    nodes: NodePositions, own: Frame, wanted: Frame, which: int, rows: slice, columns: slice
) -> Floats:
    return np.ascontiguousarray(transform(*nodes(rows, columns), own, wanted)[which])


def _multiples_over(grid: Source, dx: float, dy: float) -> tuple[Floats, Floats]:
    """The multiples of each step within the range of a curvilinear grid's nodes."""
    x, y = grid.node_coordinates()
    west, east, south, north = x.min(), x.max(), y.min(), y.max()
    if grid.frame.spherical:
        poles = grid.covers(*grid.locate(np.zeros(2), np.array([-90.0, 90.0])))
        south, north = -90 if poles[0] else south, 90 if poles[1] else north
        if poles.any() or grid.axes[1].periodic:
            west = 0 if west >= 0 and east > 180 else -180
            east = west + 360 - 1e-5 * dx
        else:
            around = np.unique(x)
            gaps = np.diff(around, append=around[0] + 360)
            if (widest := int(gaps.argmax())) < len(around) - 1:  # The region spans the seam.
                west, east = around[widest + 1], around[widest] + 360
                west, east = (west - 360, east - 360) if east > 360 else (west, east)
    check_target((north - south) / dy, (east - west) / dx)
    x, y = (
        step * np.arange(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
        for low, high, step in ((west, east, dx), (south, north, dy))
    )
    if not (len(x) and len(y)):
        raise InputError(
            f"No multiple of the resolution ({dx:g}, {dy:g}) is on the grid. Lower it."
        )
    return x, np.clip(y, -90, 90) if grid.frame.spherical else y
