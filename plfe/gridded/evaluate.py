"""Values, derivatives and standard errors of a block of a masked field.

Targets are fractional node indices; NaN is no target. Derivatives are per node, or per unit of an
axis's positions. A result depends only on the nodes in its target's support.
"""

from dataclasses import replace

import numpy as np

from plfe.arrays import Floats, Ints, extremes
from plfe.gridded.axis_targets import place_targets
from plfe.gridded.block import Block, Request, block_strip, prepare_block
from plfe.gridded.extension import nearest_water
from plfe.gridded.flat_output import flat_output, is_direct
from plfe.gridded.locator import TargetLocator, make_locator
from plfe.gridded.scattered import evaluate_scattered, occupied_halves, sort_points
from plfe.gridded.tensor import evaluate_tensor
from plfe.patches.grid.axis import Axis
from plfe.patches.grid.lattice import LatticeStrip
from plfe.patches.grid.stretching import straighten
from plfe.reference.catalogue import Catalogue

__all__ = ["Block", "Request", "evaluate_grid", "evaluate_points", "working_bytes"]


def working_bytes(source_nodes: int, targets: int, slices: int) -> int:
    """The peak scratch memory of a call, for a block with coast everywhere.

    `targets` counts scattered or extended ones; a tensor product needs next to nothing for each.
    """
    return 18_000_000 + 80 * source_nodes * slices + 48 * targets


def evaluate_grid(
    block: Block,
    ty: Floats,
    tx: Floats,
    catalogue: Catalogue,
    request: Request,
    out: Floats | None = None,
) -> Floats:
    """The result on the product of `ty` and `tx`: (quantity, slice, len(ty), len(tx))."""
    ty, tx = np.asarray(ty, np.float64), np.asarray(tx, np.float64)
    out = _result(block, request, (len(ty), len(tx)), out)
    rows, columns = _ascending(ty, block.y), _ascending(tx, block.x)
    out[:, :, np.setdiff1d(np.arange(len(ty)), rows, assume_unique=True)] = np.nan
    out[..., np.setdiff1d(np.arange(len(tx)), columns, assume_unique=True)] = np.nan
    if len(rows) and len(columns) and out.size:
        if is_direct(out) and (np.diff(columns) == 1).all():
            _fill_grid(block, ty[rows], tx[columns], catalogue, request, out, rows, columns)
        else:
            packed = np.empty((*out.shape[:2], len(rows), len(columns)), out.dtype)
            places = np.arange(len(rows)), np.arange(len(columns))
            _fill_grid(block, ty[rows], tx[columns], catalogue, request, packed, *places)
            out[:, :, rows[:, None], columns] = packed
    if request.extend:
        for layer in range(len(block.values)):
            j, i = np.nonzero(np.isnan(out[0, layer]))
            out[:, layer, j, i] = _extended(block, layer, ty[j], tx[i], catalogue, request)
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
    ty, tx = (np.require(t, np.float64, ["C", "W", "A"]) for t in (ty, tx))
    if ty.shape != tx.shape:
        raise ValueError(f"There are {len(ty)} targets along y, and {len(tx)} along x.")
    out = _result(block, request, ty.shape, out)
    direct = out if is_direct(out) else np.empty(out.shape)
    direct[...] = np.nan
    if direct.size:
        _fill_points(block, ty, tx, catalogue, request, direct)
    if request.extend:
        for layer in range(len(block.values)):
            dry = np.flatnonzero(np.isnan(direct[0, layer]))
            direct[:, layer, dry] = _extended(block, layer, ty[dry], tx[dry], catalogue, request)
    if direct is not out:
        out[...] = direct
    return out


def _ascending(t: Floats, axis: Axis) -> Ints:
    """The indices of the targets within the axis's reach, in the order of their places."""
    low, high = axis.reach
    usable = np.flatnonzero((t >= low) & (t <= high))
    return usable[np.argsort(t[usable], kind="stable")]


def _result(block: Block, request: Request, shape: tuple[int, ...], out: Floats | None) -> Floats:
    shape = (len(request.quantities), len(block.values), *shape)
    if out is not None and out.shape != shape:
        raise ValueError(f"out has the shape {out.shape}, and the result {shape}.")
    return np.empty(shape) if out is None else out


