"""Clipping rings to cells, on the unit sphere or in a plane.

A corner is a unit vector, or (x, y, 1) in the plane. Either way an edge is where a plane through
the origin meets the surface, so one clipping serves both. A cell is convex, and has up to four
sides, each such a plane or a parallel of latitude. Areas are positive anticlockwise.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, stage, step
from plfe.arrays import Floats, Ints

NO_SIDE = -1
# A side is a normal that points inward and a point on it, or a parallel's cosine and sine.
_ON_SIDE, _PARALLEL = 3, 6
# Beside its coordinates, a corner says whether the edge that leaves it follows a parallel.
ALONG_PARALLEL = 3
_GROWTH = 16  # Each cut adds at most half to a ring's corners, and its turning points double them.
_MOST_STEPS = 80


class Rings(NamedTuple):
    """Closed rings, end to end, without repeated first corners."""

    corners: Floats  # (n, 3), or (n, 4) after clipping
    starts: Ints  # of each ring, and then the end of the last


def plane_sides(normals: Floats, points: Floats) -> Floats:
    """The sides that pass through `points`, and keep what their `normals` point to."""
    return np.concatenate([*np.broadcast_arrays(normals, points), 0 * normals[..., :1]], axis=-1)


def parallel_sides(latitudes: Floats, way: int) -> Floats:
    """The sides that keep what is north (1) or south (-1) of some latitudes, in degrees."""
    sides, angles = np.zeros((len(latitudes), _PARALLEL + 1)), np.radians(latitudes)
    sides[:, 0], sides[:, 1], sides[:, _PARALLEL] = way * np.cos(angles), way * np.sin(angles), 1
    return sides


def ring_areas(rings: Rings, spherical: bool) -> Floats:
    count = len(rings.starts) - 1
    chosen, sides = np.full((count, 4), NO_SIDE), np.zeros((0, _PARALLEL + 1))
    return clipped(rings, np.arange(count), sides, chosen, spherical, keep=False)[0]


def clipped(
    rings: Rings, which: Ints, sides: Floats, chosen: Ints, spherical: bool, *, keep: bool
) -> tuple[Floats, Rings]:
    """The area of the part of each ring in `which` that is within four `chosen` sides.

    With `keep`, the parts come too. Parallels must follow two meridians that are less than half a
    turn apart.
    """
    room = _GROWTH * (int(np.diff(rings.starts).max(initial=0)) + 1)
    areas, counts = np.empty(len(which)), np.zeros(len(which) + 1, np.int64)
    given = (
        np.require(rings.corners, float, ["C", "W"]),
        np.require(rings.starts, np.int64, ["C", "W"]),
    )
    which, chosen = (np.require(each, np.int64, ["C", "W"]) for each in (which, chosen))
    sides, scratch = np.require(sides, float, ["C", "W"]), np.empty((2, room, 4))
    done, parts = 0, [np.zeros((0, 4))]
    while done < len(which):
        out, before = np.empty((keep * (2 * (len(which) - done) + room), 4)), done
        left = which[done:], chosen[done:], areas[done:], counts[done + 1 :]
        done += _clip_all(*given, sides, spherical, *left, scratch, out)
        parts.append(out[: counts[before + 1 : done + 1].sum()])
    return areas, Rings(np.concatenate(parts), np.cumsum(counts))


@step
def _height(sides: Floats, side: int, x: float, y: float, z: float) -> float:
    """Positive within a side. Differences keep small cells exact."""
    if sides[side, _PARALLEL]:
        return z * sides[side, 0] - math.sqrt(x * x + y * y) * sides[side, 1]
    dx, dy = x - sides[side, _ON_SIDE], y - sides[side, _ON_SIDE + 1]
    return sides[side, 0] * dx + sides[side, 1] * dy + sides[side, 2] * (z - sides[side, 5])


@step
def _between(ring: Floats, a: int, b: int, t: float) -> tuple[float, float, float]:
    return (
        ring[a, 0] + t * (ring[b, 0] - ring[a, 0]),
        ring[a, 1] + t * (ring[b, 1] - ring[a, 1]),
        ring[a, 2] + t * (ring[b, 2] - ring[a, 2]),
    )


@step
def _put(
    out: Floats, at: int, point: tuple[float, float, float], normalise: bool, along: float
) -> None:
    x, y, z = point
    length = math.sqrt(x * x + y * y + z * z) if normalise else 1.0
    out[at, 0], out[at, 1], out[at, 2] = x / length, y / length, z / length
    out[at, ALONG_PARALLEL] = along


@stage
def _crossing(
    ring: Floats, a: int, b: int, first: float, last: float, sides: Floats, side: int
) -> float:
    """How far along a chord its great circle meets a side, by false position."""
    low, high, t = 0.0, 1.0, first / (first - last)
    for _ in range(_MOST_STEPS if sides[side, _PARALLEL] else 0):
        x, y, z = _between(ring, a, b, t)
        here = _height(sides, side, x, y, z)
        if abs(here) <= 2e-16 * abs(z * sides[side, 0]) + 1e-19:
            break
        if (here >= 0) == (last >= 0):
            first /= 2
        else:
            low, first = high, last
        high, last = t, here
        t = low + (high - low) * first / (first - last)
        if abs(t - high) < 1e-16:
            break
    return t


@stage
def _keep_within(
    ring: Floats, count: int, sides: Floats, side: int, spherical: bool, out: Floats
) -> int:
    """Put the part of a ring that is within a side in `out`, and count its corners."""
    kept = 0
    here = _height(sides, side, ring[0, 0], ring[0, 1], ring[0, 2])
    for a in range(count):
        b = a + 1 if a + 1 < count else 0
        after = _height(sides, side, ring[b, 0], ring[b, 1], ring[b, 2])
        if here >= 0:
            _put(out, kept, _between(ring, a, b, 0.0), False, ring[a, ALONG_PARALLEL])
            kept += 1
        if (here >= 0) != (after >= 0):
            point = _between(ring, a, b, _crossing(ring, a, b, here, after, sides, side))
            _put(out, kept, point, spherical, sides[side, _PARALLEL] if here >= 0 else 0.0)
            kept += 1
        here = after
    return kept


@stage
def _with_turning_points(ring: Floats, count: int, out: Floats) -> int:
    """Add a corner wherever an edge is nearest to a pole, so that none meets a parallel twice."""
    kept = 0
    for a in range(count):
        b = a + 1 if a + 1 < count else 0
        _put(out, kept, _between(ring, a, b, 0.0), False, 0.0)
        kept += 1
        rise, chord = ring[b, 2] - ring[a, 2], 0.0
        for k in range(3):
            chord += (ring[b, k] - ring[a, k]) ** 2 / 2
        first, last = rise + ring[a, 2] * chord, rise - ring[b, 2] * chord
        if first * last < 0:
            _put(out, kept, _between(ring, a, b, first / (first - last)), True, 0.0)
            kept += 1
    return kept


@stage
def _area(ring: Floats, count: int, spherical: bool) -> float:
    total, x, y, z = 0.0, ring[0, 0], ring[0, 1], ring[0, 2]
    for c in range(2, count):
        ux, uy, uz = ring[c - 1, 0] - x, ring[c - 1, 1] - y, ring[c - 1, 2] - z
        vx, vy, vz = ring[c, 0] - x, ring[c, 1] - y, ring[c, 2] - z
        turn = x * (uy * vz - uz * vy) + y * (uz * vx - ux * vz) + z * (ux * vy - uy * vx)
        if spherical:  # Van Oosterom and Strackee's solid angle of a triangle.
            squares = ux * (ux - vx) + uy * (uy - vy) + uz * (uz - vz) + vx * vx + vy * vy + vz * vz
            total += 2 * math.atan2(turn, 4 - squares)
        else:
            total += turn / 2
    for a in range(count):
        if ring[a, ALONG_PARALLEL]:
            total += _beside_parallel(ring, a, a + 1 if a + 1 < count else 0)
    return total


@step
def _beside_parallel(ring: Floats, a: int, b: int) -> float:
    """The area between a parallel and its great circle: a polar sector, less a triangle."""
    x, y, z = ring[a, 0], ring[a, 1], ring[a, 2]
    sine, cosine = x * (ring[b, 1] - y) - y * (ring[b, 0] - x), x * ring[b, 0] + y * ring[b, 1]
    sector = (x * x + y * y) / (1 + abs(z)) * math.atan2(sine, cosine)
    sliver = sector - 2 * math.atan2(sine, (1 + abs(z)) ** 2 + cosine)
    return sliver if z > 0 else -sliver


@kernel
def _clip_all(
    corners: Floats,
    starts: Ints,
    sides: Floats,
    spherical: bool,
    which: Ints,
    chosen: Ints,
    areas: Floats,
    counts: Ints,
    scratch: Floats,
    out: Floats,
) -> int:
    """Clip until `out` is full, and say how many are done. With no `out`, no part is kept."""
    used = 0
    for pair in range(len(which)):
        first, now, turned = starts[which[pair]], 0, False
        count = starts[which[pair] + 1] - first
        for a in range(count):
            _put(scratch[0], a, _between(corners, first + a, first + a, 0.0), False, 0.0)
        for k in range(4):
            side = chosen[pair, k]
            if side == NO_SIDE or count == 0:
                continue
            if sides[side, _PARALLEL] and not turned:
                count = _with_turning_points(scratch[now], count, scratch[1 - now])
                now, turned = 1 - now, True
            count = _keep_within(scratch[now], count, sides, side, spherical, scratch[1 - now])
            now = 1 - now
        areas[pair] = _area(scratch[now], count, spherical) if count else 0.0
        if len(out):
            if used + count > len(out):
                return pair
            for a in range(count):
                for k in range(4):
                    out[used + a, k] = scratch[now, a, k]
            counts[pair] = count
            used += count
    return len(which)
