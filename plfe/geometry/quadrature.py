"""Gauss rules on cells, with weights that clip each cell exactly to a region.

A cell's values at its Gauss points define a polynomial, and the weights of a cut cell integrate
that polynomial over the part inside. So integrals over regions that tile a cell add up.
"""

from functools import cache
from typing import Any, NamedTuple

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


def straight_outline(boundary: Boundary) -> Any:
    """The boundary as polygons. Each arc becomes two edges that enclose the same area."""
    if not boundary.curved:
        return boundary.outline
    curved = np.flatnonzero(boundary.panel >= 0)
    curved = curved[~np.isin(curved + 1, boundary.rings)]
    series = np.moveaxis(boundary.series[boundary.panel[curved]], -1, 0)
    middle = chebyshev.chebval(boundary.span[curved].mean(axis=1)[:, None], series, tensor=False)
    chord = (boundary.vertices[curved] + boundary.vertices[curved + 1]) / 2
    vertices = np.insert(boundary.vertices, curved + 1, chord + 4 / 3 * (middle - chord), axis=0)
    return boundary.polygons(vertices, boundary.rings + np.searchsorted(curved, boundary.rings))


def square_weights(edges: Edges, count: int) -> Floats:
    """Weights (count, ORDER, ORDER) for the part of the unit square inside each owner's rings."""
    sides = np.array([0.0, 1.0])
    return square_moments(split(split(edges, 1, sides), 0, sides), count)[0]


def square_moments(edges: Edges, count: int) -> tuple[Floats, Floats]:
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
