"""The ways to name a target grid: a refinement, a resolution, and another object."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, check_convertible, same_frame
from plfe_pipeline.cf.layout import Labelled, Layout, variables_of, with_placed_values
from plfe_pipeline.cf.meshes.description import LOCATIONS, Location
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.names import axis_role, is_true_degrees
from plfe_pipeline.cf.positions.search import find_layout
from plfe_pipeline.engine.graph.tabulation import is_lazy
from plfe_pipeline.options import whole_number
from plfe_pipeline.sources.grids.ordering import angles_of, checked_values, unwrapped
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.inventory import Inventory
from plfe_pipeline.sources.limits import check_curvilinear, check_target
from plfe_pipeline.sources.nodes import ListedNodes, NodePositions, NodesInDegrees, coordinate_array
from plfe_pipeline.targets.even_grids import EvenGrid
from plfe_pipeline.targets.examples import open_example
from plfe_pipeline.targets.meshes import example_mesh
from plfe_pipeline.targets.refined_corners import corner_coords
from plfe_pipeline.targets.target_grid import TargetGrid


@dataclass(frozen=True, eq=False)
class GridChoice:
    """The checked options that name a target grid."""

    refine: int | None = None
    like: Labelled | None = None
    even: EvenGrid | None = None
    location: Location | None = None  # on a mesh that is `like`

    @classmethod
    def of(
        cls,
        refine: Any,
        like: Any,
        resolution: Any,
        crs: Any = None,
        bounds: Any = None,
        *,
        required: bool,
        location: Any = None,
    ) -> "GridChoice":
        if resolution is None and not (crs is None and bounds is None):
            raise InputError(
                f"{'bounds' if crs is None else 'crs'} goes with resolution, which gives the "
                "grid's step."
            )
        count = sum(option is not None for option in (refine, like, resolution))
        if count > 1 or (required and not count):
            how_many = "exactly" if required else "only"
            raise InputError(f"Give {how_many} one of refine, like and resolution.")
        if location is not None and (like is None or location not in LOCATIONS):
            raise InputError(
                f'location goes with a mesh as like, and is "node", "face" or "edge", not '
                f"{location!r}."
            )
        return cls(
            None if refine is None else whole_number("refine", refine, 1),
            open_example(like),
            None if resolution is None else EvenGrid.of(resolution, crs, bounds),
            location,
        )

    def __bool__(self) -> bool:
        return not (self.refine is None and self.like is None and self.even is None)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"refine": self.refine, **(self.even.parameters if self.even else {})}


def target_grid(
    inventory: Inventory,
    choice: GridChoice,
    *,
    reach: int = 0,
    chunked: bool = False,
    cells: bool = False,
) -> tuple[Inventory, TargetGrid]:
    """The grid that `choice` names, or the source's own, and the inventory as it faces that.

    `cells` says that the result is for the target's cells, and not its nodes.
    """
    lazy = chunked or is_lazy(inventory.given)
    if choice.like is not None:
        inventory, target = _by_example(inventory, choice.like, choice.location, cells)
    elif choice.even is not None:
        inventory = inventory.facing(choice.even.frame and GEOGRAPHIC)
        target = _by_resolution(inventory, choice.even, lazy, cells)
    elif choice.refine is not None:
        target = _by_refinement(inventory, choice.refine, lazy)
    else:
        return inventory, _own_nodes(inventory)
    check_names(inventory, target)
    return inventory, replace(target, reach=reach)


def check_names(inventory: Inventory, target: TargetGrid) -> None:
    kept = {*inventory.free_coords(), *inventory.given.dims} - inventory.horizontal_dims
    if clash := kept & {*target.dims, *target.coords}:
        raise InputError(
            f"The target's axis {clash.pop()!r} has the name of another dimension or coordinate "
            "of the source. Rename one of them."
        )


def example_grid(
    like: Labelled,
    source: Frame,
    names: tuple[Any, Any] = (None, None),
    *,
    ordered: bool = True,
    location: Location | None = None,
    cells: bool = False,
) -> TargetGrid:
    """Exactly the horizontal coordinates of `like`, by positions that relate to `source`."""
    try:
        shared = [name if name in getattr(like, "coords", ()) else None for name in names]
        if mesh := example_mesh(like, shared, location, cells):
            return mesh
        layout = (own := find_layout(like, *shared)).facing(source)
    except InputError as fault:
        raise InputError(f"like: {fault}") from None
    check_target(*layout.shape)
    if layout.curvilinear:
        check_curvilinear(math.prod(layout.shape))
    if doubt := own.doubt:
        warnings.warn(f"like: {doubt}", PlfeWarning, stacklevel=5)
    placed = with_placed_values(layout) if layout.curvilinear else layout
    angles = angles_of(layout.frame)
    x, y = checked_values(placed.x, angles[0]), checked_values(placed.y, angles[1])
    coords: dict[Hashable, xr.Variable] = {
        name: variable
        for name, variable in variables_of(like).items()
        if name in (layout.x.name, layout.y.name, *layout.dims)
        or (_is_degrees_over(layout, name, variable) and name in like.coords)
    }
    if layout.curvilinear:
        coords |= _axes(layout)
    elif ordered:
        unwrapped(layout.x, x, angles[0])
        unwrapped(layout.y, y, angles[1])
    return TargetGrid(layout=layout, nodes=ListedNodes(x, y), coords=coords)


def axes_grid(layout: Layout) -> TargetGrid:
    """The grid of a layout's two axes."""
    nodes = ListedNodes(layout.x.values, layout.y.values)
    return TargetGrid(layout=layout, nodes=nodes, coords=_axes(layout))


