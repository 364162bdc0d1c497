"""The areas that quadrilaterals share, on the unit sphere or in a plane.

A corner is a unit vector, or (x, y, 1) in the plane. Either way an edge is where a plane through
the origin meets the surface, so one clipping serves both. Areas are positive anticlockwise.
"""

import numpy as np

from plfe._jit.decorators import kernel
from plfe.arrays import Floats, Ints

_MOST_CORNERS = 32  # Each of three cuts at most doubles a quadrilateral's.


@kernel
def _turn(a: Floats, b: Floats, c: Floats) -> float:
    """Positive if c is left of the edge from a to b. Differences keep small cells exact."""
    ux, uy, uz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    vx, vy, vz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
    return a[0] * (uy * vz - uz * vy) + a[1] * (uz * vx - ux * vz) + a[2] * (ux * vy - uy * vx)


@kernel
def _area(ring: Floats, count: int, spherical: bool) -> float:
    total = 0.0
    for corner in range(2, count):
        a, b, c = ring[0], ring[corner - 1], ring[corner]
        if spherical:  # Van Oosterom and Strackee's solid angle of a triangle.
            dots = 1.0
            for k in range(3):
                dots += a[k] * b[k] + b[k] * c[k] + c[k] * a[k]
            total += 2 * np.arctan2(_turn(a, b, c), dots)
        else:
            total += _turn(a, b, c) / 2
    return total


@kernel
def _keep_left(ring: Floats, count: int, a: Floats, b: Floats, spherical: bool, out: Floats) -> int:
    """Put the part of a ring that is left of an edge in `out`, and count its corners."""
    kept = 0
    for corner in range(count):
        here, after = ring[corner], ring[(corner + 1) % count]
        side, next_side = _turn(a, b, here), _turn(a, b, after)
        if side >= 0:
            for k in range(3):
                out[kept, k] = here[k]
            kept += 1
        if (side >= 0) != (next_side >= 0):
            square = 0.0
            for k in range(3):
                out[kept, k] = here[k] + (after[k] - here[k]) * side / (side - next_side)
                square += out[kept, k] ** 2
            for k in range(3 * spherical):
                out[kept, k] /= np.sqrt(square)
            kept += 1
    return kept


def signed_areas(quads: Floats, spherical: bool) -> Floats:
    """The area of each of the quadrilaterals (n, 4, 3)."""
    _measure(quads, spherical, areas := np.empty(len(quads)))
    return areas


@kernel
def _measure(quads: Floats, spherical: bool, areas: Floats) -> None:
    for quad in range(len(quads)):
        areas[quad] = _area(quads[quad], 4, spherical)


def common_areas(first: Floats, second: Floats, pairs: Ints, spherical: bool) -> Floats:
    """What each pair shares, with the product of their signs. Neither need be convex."""
    _intersect(first, second, pairs, spherical, areas := np.zeros(len(pairs)))
    return areas


@kernel
def _intersect(first: Floats, second: Floats, pairs: Ints, spherical: bool, areas: Floats) -> None:
    one, other = np.empty((_MOST_CORNERS, 3)), np.empty((_MOST_CORNERS, 3))
    for pair in range(len(pairs)):
        ring, window = first[pairs[pair, 0]], second[pairs[pair, 1]]
        for half in range(2):
            a, b, c = window[0], window[half + 1], window[half + 2]
            sign = np.sign(_turn(a, b, c))
            if sign < 0:
                b, c = c, b
            count = _keep_left(ring, 4, a, b, spherical, one)
            count = _keep_left(one, count, b, c, spherical, other)
            count = _keep_left(other, count, c, a, spherical, one)
            areas[pair] += sign * _area(one, count, spherical)