def _lay_out(
    block: Block, dimension: int, low: float, high: float
) -> tuple[LatticeStrip, TargetLocator]:
    strip = block_strip(block, dimension, low, high)
    axis, nodes = (block.y, block.x)[dimension], block.values.shape[1 + dimension]
    return strip, make_locator(axis, strip, block.origin[dimension], nodes)


def _scale_slopes(out: Floats, request: Request, y: Floats | float, x: Floats | float) -> None:
    for values, name in zip(out, request.quantities, strict=True):
        slope = {"d_dy": y, "d_dx": x}.get(name)
        if isinstance(slope, np.ndarray):
            values *= slope


def _fill_grid(
    block: Block,
    ty: Floats,
    tx: Floats,
    catalogue: Catalogue,
    request: Request,
    out: Floats,
    rows: Ints,
    columns: Ints,
) -> None:
    flat = flat_output(out)
    strips, targets, slopes = [], [], []
    for dimension, (axis, t, places) in enumerate(((block.y, ty, rows), (block.x, tx, columns))):
        strip, locator = _lay_out(block, dimension, t[0], t[-1])
        straight, slope = straighten(axis, t)
        offsets = places * flat.strides[2 + dimension]
        strips.append(strip)
        targets.append(place_targets(t, straight, offsets, locator, strip.first.shape[1]))
        if isinstance(slope, np.ndarray):
            slope, placed = np.ones((out.shape[2 + dimension], 1)), slope
            slope[places, 0] = placed
            slope = slope.T if dimension else slope
        slopes.append(slope)
    wanted = np.logical_and.outer(*(np.diff(each.bounds) > 0 for each in targets))
    prepared = prepare_block(block, (strips[0], strips[1]), wanted, catalogue, request)
    evaluate_tensor(prepared, targets[0], targets[1], request.codes, flat)
    _scale_slopes(out, request, *slopes)


def _fill_points(
    block: Block, ty: Floats, tx: Floats, catalogue: Catalogue, request: Request, out: Floats
) -> None:
    laid_out = []
    for dimension, (axis, t) in enumerate(((block.y, ty), (block.x, tx))):
        low, high = extremes(t)
        low, high = max(low, axis.reach[0]), min(high, axis.reach[1])
        if not low <= high:
            return
        laid_out.append(_lay_out(block, dimension, low, high))
    (y, y_locator), (x, x_locator) = laid_out
    (straight_y, y_slope), (straight_x, x_slope) = straighten(block.y, ty), straighten(block.x, tx)
    halves = (y.first.shape[1], x.first.shape[1])
    points = sort_points((ty, tx), (straight_y, straight_x), (y_locator, x_locator), halves)
    prepared = prepare_block(block, (y, x), occupied_halves(points), catalogue, request)
    evaluate_scattered(prepared, points, request.codes, flat_output(out))
    _scale_slopes(out, request, y_slope, x_slope)


def _extended(
    block: Block, layer: int, ty: Floats, tx: Floats, catalogue: Catalogue, request: Request
) -> Floats:
    y, x = nearest_water(block, layer, ty, tx, request.extend)
    result = np.full((len(request.quantities), len(ty)), np.nan)
    near = np.flatnonzero(np.isfinite(y))
    one = replace(block, values=block.values[layer : layer + 1])
    result[:, near] = evaluate_points(one, y[near], x[near], catalogue, replace(request, extend=0))[
        :, 0
    ]
    if "error" in request.quantities:
        # The field goes on changing past the coast, at about the rate that it had there.
        in_nodes = replace(one, y=replace(one.y, positions=None), x=replace(one.x, positions=None))
        slopes = evaluate_points(in_nodes, y[near], x[near], catalogue, Request(("d_dy", "d_dx")))
        drift = np.hypot(*slopes[:, 0]) * np.hypot((ty - y)[near], (tx - x)[near])
        error = result[request.quantities.index("error")]
        error[near] = np.hypot(error[near], drift)
    return result
