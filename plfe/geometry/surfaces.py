"""The plane and the sphere.

A point is a row of Cartesian coordinates, so that a straight distance is the chord on a sphere.
Each patch works in a local frame with its own centre at the origin. On a sphere, that frame's
chart (u, v) is arc length along and across an equator through the centre, so neither a pole nor
the date line is special.
"""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Floats


@dataclass(frozen=True)
class FlatSurface:
    unit: float = 1.0  # the length, in the coordinates' units, that counts as 1

    def embed(self, x: Floats, y: Floats) -> Floats:
        return np.stack(np.broadcast_arrays(x / self.unit, y / self.unit), axis=-1)

    def localise(self, points: Floats, centre: Floats) -> Floats:
        return points - centre

    def chart(self, local: Floats) -> tuple[Floats, Floats]:
        return local[..., 0], local[..., 1]

    def lift(self, u: Floats, v: Floats) -> Floats:
        return np.stack(np.broadcast_arrays(u, v), axis=-1)

    def nearest_v(self, v: Floats, offset: Floats) -> Floats:
        """Where the line of constant u that lies `offset` from a point comes closest to it."""
        return v

    def period(self, half_u: float, half_v: float, clearance: float) -> float:
        """The shortest period in u that leaves `clearance` between copies of a box."""
        return max(2 * half_u, clearance) + clearance

    @property
    def largest_v(self) -> float:
        return np.inf


@dataclass(frozen=True)
class SphericalSurface:
    radius: float

    def embed(self, x: Floats, y: Floats) -> Floats:
        """The points at longitude `x` and latitude `y`, in degrees."""
        return self._at(np.deg2rad(x), np.deg2rad(y))

    def localise(self, points: Floats, centre: Floats) -> Floats:
        lon, lat = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(*centre[:2]))
        up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        east = [-np.sin(lon), np.cos(lon), 0.0]
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        return points @ np.array([up, east, north]).T - [self.radius, 0, 0]

    def chart(self, local: Floats) -> tuple[Floats, Floats]:
        up, east, north = local[..., 0] + self.radius, local[..., 1], local[..., 2]
        level = np.sqrt(up * up + east * east)
        return self.radius * np.arctan2(east, up), self.radius * np.arctan2(north, level)

    def lift(self, u: Floats, v: Floats) -> Floats:
        return self._at(u / self.radius, v / self.radius) - [self.radius, 0, 0]

    def nearest_v(self, v: Floats, offset: Floats) -> Floats:
        lat = v / self.radius
        return self.radius * np.arctan2(np.sin(lat), np.cos(lat) * np.cos(offset / self.radius))

    def period(self, half_u: float, half_v: float, clearance: float) -> float:
        narrowest = self.radius * np.cos(half_v / self.radius)
        circle = 2 * np.pi * self.radius
        if clearance >= 2 * narrowest:
            return circle
        arc = 2 * self.radius * np.arcsin(clearance / (2 * narrowest))
        return min(max(2 * half_u, arc) + arc, circle)

    @property
    def largest_v(self) -> float:
        return np.pi / 2 * self.radius

    def _at(self, lon: Floats, lat: Floats) -> Floats:
        level = self.radius * np.cos(lat)
        parts = level * np.cos(lon), level * np.sin(lon), self.radius * np.sin(lat)
        return np.stack(np.broadcast_arrays(*parts), axis=-1)


Surface = FlatSurface | SphericalSurface


def length(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


class PatchChart:
    """A patch's nodes in its local frame, and the box |u| ≤ half_u, |v| ≤ half_v round them."""

    def __init__(self, surface: Surface, points: Floats, centre: Floats) -> None:
        self.surface = surface
        self.centre = centre
        self.points = self.localise(points)
        self.u, self.v = surface.chart(self.points)
        self.half_u = float(np.abs(self.u).max())
        self.half_v = float(np.abs(self.v).max())

    @property
    def width(self) -> float:
        return 2 * max(self.half_u, self.half_v)

    def localise(self, points: Floats) -> Floats:
        return self.surface.localise(points, self.centre)

    def gap(self, local: Floats) -> Floats:
        """The distance from each point to the box."""
        u, v = self.surface.chart(local)
        nearest_u = np.clip(u, -self.half_u, self.half_u)
        nearest_v = np.clip(self.surface.nearest_v(v, u - nearest_u), -self.half_v, self.half_v)
        return length(local - self.surface.lift(nearest_u, nearest_v))
