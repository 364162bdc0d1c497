"""How much further apart a target's nodes are than a source's, from a few of each."""

import math

import numpy as np

from plfe_pipeline.cf.frames import EARTH_RADIUS, Frame, embedded, metres_per_unit
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.nodes import NodePositions
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

_PLACES = (0.3, 0.5, 0.7)  # along the diagonal of a grid
_MESH_NODES = 4096


def coarseness(target: TargetGrid, grid: Source) -> float:
    """The ratio of the two spacings, or NaN where they cannot be compared."""
    if (grid := grid.original) not in target.coarseness:
        target.coarseness[grid] = _ratio(target, grid)
    return target.coarseness[grid]


def _ratio(target: TargetGrid, grid: Source) -> float:
    spacings = _spacing(target.layout, target.nodes), _spacing(grid.layout, grid.stored_nodes)
    units = _metres(target.frame), _metres(grid.frame)
    if all(units):
        return spacings[0] * units[0] / (spacings[1] * units[1])
    return math.nan if target.frame.spherical != grid.frame.spherical else spacings[0] / spacings[1]


def _metres(frame: Frame) -> float:
    return EARTH_RADIUS if frame.spherical else metres_per_unit(frame)


def _spacing(layout: Layout, nodes: NodePositions) -> float:
    """The side of a square as large as a usual cell: on the unit sphere, or in coordinates."""
    (tall, wide), areas = layout.shape, []
    if layout.mesh:
        from scipy.spatial import KDTree

        # Few nodes show the area that the mesh covers, which all of them share.
        every = -(-wide // _MESH_NODES)
        points = embedded(*nodes(slice(0, 1), slice(0, wide, every)), layout.frame)[0]
        points = points[np.isfinite(points).all(1)]
        if len(points) > 7:
            areas = list(np.pi * KDTree(points).query(points[::16], [7])[0][:, 0] ** 2 / 4 / every)
    elif min(tall, wide) > 1:
        for place in _PLACES:
            around = (slice(at := int(place * (size - 1)), at + 2) for size in (tall, wide))
            (a, b), (c, _) = embedded(*nodes(*around), layout.frame)
            areas.append(np.linalg.norm(np.cross(b - a, c - a)))
    areas = [area for area in areas if area > 0]
    return math.sqrt(np.median(areas)) if areas else math.nan
