"""Unevenly spaced axes.

Where the spacing varies smoothly, a field is as smooth in index space as it is in truth, so the
evenly spaced reference serves and only the targets move. Where the spacing jumps, a window needs a
reference of its own, made on the true positions.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from plfe.arrays import Bools, Floats, Ints
from plfe.patches.grid.axis import CORE_CELLS, SNAP, WIDE, WINDOW_NODES, Axis

_SPAN = WINDOW_NODES[WIDE] + CORE_CELLS[WIDE]  # All that a cell reads.
_DEGREE = 15
_SMOOTH = 1e-9  # The largest misfit of a polynomial to the positions, in steps.
_MOST_ROUNDING = 5e-3  # The same, where the positions were rounded.
_STEEPEST_GROWTH = 0.2  # From one step to the next, as a logarithm.


class _PositionFit(NamedTuple):
    start: Ints
    coefficients: Floats  # (_DEGREE + 1, cells), over the window mapped to [-1, 1]
    smooth: Bools


def _fit_positions(axis: Axis, cells: Ints) -> _PositionFit:
    start, nodes = axis.cell_support(cells)[0], _SPAN
    if not (axis.periodic or axis.closed[1]):
        start = np.minimum(start, axis.size - _SPAN)
    if axis.size < _SPAN:
        return _PositionFit(start, np.zeros((_DEGREE + 1, len(cells))), np.zeros(len(cells), bool))
    true = axis.position(start + np.arange(nodes)[:, None])
    offsets = true - true[nodes // 2]
    basis = chebyshev.chebvander(np.linspace(-1, 1, nodes), _DEGREE)
    coefficients = np.einsum("kn,nc->kc", np.linalg.pinv(basis), offsets)
    misfit = np.abs(basis @ coefficients - offsets).max(axis=0)
    steps = np.diff(true, axis=0)
    least = steps.min(axis=0)
    # Whole numbers look rounded too, so rounding never excuses a visible jump.
    close = misfit <= _SMOOTH * least + np.minimum(_rounding(true), _MOST_ROUNDING * least)
    # Where nodes crowd, as at the end of a Chebyshev axis, the map has no usable inverse.
    gentle = np.abs(np.log(steps[1:] / steps[:-1])).max(axis=0) < _STEEPEST_GROWTH
    return _PositionFit(start, coefficients, close & gentle)


def _rounding(true: Floats) -> Floats:
    """How finely each column of positions was stored: as float32, to a few decimals, or in full."""
    single = (true.astype(np.float32) == true).all(axis=0)
    binary = np.where(single, 2.0**-23, 2.0**-50) * np.abs(true).max(axis=0)
    decimal = np.zeros(true.shape[1])
    for places in range(9, -1, -1):
        decimal[(np.abs(true.round(places) - true) <= binary).all(axis=0)] = 10.0**-places
    return np.maximum(binary, decimal)


def needs_true_positions(axis: Axis, cells: Ints) -> Bools:
    """Whether the spacing jumps within each cell's window."""
    if axis.positions is None:
        return np.zeros(len(cells), bool)
    return ~_fit_positions(axis, cells).smooth


def straighten(axis: Axis, t: Floats) -> tuple[Floats, Floats | float]:
    """Where the solvers see targets that are linear between nodes, and nodes per unit length."""
    known = np.isfinite(t)
    if axis.positions is None or axis.size == 1 or not known.any():
        return t, 1.0
    at = np.where(known, t, t[known][0])
    cells, which = np.unique(axis.cell(at), return_inverse=True)
    fit = _fit_positions(axis, cells)
    start, nodes = fit.start[which], _SPAN
    node = np.floor(at + SNAP).astype(np.int64)
    if not axis.periodic:
        node = np.clip(node, -axis.closed[0], max(axis.size - 2 + axis.closed[1], 0))
    slope = 1 / (axis.position(node + 1) - axis.position(node))

    moved = t.copy()
    chosen = np.flatnonzero(fit.smooth[which] & known & (np.abs(at - node - 0.5) <= 1.5))
    curve = fit.coefficients[:, which[chosen]]
    tangent = chebyshev.chebder(curve)
    unit = 2 / (nodes - 1)

    def along(series: Floats, index: Floats | Ints) -> Floats:
        return chebyshev.chebval((index - start[chosen]) * unit - 1, series, tensor=False)

    index, below = at[chosen], along(curve, node[chosen])
    wanted = below + (index - node[chosen]) * (along(curve, node[chosen] + 1) - below)
    for _ in range(4):
        index = index - (along(curve, index) - wanted) / (along(tangent, index) * unit)
    moved[chosen] = np.clip(
        index, np.floor(at[chosen]), np.floor(at[chosen]) + 1
    )  # Kernels rely on it.
    slope[chosen] = 1 / (along(tangent, index) * unit)
    return moved, slope
