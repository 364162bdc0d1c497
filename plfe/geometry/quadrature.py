"""Gauss rules on cells, with weights that clip each cell exactly to a region.

A cell's values at its Gauss points define a polynomial, and the weights of a cut cell integrate
that polynomial over the part inside. So integrals over regions that tile a cell add up.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from plfe.arrays import Floats
from plfe.geometry.boundary import Boundary
from plfe.geometry.overlaps import Edges, split

ORDER = 6
_BATCH = 4096  # edges, whose polynomials then stay in the processor's cache


class GaussRule(NamedTuple):
    """A rule on a cell of unit width."""

    points: Floats
    weights: Floats
    # Legendre series of the polynomials that are 1 at one point, and of their integrals from 0.
    cardinal: Floats
    cumulative: Floats

    def at(self, t: Floats) -> Floats:
        """The weights that interpolate to `t`, along a new last axis."""
        return legendre.legvander(2 * t - 1, len(self.points) - 1) @ self.cardinal


@cache
def gauss_rule(order: int = ORDER) -> GaussRule:
    roots, weights = legendre.leggauss(order)
    cardinal = (np.arange(order)[:, None] + 0.5) * legendre.legvander(roots, order - 1).T * weights
    return GaussRule((roots + 1) / 2, weights / 2, cardinal, legendre.legint(cardinal, lbnd=-1) / 2)


WEIGHTS = gauss_rule().weights


def gauss_points(lines: Floats, order: int = ORDER) -> Floats:
    """The points of the cells between `lines`, cell after cell."""
    return (lines[:-1, None] + np.diff(lines)[:, None] * gauss_rule(order).points).ravel()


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
    """The same as `edge_moments`, along edges that are held to the unit square."""
    return edge_moments(Edges(edges.owner, *np.clip(edges[1:], 0, 1)), count, ORDER)


def edge_moments(
    edges: Edges, count: int, order: int, bulges: Floats | None = None
) -> tuple[Floats, Floats]:
    """By owner, ∫ L(y) A(x) dy and ∫ L(y) dy along edges.

    L are the cardinal polynomials of the Gauss points, and A their integrals from 0. So for closed
    rings the first are the weights of the area within, by Green's theorem. With `bulges`, each edge
    is the parabola whose middle is that far from its chord's.
    """
    rule, sums = gauss_rule(order), np.zeros((count, order, order + 1))
    t, by_owner = rule.points[:, None], np.argsort(edges.owner, kind="stable")
    for first in range(0, len(by_owner), _BATCH):
        some = by_owner[first : first + _BATCH]
        owner, start, end = edges.take(some)
        x, y = (start[:, i] + (end - start)[:, i] * t for i in (0, 1))
        rise = np.broadcast_to((end - start)[:, 1], y.shape)
        if bulges is not None:
            x, y = (v + bulges[some, i] * (4 * t * (1 - t)) for i, v in enumerate((x, y)))
            rise = rise + bulges[some, 1] * (4 - 8 * t)
        along = _legendre(y.T, order, (rise * rule.weights[:, None]).T)
        across = _legendre(x.T, order + 1, 1.0)
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        products = along.transpose(1, 0, 2) @ across.transpose(1, 2, 0)
        sums[owner[starts]] += np.add.reduceat(products, starts)
    sums = rule.cardinal.T @ sums
    own = sums.reshape(-1, order + 1) @ rule.cumulative
    return own.reshape(count, order, order), sums[..., 0]


def _legendre(t: Floats, terms: int, factor: Floats | float) -> Floats:
    """The first polynomials on [0, 1], times `factor`, along a new first axis."""
    values, x = np.empty((terms, *t.shape)), np.ascontiguousarray(2 * t - 1)
    values[0] = factor
    for k in range(1, terms):
        np.multiply(values[k - 1], x, out=values[k])
        if k > 1:
            values[k] += (values[k] - values[k - 2]) * (1 - 1 / k)
    return values
