"""Values, derivatives and standard errors of a block of a masked field.

Targets are fractional node indices; NaN is no target. Derivatives are per node, or per unit of an
axis's positions. A result depends only on the nodes in its target's support.
"""

from dataclasses import replace

import numpy as np

from plfe.arrays import Floats
from plfe.gridded.block import Block, Request, prepared_batches
from plfe.gridded.flat_output import flat_output, is_direct
from plfe.gridded.patch_plans import PatchPlan, graph_of, plan_patches
from plfe.gridded.scattered import evaluate_scattered
from plfe.gridded.sorted_points import SortedPoints
from plfe.gridded.tensor import evaluate_tensor
from plfe.patches.graph import PatchGraph
from plfe.reference.catalogue import Catalogue

__all__ = [
    "Block",
    "Request",
    "evaluate_grid",
    "evaluate_points",
    "grid_patches",
    "point_patches",
    "solve_patches",
    "working_bytes",
]


def working_bytes(source_nodes: int, targets: int, slices: int) -> int:
    """The peak scratch memory of a call, for a block with coast everywhere.

    `targets` counts scattered or extended ones; a tensor product needs next to nothing for each.
    """
    values = source_nodes * slices
    windows = min(56 * values, 40_000_000)  # Those at the coast are completed in batches.
    return 18_000_000 + 24 * values + windows + 48 * targets


def grid_patches(block: Block, ty: Floats, tx: Floats, request: Request) -> PatchGraph:
    """The patches that `evaluate_grid` solves, in index space."""
    return graph_of(plan_patches(block, *_as_floats(ty, tx), request.extend, tensor=True))


def point_patches(block: Block, ty: Floats, tx: Floats, request: Request) -> PatchGraph:
    """The patches that `evaluate_points` solves, in index space."""
    return graph_of(plan_patches(block, *_as_floats(ty, tx), request.extend, tensor=False))


def evaluate_grid(
    block: Block,
    ty: Floats,
    tx: Floats,
    catalogue: Catalogue,
    request: Request,
    out: Floats | None = None,
) -> Floats:
    """The result on the product of `ty` and `tx`: (quantity, slice, len(ty), len(tx))."""
    ty, tx = _as_floats(ty, tx)
    out = _result(block, request, (len(ty), len(tx)), out)
    out[:, :, ~block.y.reaches(ty)] = np.nan
    out[..., ~block.x.reaches(tx)] = np.nan
    for plan in plan_patches(block, ty, tx, request.extend, tensor=True):
        solve_patches(plan, catalogue, request, out)
    return out


def evaluate_points(
    block: Block,
    ty: Floats,
    tx: Floats,
    catalogue: Catalogue,
    request: Request,
    out: Floats | None = None,
) -> Floats:
    """The result at the points (`ty`, `tx`): (quantity, slice, point)."""
    ty, tx = _as_floats(ty, tx)
    if ty.shape != tx.shape:
        raise ValueError(f"There are {len(ty)} targets along y, and {len(tx)} along x.")
    out = _result(block, request, ty.shape, out)
    out[...] = np.nan
    for plan in plan_patches(block, ty, tx, request.extend, tensor=False):
        solve_patches(plan, catalogue, request, out)
    return out


def solve_patches(plan: PatchPlan, catalogue: Catalogue, request: Request, out: Floats) -> None:
    """Solve a plan's patches, and no others, and put its targets' results in their places."""
    if plan.drift is not None:
        for values, extended in zip(out, _extended(plan, catalogue, request), strict=True):
            values[plan.layer][plan.places] = extended
    elif not isinstance(plan.targets, SortedPoints):
        _fill_tensor(plan, catalogue, request, out)
    elif is_direct(out):
        _fill_points(plan, catalogue, request, out)
    else:
        out[...] = _fill_points(plan, catalogue, request, np.full(out.shape, np.nan))


def _as_floats(ty: Floats, tx: Floats) -> tuple[Floats, Floats]:
    ty, tx = (np.require(t, np.float64, ["C", "W", "A"]) for t in (ty, tx))
    return ty, tx


def _result(block: Block, request: Request, shape: tuple[int, ...], out: Floats | None) -> Floats:
    shape = (len(request.quantities), len(block.values), *shape)
    if out is not None and out.shape != shape:
        raise ValueError(f"out has the shape {out.shape}, and the result {shape}.")
    return np.empty(shape) if out is None else out


def _scale_slopes(out: Floats, request: Request, y: Floats | float, x: Floats | float) -> None:
    for values, name in zip(out, request.quantities, strict=True):
        slope = {"d_dy": y, "d_dx": x}.get(name)
        if isinstance(slope, np.ndarray):
            values *= slope


def _fill_tensor(plan: PatchPlan, catalogue: Catalogue, request: Request, out: Floats) -> None:
    rows, columns = plan.places
    if not (is_direct(out) and (np.diff(columns) == 1).all()):
        dtype = np.float32 if out.dtype == np.float32 else np.float64
        packed = np.empty((*out.shape[:2], len(rows), len(columns)), dtype)
        in_order = replace(plan, places=(np.arange(len(rows)), np.arange(len(columns))))
        _fill_tensor(in_order, catalogue, request, packed)
        out[:, :, rows[:, None], columns] = packed
        return
    assert not isinstance(plan.targets, SortedPoints)
    flat, targets, slopes = flat_output(out), [], []
    for axis, (places, slope) in enumerate(zip(plan.places, plan.per_length, strict=True)):
        targets.append(plan.targets[axis]._replace(offset=places * flat.strides[2 + axis]))
        if isinstance(slope, np.ndarray):
            slope, placed = np.ones((out.shape[2 + axis], 1)), slope
            slope[places, 0] = placed
            slope = slope.T if axis else slope
        slopes.append(slope)
    batches = prepared_batches(plan.block, plan.strips, plan.patches, catalogue, request)
    evaluate_tensor(batches, targets[0], targets[1], request.codes, flat)
    _scale_slopes(out, request, *slopes)


def _fill_points(plan: PatchPlan, catalogue: Catalogue, request: Request, out: Floats) -> Floats:
    assert isinstance(plan.targets, SortedPoints)
    batches = prepared_batches(plan.block, plan.strips, plan.patches, catalogue, request)
    evaluate_scattered(batches, plan.targets, request.codes, flat_output(out))
    _scale_slopes(out, request, *plan.per_length)
    return out


def _extended(plan: PatchPlan, catalogue: Catalogue, request: Request) -> Floats:
    def solved(plan: PatchPlan, request: Request) -> Floats:
        blank = np.full((len(request.quantities), 1, len(plan.places[0])), np.nan)
        return _fill_points(plan, catalogue, request, blank)[:, 0]

    result = solved(plan, request)
    if "error" in request.quantities:
        # The field goes on changing past the coast, at about the rate that it had there.
        block, points = plan.block, plan.targets
        assert isinstance(points, SortedPoints)
        even = replace(
            block, y=replace(block.y, positions=None), x=replace(block.x, positions=None)
        )
        unmoved = points._replace(straight=points.given)
        in_nodes = replace(plan, block=even, targets=unmoved, per_length=(1.0, 1.0))
        slope = np.hypot(*solved(in_nodes, Request(("d_dy", "d_dx"))))
        error = result[request.quantities.index("error")]
        error[...] = np.hypot(error, slope * plan.drift)
    return result
