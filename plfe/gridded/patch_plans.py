"""Which patches a block's targets need. Listing patches and solving them both start here."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from plfe.arrays import Bools, Floats, Ints, extremes
from plfe.gridded.axis_targets import HIGH, LOW, AxisTargets, place_targets
from plfe.gridded.block import Block, block_strip
from plfe.gridded.extension import nearest_water
from plfe.gridded.locator import TargetLocator, make_locator
from plfe.gridded.sorted_points import SortedPoints, sort_points, wanted_by
from plfe.patches.graph import PatchGraph
from plfe.patches.grid.lattice import GridPatches, LatticeStrip, Wanted, find_patches, patch_graph
from plfe.patches.grid.nearest import tie_candidates
from plfe.patches.grid.stretching import straighten


@dataclass(frozen=True, eq=False)
class PatchPlan:
    """Patches of a block that are solved together, and the targets that they serve."""

    block: Block
    strips: tuple[LatticeStrip, LatticeStrip]
    patches: GridPatches
    targets: tuple[AxisTargets, AxisTargets] | SortedPoints
    per_length: tuple[Floats | float, Floats | float]  # Nodes per unit of y, and of x.
    # Where the targets are in the result: the rows and columns of a tensor product, or the index
    # of each extended target. Other points are all there, in order.
    places: tuple[Ints, ...] = ()
    # For targets past the coast: their one slice, and how far each is from its stand-in.
    layer: int = 0
    drift: Floats | None = None


def plan_patches(
    block: Block, ty: Floats, tx: Floats, extend: float, *, tensor: bool
) -> Iterator[PatchPlan]:
    """The patches for the product of `ty` and `tx`, or for those points. It reads only the mask."""
    dtype = np.float32 if block.values.dtype == np.float32 else np.float64
    block = replace(block, values=np.require(block.values, dtype, ["C", "A"]))
    if block.values.size and (plan := (_plan_tensor if tensor else _plan_points)(block, ty, tx)):
        yield plan
    for layer in range(len(block.values) if extend else 0):
        wet = np.isfinite(block.values[layer])
        dry = np.nonzero(~_in_water(block, wet, ty[:, None] if tensor else ty, tx))
        given_y, given_x = ty[dry[0]], tx[dry[-1]]
        y, x = nearest_water(block, layer, given_y, given_x, extend)
        near, one = np.isfinite(y), slice(layer, layer + 1)
        if plan := _plan_points(replace(block, values=block.values[one]), y[near], x[near]):
            drift = np.hypot((given_y - y)[near], (given_x - x)[near])
            yield replace(plan, places=tuple(at[near] for at in dry), layer=layer, drift=drift)


def graph_of(plans: Iterable[PatchPlan]) -> PatchGraph:
    """The patches of one task's plans, each once, in the whole grid's index space."""
    return patch_graph([(p.patches, p.strips, (p.layer, *p.block.origin)) for p in plans])


def _in_water(block: Block, wet: Bools, ty: Floats, tx: Floats) -> Bools:
    within_y, within_x = block.y.reaches(ty), block.x.reaches(tx)
    found = np.zeros(np.broadcast_shapes(ty.shape, tx.shape), bool)
    for rows, columns in tie_candidates(np.where(within_y, ty, 0), np.where(within_x, tx, 0)):
        rows = np.clip(rows - block.origin[0], 0, wet.shape[0] - 1)
        columns = np.clip(columns - block.origin[1], 0, wet.shape[1] - 1)
        found |= wet[rows[:, 0]].take(columns, axis=1) if ty.ndim > 1 else wet[rows, columns]
    return found & within_y & within_x


def _lay_out(
    block: Block, dimension: int, low: float, high: float
) -> tuple[LatticeStrip, TargetLocator]:
    strip = block_strip(block, dimension, low, high)
    axis, nodes = (block.y, block.x)[dimension], block.values.shape[1 + dimension]
    return strip, make_locator(axis, strip, block.origin[dimension], nodes)


def _plan_tensor(block: Block, ty: Floats, tx: Floats) -> PatchPlan | None:
    sides = []
    for dimension, (axis, t) in enumerate(((block.y, ty), (block.x, tx))):
        usable = np.flatnonzero(axis.reaches(t))
        if not len(usable):
            return None
        places = usable[np.argsort(t[usable], kind="stable")]
        strip, locator = _lay_out(block, dimension, t[places[0]], t[places[-1]])
        straight, per_length = straighten(axis, t[places])
        targets = place_targets(t[places], straight, places, locator, strip.first.shape[1])
        sides.append((strip, targets, per_length, places))
    strips, both, per_lengths, rows_and_columns = zip(*sides, strict=True)
    nearest = (
        np.bincount(each.nodes[[LOW, HIGH], :-1].ravel(), minlength=size) > 0
        for each, size in zip(both, block.values.shape[1:], strict=True)
    )
    halves = np.logical_and.outer(*(np.diff(each.bounds) > 0 for each in both))
    wanted = Wanted(halves, np.logical_and.outer(*nearest))
    patches = find_patches(block.values, strips[0], strips[1], wanted)
    return PatchPlan(block, strips, patches, both, per_lengths, rows_and_columns)


def _plan_points(block: Block, ty: Floats, tx: Floats) -> PatchPlan | None:
    sides = []
    for dimension, (axis, t) in enumerate(((block.y, ty), (block.x, tx))):
        low, high = extremes(t) if len(t) else (np.nan, np.nan)
        low, high = max(low, axis.reach[0]), min(high, axis.reach[1])
        if not low <= high:
            return None
        sides.append((*_lay_out(block, dimension, low, high), *straighten(axis, t)))
    (y, x), locators, straight, per_length = zip(*sides, strict=True)
    points = sort_points((ty, tx), straight, locators, (y.first.shape[1], x.first.shape[1]))
    patches = find_patches(block.values, y, x, wanted_by(points))
    return PatchPlan(block, (y, x), patches, points, per_length)
