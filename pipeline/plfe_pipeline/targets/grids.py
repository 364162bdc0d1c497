"""The ways to name a target grid: a refinement, a resolution, and another object."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, check_convertible, crs_of, same_frame
from plfe_pipeline.cf.layout import Labelled, Layout, find_layout, variables_of
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.names import axis_role, identified, is_true_degrees
from plfe_pipeline.engine.graph.tabulation import is_lazy
from plfe_pipeline.options import checked_steps, whole_number
from plfe_pipeline.sources.grids.ordering import angles_of, checked_values, unwrapped
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.inventory import Inventory
from plfe_pipeline.sources.limits import check_curvilinear, check_target
from plfe_pipeline.sources.nodes import ListedNodes, NodePositions, coordinate_array
from plfe_pipeline.targets.target_grid import TargetGrid


@dataclass(frozen=True, eq=False)
class GridChoice:
    """The checked options that name a target grid."""

    refine: int | None = None
    like: Labelled | None = None
    steps: tuple[float, float] | None = None

    @classmethod
    def of(cls, refine: Any, like: Any, resolution: Any, *, required: bool) -> "GridChoice":
        choice = cls(
            None if refine is None else whole_number("refine", refine, 1),
            like,
            None if resolution is None else checked_steps(resolution),
        )
        count = sum(option is not None for option in (refine, like, resolution))
        if count > 1 or (required and not count):
            how_many = "exactly" if required else "only"
            raise InputError(f"Give {how_many} one of refine, like and resolution.")
        return choice

    def __bool__(self) -> bool:
        return not (self.refine is None and self.like is None and self.steps is None)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"refine": self.refine, "resolution": self.steps}


def target_grid(
    inventory: Inventory, choice: GridChoice, *, reach: int = 0, chunked: bool = False
) -> tuple[Inventory, TargetGrid]:
    """The grid that `choice` names, or the source's own, and the inventory as it faces that."""
    lazy = chunked or is_lazy(inventory.given)
    if choice.like is not None:
        inventory, target = _by_example(inventory, choice.like)
    elif choice.steps is not None:
        target = _by_resolution(inventory, choice.steps, lazy)
    elif choice.refine is not None:
        target = _by_refinement(inventory, choice.refine, lazy)
    else:
        return inventory, _own_nodes(inventory)
    kept = {*inventory.free_coords(), *inventory.given.dims} - inventory.horizontal_dims
    if clash := kept & {*target.dims, *target.coords}:
        raise InputError(
            f"The target's axis {clash.pop()!r} has the name of another dimension or coordinate "
            "of the source. Rename one of them."
        )
    return inventory, replace(target, reach=reach)


def example_grid(
    like: Labelled, source: Frame, names: tuple[Any, Any] = (None, None)
) -> TargetGrid:
    """Exactly the horizontal coordinates of `like`, by positions that relate to `source`."""
    try:
        shared = (name if name in getattr(like, "coords", ()) else None for name in names)
        layout = find_layout(like, *shared).facing(source)
    except InputError as fault:
        raise InputError(f"like: {fault}") from None
    check_target(*layout.shape)
    if layout.curvilinear:
        check_curvilinear(math.prod(layout.shape))
    angles = angles_of(layout.frame)
    x, y = checked_values(layout.x, angles[0]), checked_values(layout.y, angles[1])
    coords: dict[Hashable, xr.Variable] = {
        name: variable
        for name, variable in variables_of(like).items()
        if name in (layout.x.name, layout.y.name, *layout.dims)
        or (_is_degrees_over(layout, name, variable) and name in like.coords)
    }
    if layout.curvilinear:
        coords |= _axes(layout)
    else:
        unwrapped(layout.x, x, angles[0])
        unwrapped(layout.y, y, angles[1])
    return TargetGrid(layout=layout, nodes=ListedNodes(x, y), coords=coords)


def axes_grid(x: Floats, y: Floats, frame: Frame) -> TargetGrid:
    """The grid of two axes called x and y, with the CF description of their frame."""
    attrs = [identified({"axis": axis}, frame.kind, which) for which, axis in enumerate("XY")]
    if frame.kind == "projected":
        metres = crs_of(frame).axis_info[0].unit_conversion_factor
        for axis, own in zip("xy", attrs, strict=True):
            own["standard_name"] = f"projection_{axis}_coordinate"
            own["units"] = "m" if metres == 1 else f"{metres} m"
    mapping = None
    if frame.definition:
        mapping = xr.DataArray(0, name="spatial_ref", attrs=crs_of(frame).to_cf())
    axes = [
        xr.DataArray(v, dims=n, name=n, attrs=a)
        for v, n, a in zip((x, y), "xy", attrs, strict=True)
    ]
    layout = Layout(axes[0], axes[1], ("y", "x"), frame, mapping)
    return TargetGrid(layout=layout, nodes=ListedNodes(x, y), coords=_axes(layout))


