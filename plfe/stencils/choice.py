"""Choosing a covariance for each square of a grid, by the likelihood of the fields around it."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plfe.arrays import Bools, Floats, Ints
from plfe.patches.grid.axis import Axis
from plfe.stencils.covariances import StencilCovariances, losses
from plfe.stencils.kriging import (
    SCORED_SIDE,
    connected,
    score_windows,
    scratch_for,
    sorted_windows,
    window_positions,
)

# Cells a side. Neighbouring squares share their nodes, so no front hides between them.
SQUARE = SCORED_SIDE - 1
_FEWEST_NODES = 6
_ROUGH_LEAD, _SMOOTH_LEAD = 8.0, 30.0  # in −2·log-likelihood, for a square to count as either
_MOST_EVIDENCE = 60.0  # From one square, which must not outvote all of its neighbours.
_POOLING = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
_TEMPERATURE = 16.0  # The likelihood overstates its evidence, and pooling counts a square again.


def squares_of(shape: tuple[int, int]) -> tuple[int, int]:
    tall, wide = (max(-(-(size - 1) // SQUARE), 1) for size in shape)
    return tall, wide


def choose_covariances(
    fields: Iterable[Floats], axes: tuple[Axis, Axis], covariances: StencilCovariances
) -> Ints:
    """The covariance of each square that suits all the fields best. NaN is land."""
    squares, rough, smooth = squares_of((axes[0].size, axes[1].size)), *covariances[2:4]
    total = np.zeros((*squares, len(covariances.shares)))
    measured, resolved = np.zeros(squares, bool), np.zeros(squares, bool)
    for values in fields if len(smooth) else ():
        scores = _scores(values, axes, covariances).reshape(total.shape)
        lead = scores[..., rough].min(-1) - scores[..., smooth].min(-1)
        measured |= lead < -_ROUGH_LEAD
        resolved |= lead > _SMOOTH_LEAD
        # A square that would be smooth still has a say among the rough ones, and the reverse.
        for family in (smooth, rough):
            own = scores[..., family]
            total[..., family] += np.minimum(own - own.min(-1, keepdims=True), _MOST_EVIDENCE)
    if not total.any():
        return np.full(squares, covariances.usual, np.int8)
    pooled = (_around(total) * _POOLING).sum((-2, -1)) + total[total.any(-1)].mean(0)
    # Where the water is too narrow to tell, the rest of the field speaks for it.
    mostly_resolved = resolved.sum() > 10 * measured.sum()
    safe = ~_around(measured).any((-2, -1)) & (_around(resolved).any((-2, -1)) | mostly_resolved)
    likeliest_smooth = smooth[pooled[..., smooth].argmin(-1)]
    return np.where(safe, likeliest_smooth, _least_risky(pooled, covariances)).astype(np.int8)


def _least_risky(scores: Floats, covariances: StencilCovariances) -> Ints:
    """The rough covariance whose error is least, on average over all that may be the true one.

    The likeliest is often not that: aliased eddies look rough, and too rough a covariance costs far
    more than too smooth a one.
    """
    rough = covariances.rough
    own = scores[..., rough]
    odds = np.exp((own.min(-1, keepdims=True) - own) / _TEMPERATURE)
    return rough[(odds @ losses(covariances.shares[rough], covariances.rates[rough])).argmin(-1)]


def _around(array: Floats | Bools) -> Floats:
    padded = np.pad(array, [(1, 1), (1, 1), *[(0, 0)] * (array.ndim - 2)])
    return sliding_window_view(padded, (3, 3), (0, 1))


def _scores(values: Floats, axes: tuple[Axis, Axis], covariances: StencilCovariances) -> Floats:
    """(square, covariance). A square with too few nodes, or with one value, has zeros."""
    tall, wide = shape = min(SQUARE + 1, values.shape[0]), min(SQUARE + 1, values.shape[1])
    starts = (
        np.minimum(np.arange(count) * SQUARE, size - side)
        for count, size, side in zip(squares_of(values.shape), values.shape, shape, strict=True)
    )
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, 2)
    windows = sliding_window_view(values, shape)[*corners.T].reshape(len(corners), -1).astype(float)
    rows, columns = np.divmod(np.arange(tall * wide), wide)
    from_centre = np.hypot(rows - (tall - 1) / 2, columns - (wide - 1) / 2)
    seed = np.where(np.isfinite(windows), from_centre, np.inf).argmin(1)
    seeds = corners + np.column_stack([rows[seed], columns[seed]])
    patterns = connected(np.ascontiguousarray(np.isfinite(values)), corners, seeds, shape)
    used = (patterns[:, rows] >> columns) & 1 > 0
    with np.errstate(invalid="ignore"):
        level = windows[np.arange(len(seed)), seed, None]
        windows = np.where(used, windows / 2 - level / 2, 0)
    spread = np.abs(windows).max(1)
    telling = (used.sum(1) >= _FEWEST_NODES) & (spread > 1e-13 * np.abs(level[:, 0]))
    windows = np.ascontiguousarray(windows / np.where(telling, spread, 1)[:, None])
    (down, ys), (along, xs) = map(window_positions, axes, corners.T, shape)
    order = sorted_windows(patterns, down, along)
    order, scores = order[telling[order]], np.zeros((len(corners), len(covariances.shares)))
    scratch, nodes = (
        scratch_for(shape, covariances.shares.shape[1]),
        np.empty(tall * wide, np.int64),
    )
    for alike in np.split(order, 1 + np.flatnonzero(np.diff(down[order]) | np.diff(along[order]))):
        if len(alike):
            positions = ys[down[alike[0]]], xs[along[alike[0]]]
            score_windows(
                alike, patterns, windows, positions, covariances[:2], scratch, nodes, scores
            )
    return scores
