"""The connected pieces of a domain inside many boxes."""

from typing import Any

import numpy as np
import shapely

from plfe.arrays import Floats, Ints
from plfe.geometry.boundary import Boundary
from plfe.geometry.polygons import polygons_in

#: A piece thinner than this many tolerances is an artefact of rounding along a box's side.
THINNEST = 16
_FEW_VERTICES = 150


def pieces_in(boundary: Boundary, boxes: Floats) -> tuple[Ints, Any]:
    """Each piece's box, in ascending order, and its Polygon.

    The boxes are halved into groups again and again, and each group keeps only its own part of
    the outline. So the work is the outline's length times its logarithm, not times the boxes.
    """
    found, shapes = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=object)]
    groups = [(np.arange(len(boxes)), boundary.traced(boxes))] if len(boxes) else []
    while groups:
        members, outline = groups.pop()
        own = boxes[members]
        if len(members) <= 2 or shapely.get_num_coordinates(outline) <= _FEW_VERTICES:
            pieces, box = polygons_in(shapely.intersection(outline, shapely.box(*own.T)))
            found.append(members[box])
            shapes.append(pieces)
            continue
        axis = np.argmax(np.ptp(own[:, :2], axis=0))
        for half in np.array_split(members[np.argsort(own[:, axis], kind="stable")], 2):
            around = shapely.box(*boxes[half, :2].min(axis=0), *boxes[half, 2:].max(axis=0))
            parts = polygons_in(np.array([shapely.intersection(outline, around)]))[0]
            if len(parts):
                groups.append((half, shapely.multipolygons(parts)))
    box = np.concatenate(found)
    pieces, source = polygons_in(_snapped(np.concatenate(shapes), boxes[box], boundary.tolerance))
    box = box[source]
    bounds = shapely.bounds(pieces)
    order = np.lexsort((bounds[:, 0], bounds[:, 1], box))
    order = order[
        (bounds[order, 2:] - bounds[order, :2]).min(axis=1) > THINNEST * boundary.tolerance
    ]
    return box[order], pieces[order]


def _snapped(pieces: Any, boxes: Floats, tolerance: float) -> Any:
    """Put vertices that miss their box's side by rounding onto it.

    A shore along a grid line would otherwise leave a hair on a piece of the next cell.
    """
    points, piece = shapely.get_coordinates(pieces, return_index=True)
    moved = points
    for sides in (boxes[piece, :2], boxes[piece, 2:]):
        moved = np.where(np.abs(points - sides) <= tolerance, sides, moved)
    changed = np.unique(piece[(moved != points).any(axis=1)])
    pieces = shapely.set_coordinates(pieces, moved)
    pieces[changed] = shapely.make_valid(pieces[changed], method="structure", keep_collapsed=False)
    return pieces


def edges_of(shapes: Any) -> tuple[Ints, Floats, Floats]:
    """Each edge's polygon, start and end, with the polygon on its left."""
    rings, shape = shapely.get_rings(shapely.orient_polygons(shapes), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    first = np.flatnonzero(ring[1:] == ring[:-1])
    return shape[ring[first]], points[first], points[first + 1]
