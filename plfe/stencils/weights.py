"""The weights of the nodes around each target, for one mask."""

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.gridded.block import Block
from plfe.gridded.extension import nearest_water
from plfe.patches.grid.axis import SNAP, Axis
from plfe.patches.grid.nearest import tie_candidates
from plfe.stencils.choice import SQUARE
from plfe.stencils.covariances import StencilCovariances
from plfe.stencils.kriging import (
    connected,
    scratch_for,
    solve_weights,
    sorted_windows,
    window_positions,
)


def served_places(block: Block, ty: Floats, tx: Floats, extend: int) -> tuple[Floats, Floats]:
    """Where each target's value is taken from, as in a patch's evaluation, or NaN for nowhere."""
    dry = _own_nodes(block, np.isfinite(block.values[0]), ty, tx)[:, 0] < 0
    y, x = np.where(dry, np.nan, ty), np.where(dry, np.nan, tx)
    if extend:
        y[dry], x[dry] = nearest_water(block, 0, ty[dry], tx[dry], extend)
    return y, x


def stencil_weights(
    block: Block, ty: Floats, tx: Floats, size: int, choices: Ints, covariances: StencilCovariances
) -> tuple[Floats, Floats]:
    """The block's values in each served place's window, and their weights: (place, node) each.

    Only the nodes that are joined to the place's own have a weight, and the weights sum to one.
    """
    wet, origin = np.ascontiguousarray(np.isfinite(block.values[0])), np.array(block.origin)
    sides = _windows(block.y, ty, size), _windows(block.x, tx, size)
    starts, spacings, positions, places = zip(*sides, strict=True)
    tall, wide = shape = positions[0].shape[1], positions[1].shape[1]
    corners, own = np.column_stack(starts) - origin, _own_nodes(block, wet, ty, tx)
    patterns = connected(wet, corners, own, shape)
    rows, columns = (
        np.clip((t % axis.size if axis.periodic else t) // SQUARE, 0, count - 1).astype(np.int64)
        for t, axis, count in zip((ty, tx), (block.y, block.x), choices.shape, strict=True)
    )
    chosen = choices[rows, columns]
    # The choice rests on open water, and the sea is rougher than that beside its shore.
    ashore = ~_between_wet_nodes(wet, ty - origin[0], tx - origin[1])
    chosen[ashore & np.isin(chosen, covariances.rough)] = covariances.shore
    kinds = np.column_stack([chosen, *spacings]).astype(np.int64)
    on_node = (np.abs(np.column_stack([ty, tx]) - origin - own) <= SNAP).all(1)
    weights, order = np.zeros((len(ty), tall * wide)), sorted_windows(patterns, *kinds.T)
    weights[on_node, (own - corners)[on_node] @ [wide, 1]] = 1
    solve_weights(
        order[~on_node[order]],
        patterns,
        kinds,
        np.column_stack(places),
        positions,
        covariances[:2],
        scratch_for(shape, covariances.shares.shape[1]),
        np.empty(tall * wide, np.int64),
        weights,
    )
    windows = np.lib.stride_tricks.sliding_window_view(block.values[0], shape)[*corners.T]
    return windows.reshape(weights.shape), weights


def _between_wet_nodes(wet: Bools, y: Floats, x: Floats) -> Bools:
    """Whether all the corners of each place's cell are wet, or both ends of the side it is on."""
    rows, columns = (
        np.clip([np.floor(t + SNAP), np.ceil(t - SNAP)], 0, size - 1).astype(np.int64)
        for t, size in zip((y, x), wet.shape, strict=True)
    )
    return wet[rows[:, None], columns].all((0, 1))


def _own_nodes(block: Block, wet: Bools, ty: Floats, tx: Floats) -> Ints:
    """The row and column in the block of each target's nearest node, or −1 if that is dry."""
    reached, own = block.y.reaches(ty) & block.x.reaches(tx), np.full((len(ty), 2), -1)
    for nearest in tie_candidates(np.where(reached, ty, 0), np.where(reached, tx, 0)):
        nodes = np.clip(np.column_stack(nearest) - block.origin, 0, np.array(wet.shape) - 1)
        np.copyto(own, nodes, where=(reached & wet[*nodes.T])[:, None])
    return own


def _windows(axis: Axis, t: Floats, size: int) -> tuple[Ints, Ints, Floats, Floats]:
    """Each window's first node and spacing, the positions of each spacing, and the targets'.

    A window is centred on its target, and slides inward at an open end.
    """
    if not (axis.periodic or any(axis.closed)):
        size = min(size, axis.size)
    start = np.floor(t + 1 - size / 2 + SNAP).astype(np.int64)
    if not axis.periodic:
        start = start if axis.closed[1] else np.minimum(start, axis.size - size)
        start = start if axis.closed[0] else np.maximum(start, 0)
    which, positions = window_positions(axis, start, size)
    if axis.positions is None or size == 1:
        return start, which, positions, t - start
    cell = np.clip(np.floor(t - start), 0, size - 2).astype(np.int64)
    below, above = positions[which, cell], positions[which, cell + 1]
    return start, which, positions, below + (t - start - cell) * (above - below)