def _by_example(
    inventory: Inventory, like: Labelled, location: Location | None, cells: bool
) -> tuple[Inventory, TargetGrid]:
    frame, names = inventory.grid.frame, inventory.named
    target = example_grid(like, frame, names, location=location, cells=cells)
    inventory = inventory.facing(target.frame)
    grid, layout = inventory.grid, target.layout
    if not same_frame(grid.frame, target.frame):
        check_convertible(grid.frame, target.frame)
        return inventory, target
    same_axes = grid.has_frame_axes and not layout.has_own_axes
    if layout.has_own_axes and layout.shape == grid.layout.shape:
        theirs = target.nodes(slice(None), slice(None))
        same_axes = all(
            map(partial(np.array_equal, equal_nan=True), theirs, grid.node_coordinates())
        )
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
    coords = _axes(layout) | _true_degrees(inventory, layout, nodes, lazy)
    located = {grid: TensorIndices(ty, tx)}
    coords |= corner_coords(grid, layout, located[grid], factor, lazy)
    return TargetGrid(layout=layout, nodes=nodes, coords=coords, same_axes=True, located=located)


def _by_resolution(inventory: Inventory, even: EvenGrid, lazy: bool, cells: bool) -> TargetGrid:
    grid = inventory.grid
    # A nest that moves has a grid for each step.
    others = [step.grid for step in inventory.steps]
    target = axes_grid(even.layout_for(grid, others, cells=cells))
    return replace(
        target,
        coords=target.coords | _true_degrees(inventory, target.layout, target.nodes, lazy),
        same_axes=grid.has_frame_axes and same_frame(grid.frame, target.frame),
        steps=even.steps_for(grid),
    )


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
    inventory: Inventory, layout: Layout, nodes: NodePositions, lazy: bool
) -> dict[Hashable, xr.Variable]:
    """The source's 2-D longitude and latitude made anew, from its CRS or else from themselves."""
    own, frame = inventory.grid.layout, layout.frame
    given = variables_of(inventory.given).items()
    degrees = {name: v for name, v in given if _is_degrees_over(layout, name, v)}
    if frame.kind == "geographic" or not degrees:
        return {}
    if own.degrees and not own.curvilinear and frame == own.frame:
        nodes, frame = NodesInDegrees(own, nodes), GEOGRAPHIC
    elif not (frame.placed and find_spec("pyproj")):
        return {}
    try:
        check_convertible(frame, GEOGRAPHIC)
    except InputError:
        return {}
    rebuilt = {}
    for name, variable in degrees.items():
        which = int(axis_role(name, variable.attrs) == "y")
        values = coordinate_array(nodes, layout.shape, frame, GEOGRAPHIC, which, lazy)
        rebuilt[name] = xr.Variable(layout.dims, values, fitted_attrs(variable.attrs))
    return rebuilt