def _by_example(inventory: Inventory, like: Labelled) -> tuple[Inventory, TargetGrid]:
    target = example_grid(like, inventory.grid.frame, inventory.named)
    inventory = inventory.facing(target.frame)
    grid, layout = inventory.grid, target.layout
    if not same_frame(grid.frame, target.frame):
        check_convertible(grid.frame, target.frame)
        return inventory, target
    same_axes = grid.along_frame and not layout.curvilinear
    if layout.curvilinear and layout.shape == grid.layout.shape:
        theirs = target.nodes(slice(None), slice(None))
        same_axes = all(map(np.array_equal, theirs, grid.node_coordinates()))
    # What the example leaves unsaid, such as its CRS, is the source's.
    mapping = grid.layout.own_mapping if layout.mapping is None else layout.mapping
    layout = replace(layout, frame=grid.frame, mapping=mapping)
    return inventory, replace(target, layout=layout, same_axes=same_axes)


def _by_refinement(inventory: Inventory, factor: int, lazy: bool) -> TargetGrid:
    """The source's own grid, with each cell cut into `factor` parts each way."""
    grid = inventory.grid
    check_target(grid.shape[0] * factor, grid.shape[1] * factor)
    ty, tx = grid.refined(factor)
    layout, nodes = grid.grid_at(ty, tx, lazy)
    coords = _axes(layout) | _true_degrees(inventory.given, layout, nodes, lazy)
    located = {grid: TensorIndices(ty, tx)}
    return TargetGrid(layout=layout, nodes=nodes, coords=coords, same_axes=True, located=located)


def _by_resolution(inventory: Inventory, steps: tuple[float, float], lazy: bool) -> TargetGrid:
    layout = inventory.grid.stepped(*steps)
    nodes = ListedNodes(layout.x.values, layout.y.values)
    coords = _axes(layout) | _true_degrees(inventory.given, layout, nodes, lazy)
    same_axes = inventory.grid.along_frame
    return TargetGrid(layout=layout, nodes=nodes, coords=coords, same_axes=same_axes, steps=steps)


def _own_nodes(inventory: Inventory) -> TargetGrid:
    given, grid, layout = inventory.given, inventory.grid, inventory.grid.layout
    over = {k: c for k, c in given.coords.variables.items() if set(c.dims) & set(grid.dims)}
    coords = {
        k: c for k, c in over.items() if set(c.dims) & inventory.horizontal_dims <= {*grid.dims}
    }
    for bounds in (layout.x_bounds, layout.y_bounds):
        coords.pop(None if bounds is None else bounds.name, None)
    for axis in (layout.x, layout.y):
        if isinstance(given, xr.Dataset) and axis.name in given.data_vars:
            coords[axis.name] = axis.variable
    nodes, located = grid.stored_nodes, {grid: grid.node_indices()}
    return TargetGrid(layout=layout, nodes=nodes, coords=coords, same_axes=True, located=located)


def _axes(layout: Layout) -> dict[Hashable, xr.Variable]:
    return {axis.name: axis.variable for axis in (layout.y, layout.x)}


def _is_degrees_over(layout: Layout, name: Hashable, variable: xr.Variable) -> bool:
    return set(variable.dims) == set(layout.dims) and is_true_degrees(name, variable.attrs)


def _true_degrees(
    given: Labelled, layout: Layout, nodes: NodePositions, lazy: bool
) -> dict[Hashable, xr.Variable]:
    """The source's 2-D longitude and latitude made anew, where its CRS can give them."""
    if layout.frame.kind == "geographic" or not layout.frame.placed or not find_spec("pyproj"):
        return {}
    rebuilt = {}
    for name, variable in variables_of(given).items():
        if _is_degrees_over(layout, name, variable):
            try:
                check_convertible(layout.frame, GEOGRAPHIC)
            except InputError:
                return {}
            which = int(axis_role(name, variable.attrs) == "y")
            values = coordinate_array(nodes, layout.shape, layout.frame, GEOGRAPHIC, which, lazy)
            rebuilt[name] = xr.Variable(layout.dims, values, fitted_attrs(variable.attrs))
    return rebuilt
