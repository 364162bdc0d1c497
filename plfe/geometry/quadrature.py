"""Gauss rules on cells, with weights that clip each cell exactly to a region.

A cell's values at its Gauss points define a polynomial, and the weights of a cut cell integrate
that polynomial over the part inside. So integrals over regions that tile a cell add up.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from plfe.arrays import Floats
from plfe.geometry.boundary import Boundary
from plfe.geometry.overlaps import Edges, split

ORDER = 6
_BATCH = 50_000
_ROOTS, _FULL_WEIGHTS = legendre.leggauss(ORDER)
#: The rule on a cell of unit width.
POINTS, WEIGHTS = (_ROOTS + 1) / 2, _FULL_WEIGHTS / 2
# Legendre coefficients of the polynomials that are 1 at one point, and of their integrals from 0.
_CARDINAL = (2 * np.arange(ORDER)[:, None] + 1) * legendre.legvander(_ROOTS, ORDER - 1).T * WEIGHTS
_CUMULATIVE = legendre.legint(_CARDINAL, lbnd=-1) / 2


def gauss_points(lines: Floats) -> Floats:
    """The points of the cells between `lines`, cell after cell."""
    return (lines[:-1, None] + np.diff(lines)[:, None] * POINTS).ravel()


def straight_edges(boundary: Boundary) -> Edges:
    """The boundary as straight edges. Each arc becomes two that enclose the same area."""
    arcs = boundary.arcs
    curved = arcs.panel >= 0
    series = np.moveaxis(boundary.series[arcs.panel[curved]], -1, 0)
    middle = chebyshev.chebval(arcs.span[curved].mean(axis=1)[:, None], series, tensor=False)
    chord = (arcs.start[curved] + arcs.end[curved]) / 2
    apex = chord + 4 / 3 * (middle - chord)
    start = np.concatenate([arcs.start[~curved], arcs.start[curved], apex])
    end = np.concatenate([arcs.end[~curved], apex, arcs.end[curved]])
    return Edges(np.zeros(len(start), np.int64), start, end)


def mesh_weights(edges: Edges, x_lines: Floats, y_lines: Floats) -> Floats:
    """Weights (rows, columns, ORDER, ORDER) for the region on the left of `edges`.

    A cell's weights, for y then x, sum to the share of it that is inside.
    """
    rows, columns = len(y_lines) - 1, len(x_lines) - 1
    low, high = np.minimum(edges.start, edges.end), np.maximum(edges.start, edges.end)
    near = (high[:, 1] > y_lines[0]) & (low[:, 1] < y_lines[-1]) & (high[:, 0] >= x_lines[0])
    edges = split(edges.take(near), 1, y_lines)
    row = edges.cells(1, y_lines)
    edges = split(edges.take((row >= 0) & (row < rows)), 0, x_lines)
    row, column = edges.cells(1, y_lines), edges.cells(0, x_lines)
    keep = (column >= 0) & (row >= 0) & (row < rows)
    edges, row, column = edges.take(keep), row[keep], column[keep]

    # One more column takes all that lies to the right of the mesh.
    corner = np.column_stack([x_lines[column], y_lines[row]])
    size = np.column_stack([np.append(np.diff(x_lines), 1.0)[column], np.diff(y_lines)[row]])
    cell = row * (columns + 1) + column
    local = Edges(cell, (edges.start - corner) / size, (edges.end - corner) / size)
    own, rise = _moments(local, rows * (columns + 1))
    # An edge also adds a full-width strip to every cell on its left.
    strips = np.cumsum(rise.reshape(rows, -1, ORDER)[:, :0:-1], axis=1)[:, ::-1]
    uncut = np.bincount(cell, minlength=len(rise)).reshape(rows, -1)[:, :-1] == 0
    strips[uncut] = (strips[uncut].sum(axis=1, keepdims=True) > 0.5) * WEIGHTS
    return own.reshape(rows, -1, ORDER, ORDER)[:, :-1] + strips[..., None] * WEIGHTS


def square_weights(edges: Edges, count: int) -> Floats:
    """Weights (count, ORDER, ORDER) for the part of the unit square inside each owner's rings."""
    sides = np.array([0.0, 1.0])
    return _moments(split(split(edges, 1, sides), 0, sides), count)[0]


def _moments(edges: Edges, count: int) -> tuple[Floats, Floats]:
    """By owner, ∫ L(y) A(x) dy and ∫ L(y) dy along edges that are held to the unit square.

    L are the cardinal polynomials of the Gauss points, and A their integrals from 0.
    """
    own, rise = np.zeros((count, ORDER, ORDER)), np.zeros((count, ORDER))
    for first in range(0, len(edges.owner), _BATCH):
        owner, start, end = edges.take(slice(first, first + _BATCH))
        start, end = np.clip(start, 0, 1), np.clip(end, 0, 1)
        x, y = (2 * (start[:, i, None] + (end - start)[:, i, None] * POINTS) - 1 for i in (0, 1))
        along = legendre.legvander(y, ORDER - 1) @ _CARDINAL
        along *= ((end - start)[:, 1, None] * WEIGHTS)[..., None]
        across = legendre.legvander(x, ORDER) @ _CUMULATIVE
        np.add.at(own, owner, along.transpose(0, 2, 1) @ across)
        np.add.at(rise, owner, along.sum(axis=1))
    return own, rise
