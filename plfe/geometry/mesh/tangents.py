"""Directions along the surface that a mesh lies on."""

import numpy as np

from plfe.arrays import Floats
from plfe.geometry.surfaces import length


def tangent_axes(points: Floats, spherical: bool) -> Floats:
    """Unit vectors at each point, (points, 3, 3): east, north and up, or x, y and z."""
    if not spherical:
        return np.broadcast_to(np.eye(3), (len(points), 3, 3))
    east = np.stack([-points[:, 1], points[:, 0], np.zeros(len(points))], -1)
    east[length(east) == 0, 1] = 1
    east /= length(east)[:, None]
    return np.stack([east, np.cross(points, east), points], 1)
