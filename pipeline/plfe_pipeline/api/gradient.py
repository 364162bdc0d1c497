"""`plfe.gradient`: the horizontal derivatives of fields."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.gridded.evaluate import Block, Request
from plfe.reference.spectra import Matern
from plfe_pipeline import options
from plfe_pipeline.cf.frames import transform
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.cf.metadata import Attrs, is_flags
from plfe_pipeline.cf.quantities import difference_attrs, times_lengths
from plfe_pipeline.cf.vectors import find_pairs
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tabulation import chunks_over, tabulated
from plfe_pipeline.engine.graph.tiles import Shared
from plfe_pipeline.operators.blanking import blanked
from plfe_pipeline.operators.labelling import (
    finished,
    labelled_dataset,
    labelled_variable,
    result_dims,
)
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.regridding import Regridding, Results
from plfe_pipeline.operators.tiles.evaluation import evaluate
from plfe_pipeline.operators.tiles.planning import shared_with
from plfe_pipeline.operators.variables import grids_for, named_mask, variables_on
from plfe_pipeline.sources.detection import source_grid
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.grids.rectilinear import RectilinearGrid
from plfe_pipeline.sources.indices import TensorIndices, node_targets
from plfe_pipeline.sources.nodes import stored_nodes
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

_NAMES = ("d_dx", "d_dy")


def gradient(
    source: Labelled,
    *,
    refine: int | None = None,
    like: Labelled | None = None,
    resolution: float | tuple[float, float] | None = None,
    x: Hashable = None,
    y: Hashable = None,
    domain: Any = None,
    mask: Any = None,
    vectors: Sequence[tuple[Hashable, Hashable]] | None = None,
    prior: str | Matern = "auto",
    chunks: Mapping[Hashable, int] | tuple[int, int] | int | str | None = None,
    patches_per_task: int | None = None,
) -> xr.Dataset:
    """The derivatives of a field's patch fits, finite at every wet node.

    On geographic grids, curvilinear ones too, they are per metre eastward and northward. On a
    rotated-pole grid they are per metre along its axes, and elsewhere per unit of the coordinates.

    Args:
        source: A DataArray or Dataset on a rectilinear or curvilinear grid.
        refine: Give the result on a finer grid, as in `regrid`, and not on the source's nodes.
        like: The same, on the grid of this object. The directions stay those of the source.
        resolution: The same, on a grid with this step.
        x: The name of the source's x or longitude, if it is not found.
        y: The name of its y or latitude.
        domain: A `plfe.Domain`. Nodes outside it are ignored, and blank in the result.
        mask: True where the source is wet, for land that is not NaN: an array, or the name of one
            of the source's variables.
        vectors: Pairs of components, such as [("u", "v")], which change sign across a pole. By
            default they are found by CF standard name. Each is differentiated as it stands.
        prior: "auto" chooses a spectrum for each patch. A `plfe.Matern` fixes one, which makes the
            operator linear. "paper" is a least-squares fit in Zhao and Wang's flat band.
        chunks: Makes the result lazy, with this many points in a chunk, as in `regrid`.
        patches_per_task: How many cells of the patch lattice a task takes; by default a chunk's.

    Returns:
        A Dataset with `d_dx` and `d_dy`, or for a Dataset `<name>_d_dx` and `<name>_d_dy` of each
        numeric field. It is lazy if the source is.
    """
    request = Request(_NAMES, options.checked_prior(prior))
    if patches_per_task is not None:
        patches_per_task = options.whole_number("patches_per_task", patches_per_task, 1)
    refine = None if refine is None else options.whole_number("refine", refine, 1)
    steps = None if resolution is None else options.checked_steps(resolution)
    if refine is None and like is None and steps is None:
        grid = source_grid(source, x, y)
        target = _own_nodes(source, grid)
    else:
        grid, target = grids_for(source, refine, like, steps, (x, y), 0, chunks is not None)
    fields, passed = variables_on(source, grid)
    if isinstance(source, xr.Dataset):
        fields = {name: array for name, array in fields.items() if _is_quantity(array)}
    if not fields:
        raise InputError("The source has no field of real numbers, only flags and labels.")
    dims = {d: None for a in fields.values() for d in result_dims(a, grid.layout, target.layout)}
    sizes = options.checked_chunks(chunks, list(dims), target.layout.dims)
    fit, wet = _Slopes(request, grid=grid), named_mask("mask", mask, source)
    job = _Differentiating(grid, target, fit, False, wet, None, domain, sizes, patches_per_task)

    upright = grid.separable and grid.frame.kind == "geographic"
    turning = [pair.names for pair in find_pairs(fields, vectors) if upright or not pair.compass]
    variables: Results = {}
    for name, array in fields.items():
        prefix = f"{name}_" if isinstance(source, xr.Dataset) else ""
        made = job.derivatives(array, vector=any(name in names for names in turning))
        variables |= {f"{prefix}{key}": variable for key, variable in made.items()}
    result = labelled_dataset(passed | variables, source, grid.layout, target)
    return finished(result, "gradient", {"refine": refine, "resolution": steps, **job.parameters})


def _is_quantity(array: xr.DataArray) -> bool:
    return array.dtype.kind in "iuf" and not is_flags(array)


def _own_nodes(source: Labelled, grid: Source) -> TargetGrid:
    layout = grid.layout
    coords = {k: c for k, c in source.coords.variables.items() if set(c.dims) & set(layout.dims)}
    for bounds in (layout.x_bounds, layout.y_bounds):
        coords.pop(None if bounds is None else bounds.name, None)
    for axis in (layout.x, layout.y):
        if (
            axis.name not in coords
            and isinstance(source, xr.Dataset)
            and axis.name in source.data_vars
        ):
            coords[axis.name] = axis.variable
    return TargetGrid(layout, stored_nodes(grid), node_targets(grid), coords, same_axes=True)


@dataclass(frozen=True)
class _Slopes(PointValues):
    """A fit whose derivatives come out per unit of length. Its shared value holds the grid."""

    grid: Source | None = None

    def __reduce__(self) -> Any:
        # Each tile carries its method, and should not carry a copy of the grid.
        return _Slopes, (self.request,)

    @property
    def shared(self) -> Shared:
        return shared_with(super().shared, self.grid)

    def working_bytes(self, nodes: int, targets: int, slices: int) -> int:
        return max(super().working_bytes(nodes, targets, slices), self._scaling(targets, slices))

    def grid_bytes(self, nodes: int, targets: int, slices: int) -> int:
        return max(super().grid_bytes(nodes, targets, slices), self._scaling(targets, slices))

    def _scaling(self, targets: int, slices: int) -> int:
        """The bytes that it takes to turn derivatives per node into slopes."""
        return targets * (16 * slices + (8 if self.grid is None or self.grid.separable else 250))

    def on_grid(self, block: Block, ty: Floats, tx: Floats, shared: Any, out: Floats) -> None:
        super().on_grid(block, ty, tx, shared[0], out)
        out[0], out[1] = shared[1].slopes(out[0], out[1], ty[:, None], tx[None, :])

    def on_points(self, block: Block, ty: Floats, tx: Floats, shared: Any, out: Floats) -> None:
        super().on_points(block, ty, tx, shared[0], out)
        out[0], out[1] = shared[1].slopes(out[0], out[1], ty, tx)


@dataclass(frozen=True, eq=False)
class _Differentiating(Regridding):
    def derivatives(self, array: xr.DataArray, vector: bool) -> Results:
        field = self._field(array, vector)
        d_dx, d_dy = self._evaluated(field, self.fit)
        if isinstance(self.grid, RectilinearGrid) and self.grid.frame.spherical:
            for pole in (-90.0, 90.0):
                d_dx = self._eastward_on_pole(field, self.grid, pole, d_dx, d_dy)
        _, inside = self._wet_targets(array, field, d_dx)
        return {
            name: labelled_variable(
                blanked(data, np.nan, None, inside),
                array,
                field,
                self.target,
                _attrs(field, array.name, axis),
            )
            for axis, (name, data) in enumerate(zip(_NAMES, (d_dx, d_dy), strict=True))
        }

    def _eastward_on_pole(
        self, field: Field, grid: RectilinearGrid, pole: float, d_dx: Any, d_dy: Any
    ) -> Any:
        """A pole has no length to the east, so its slopes along all meridians give that one."""
        row = grid.y.locate([pole])
        found = self._targets_on_pole(grid, pole, chunks_over(d_dx))
        if found is None:
            return d_dx
        on_pole, lon = found
        ring = TensorIndices(row, np.arange(float(grid.shape[1])))
        chunks = None if isinstance(d_dx, np.ndarray) else [*d_dx.chunksize[:-2], -1, -1]
        slopes = evaluate(field, ring, self.fit, chunks=chunks, label="pole")[1]
        plane = partial(_plane_through, np.radians(grid.x.nodes), np.sign(pole))
        if chunks is None:
            vector = plane(slopes)
        else:
            vector = slopes.map_blocks(plane, chunks=(*slopes.chunks[:-1], 2), meta=slopes._meta)
        east = (vector[..., 1:] * np.cos(lon) - vector[..., :1] * np.sin(lon)).astype(d_dx.dtype)
        whole = np.where(on_pole & np.isfinite(d_dy), east, d_dx)
        return determined_by(whole, [d_dx, d_dy], ("eastward on a pole", pole))

    def _targets_on_pole(self, grid: RectilinearGrid, pole: float, chunks: Any) -> Any:
        """Which targets are on the pole and their longitudes in radians, or None if none is."""
        targets, layout = self.target.targets, self.target.layout
        row = float(grid.y.locate([pole])[0])
        if isinstance(targets, TensorIndices):
            on_pole = np.abs(targets.ty[:, None] - row) <= 1e-9
            return (on_pole, np.radians(grid.x.position(targets.tx))) if on_pole.any() else None
        _, y = transform(np.zeros(1), np.array([pole]), grid.frame, layout.frame)
        ys = layout.y.values
        if not (np.abs(ys - y) <= 1e-6 * np.abs(ys).max()).any():
            return None
        part, identity = partial(_meridians, grid, targets, row), (grid, targets.identity, row)
        lon = tabulated("meridian", part, targets.shape, float, identity=identity, chunks=chunks)
        return np.isfinite(lon), lon


def _meridians(
    grid: RectilinearGrid, targets: Any, row: float, rows: slice, columns: slice
) -> Floats:
    ty, tx = targets.locate(rows, columns)
    return np.where(np.abs(ty - row) <= 1e-9, np.radians(grid.x.position(tx)), np.nan)


def _plane_through(lon: Floats, side: float, northward: Floats) -> Floats:
    """The gradient at a pole, towards 0° and 90°E, that best fits the northward slopes there."""
    north = -side * np.stack([np.cos(lon), np.sin(lon)], -1) * np.isfinite(northward)[..., None]
    return (np.linalg.pinv(north) @ np.nan_to_num(northward)[..., None])[..., 0].astype(
        northward.dtype
    )


def _attrs(field: Field, name: Hashable, axis: int) -> Attrs:
    frame, layout = field.grid.frame, field.grid.layout
    way = (("x", "y"), ("eastward", "northward"))[frame.kind == "geographic"][axis]
    title = f"{way} derivative of {field.attrs.get('long_name', name)}"
    length = "m" if frame.spherical else (layout.x, layout.y)[axis].attrs.get("units")
    return times_lengths(difference_attrs(field.attrs, title), [length], -1)
