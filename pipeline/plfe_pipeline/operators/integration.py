"""The operator of `integrate`: the integral of every field over its wet region."""

import itertools
import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import PlfeWarning
from plfe.geometry.quadrature import ORDER
from plfe.gridded.evaluate import Block
from plfe.patches.grid.axis import Axis
from plfe_pipeline.cf.frames import frame_of_crs
from plfe_pipeline.cf.metadata import gridless_attrs
from plfe_pipeline.cf.quantities import times_lengths, with_area_method, with_methods_along
from plfe_pipeline.engine.graph.chunk_plan import Tile
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import Region, regular_chunks
from plfe_pipeline.operators.angles import cosine_and_sine, in_degrees
from plfe_pipeline.operators.labelling import mapping_names
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import Operator, Results
from plfe_pipeline.operators.tiles.blocks import as_block, block_reads
from plfe_pipeline.operators.tiles.planning import shared_with, slice_steps
from plfe_pipeline.sources.cells.gauss_rule import CellRule
from plfe_pipeline.sources.domains import domain_frame
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.footprints import Footprint
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.source import Source

_SIDE = 192  # cells that are evaluated together, which is a whole number of patches
_MOST_SIDES = 10  # along a tile of a large grid
_SLICES = 6


class Integration(Operator):
    """Sums the fits at the Gauss points of each wet cell, clipped to `domain`."""

    name = "integrate"

    def __init__(self, inventory: Inventory, method: PointValues, domain: Any, mean: bool) -> None:
        if domain is not None and getattr(domain, "crs", None):
            inventory = inventory.facing(frame_of_crs(domain.crs))
        super().__init__(inventory)
        self.method, self.domain, self.mean = method, domain, mean
        self._rules: dict[Source, CellRule] = {}
        grid = inventory.grid
        if domain is not None:
            domain_frame(domain, grid.frame)
        if grid.overlaps_itself:
            warnings.warn(
                "The source's scan lines overlap, and ground that two of them cover counts twice. "
                "To count it once, take cell means on a regular grid and integrate those.",
                PlfeWarning,
                stacklevel=3,
            )
        if not CellRule(grid, domain).may_meet(*(slice(0, size) for size in grid.shape)):
            warnings.warn(f"{domain!r} lies off the grid.", PlfeWarning, stacklevel=3)

    @property
    def keeps_meaning(self) -> bool:
        return False

    @property
    def parameters(self) -> dict[str, Any]:
        bounds = None if self.domain is None else self.domain.bounds
        return {"domain": bounds, "mean": self.mean, "prior": self.method.request.prior}

    def variable(self, variable: GridVariable) -> Results:
        if isinstance(self.inventory.given, xr.Dataset) and variable.array.dtype.kind not in "biuf":
            return {}
        field = variable.field()
        rule = self._rules.setdefault(field.grid, CellRule(field.grid, self.domain))
        if self.mean and variable.name in self.inventory.angles:
            parts = [_integral_and_area(part, rule, self.method) for part in cosine_and_sine(field)]
            total = np.where(
                parts[0][1] > 0, in_degrees(parts[0][0], parts[1][0], variable), np.nan
            )
        else:
            total, area = _integral_and_area(field, rule, self.method)
            total = total / np.where(area > 0, area, np.nan) if self.mean else total
        total = total.astype(field.data.dtype)
        return {variable.name: xr.Variable(field.other_dims, total, _attrs(field, self.mean))}

    def dataset(self, results: Results) -> xr.Dataset:
        inventory, given = self.inventory, self.inventory.given
        variables = inventory.passed | results
        used = {dim for variable in variables.values() for dim in variable.dims}
        coords = {k: c for k, c in inventory.free_coords().items() if used >= {*c.dims}}
        for name in mapping_names(inventory):
            coords.pop(name, None)
            variables.pop(name, None)
        attrs = gridless_attrs(given.attrs) if isinstance(given, xr.Dataset) else {}
        attrs.pop("cdm_data_type", None)
        return xr.Dataset(variables, coords, attrs)


def _integral_and_area(field: Field, rule: CellRule, method: PointValues) -> list[Any]:
    others = field.data.shape[:-2]
    steps = slice_steps(others, _SLICES)
    side = _SIDE * min(max(math.isqrt(math.prod(field.grid.shape)) // (8 * _SIDE), 1), _MOST_SIDES)
    tiles = [-(-size // side) for size in field.grid.shape]
    read, nodes = (math.prod(min(size, n) + 48 for size in field.grid.shape) for n in (side, _SIDE))
    slices, points = math.prod(steps), math.prod(min(n, _SIDE) * ORDER for n in field.grid.shape)
    held = 2 * read * slices * field.data.dtype.itemsize + points * (9 * slices + 40)
    parts = tiled_array(
        "integrate",
        _Plan(rule, method, side),
        chunks=regular_chunks((2, *others, *tiles), (2, *steps, 1, 1)),
        dtype=float,
        sources=[field.data],
        shared=shared_with(method.shared, rule),
        identity=(rule.grid, rule.domain, method),
        task_bytes=held + method.working_bytes(nodes, points, slices),
        lazy=field.lazy,
        fill_value=0.0,
    )
    return [part.sum(axis=(-2, -1)) for part in unstack(parts)]


@dataclass(frozen=True, eq=False)
class _Plan:
    """Each element of the last two dimensions is the sum over one tile of cells."""

    rule: CellRule
    method: PointValues
    side: int

    def __call__(self, region: Region) -> list[Tile]:
        grid = self.rule.grid
        rows, columns = (
            slice(part.start * self.side, min(part.stop * self.side, size))
            for part, size in zip(region[-2:], grid.shape, strict=True)
        )
        if not self.rule.may_meet(rows, columns):
            return []
        footprint = grid.footprint(*_support(grid.axes, rows, columns))
        reads = block_reads(footprint, region[1:-2])
        return [Tile(integrate_tile, (self.method, footprint, rows, columns), reads)]


def _support(axes: tuple[Axis, Axis], rows: slice, columns: slice) -> list[tuple[int, int]]:
    pairs = zip(axes, (rows, columns), strict=True)
    return [axis.support(cells.start - 0.5, cells.stop - 0.5) for axis, cells in pairs]


def integrate_tile(
    shared: tuple[Any, CellRule],
    blocks: Sequence[Floats],
    out: Floats,
    method: PointValues,
    footprint: Footprint,
    rows: slice,
    columns: slice,
) -> None:
    catalogue, rule = shared
    block = as_block(footprint, blocks, rule.grid.axes)
    sums = np.zeros((2, len(block.values)))
    for part in itertools.product(_runs(rows), _runs(columns)):
        if rule.may_meet(*part):
            sums += _sums(
                _cropped(block, _support(rule.grid.axes, *part)), *part, rule, method, catalogue
            )
    out[...] = sums.reshape(out.shape)


def _runs(cells: slice) -> list[slice]:
    starts = range(cells.start, cells.stop, _SIDE)
    return [slice(start, min(start + _SIDE, cells.stop)) for start in starts]


def _cropped(block: Block, spans: Sequence[tuple[int, int]]) -> Block:
    (top, bottom), (left, right), (y, x) = *spans, block.origin
    values = block.values[:, top - y : bottom - y, left - x : right - x]
    return replace(block, values=values, origin=(top, left))


def _sums(
    block: Block, rows: slice, columns: slice, rule: CellRule, method: PointValues, catalogue: Any
) -> Floats:
    """Each slice's integral over some cells, and their wet area."""
    wet = np.isfinite(
        _cropped(block, [(rows.start, rows.stop), (columns.start, columns.stop)]).values
    )
    if not wet.any() or not (weights := rule.weights(rows, columns, np.max(wet, axis=0))).any():
        return np.zeros((2, len(wet)))
    ty, tx = rule.points(rows, columns)
    values = np.empty((1, len(wet), len(ty), len(tx)))
    method.on_grid(block, ty, tx, catalogue, values)
    cells = np.einsum("sjaib,jaib->sji", values[0].reshape(len(wet), *weights.shape), weights)
    return np.array([np.where(wet, part, 0).sum((1, 2)) for part in (cells, weights.sum((1, 3)))])


def _attrs(field: Field, mean: bool) -> dict[Hashable, Any]:
    layout = field.grid.layout
    attrs = with_methods_along(field.attrs, dict.fromkeys(layout.dims, "area"))
    attrs = with_area_method(attrs, "mean" if mean else "sum")
    attrs.pop("grid_mapping", None)
    if mean:
        return attrs
    if label := attrs.get("long_name", attrs.pop("standard_name", None)):
        attrs["long_name"] = f"area integral of {label}"
    own = [axis.attrs.get("units") for axis in (layout.x, layout.y)]
    return times_lengths(attrs, ["m", "m"] if layout.frame.spherical else own, 1)
