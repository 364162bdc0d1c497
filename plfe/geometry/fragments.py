"""Polygons cut into small fragments, and their rings traced through a map.

A small fragment costs little to clip, and a map takes it to one place in one piece.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.cell_clipping import Rings
from plfe.geometry.polygons import polygons_in
from plfe.geometry.ragged import offsets, runs

_MOST_CUTS = 60
_TOLERANCE = 1e-4  # of an edge, by which its image may leave a chord. The area stays far closer.
_MOST_HALVINGS = 26


def fragments(
    shapes: Any,
    size: float,
    vertices: float = np.inf,
    wanted: Callable[[Floats], Bools] | None = None,
) -> tuple[Any, Ints]:
    """Polygons of at most this size and so many vertices, and the shape that each is from.

    `wanted` takes the bounds of some, and says which to keep.
    """
    (parts, owners), done = polygons_in(shapes), []
    for level in range(_MOST_CUTS, -1, -1):
        bounds = shapely.bounds(parts).reshape(-1, 4)
        if wanted and not (kept := wanted(bounds)).all():
            parts, owners, bounds = parts[kept], owners[kept], bounds[kept]
        sides = bounds[:, 2:] - bounds[:, :2]
        large = (sides.max(1) > size) | (shapely.get_num_coordinates(parts) > vertices)
        large &= level > 0
        done.append((parts[~large], owners[~large]))
        if not large.any():
            break
        bounds, sides, each = bounds[large], sides[large], np.arange(large.sum())
        axis = sides.argmax(1)
        # At a round number, where a map's own cut is likeliest to be.
        step = size * 2.0 ** np.floor(np.log2(sides[each, axis] / size / 2))
        middle = np.round((bounds[each, axis] + bounds[each, axis + 2]) / 2 / step) * step
        halves = np.tile(bounds + np.hstack([-sides, sides]), (2, 1, 1))
        halves[0, each, axis + 2] = halves[1, each, axis] = middle
        cut = shapely.intersection(parts[large], shapely.box(*np.moveaxis(halves, -1, 0)))
        parts, source = polygons_in(cut.ravel())
        owners = np.tile(owners[large], 2)[source]
    return np.concatenate([p for p, _ in done]), np.concatenate([o for _, o in done])


def rings_of(parts: Any) -> tuple[Rings, Ints]:
    """The rings of polygons, each with its polygon on its left, and which polygon that is."""
    rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    points, counts = shapely.get_coordinates(rings), shapely.get_num_coordinates(rings)
    return Rings(np.delete(points, np.cumsum(counts) - 1, axis=0), offsets(counts - 1)), part


def ring_edges(rings: Rings) -> tuple[Ints, Floats, Floats]:
    """Each edge's ring, start and end."""
    following = np.arange(1, len(rings.corners) + 1)
    following[rings.starts[1:] - 1] = rings.starts[:-1]
    return runs(np.diff(rings.starts))[0], rings.corners, rings.corners[following]


def plane_areas(rings: Rings, in_degrees: bool = False) -> Floats:
    """The signed areas of rings of straight edges: for degrees, those on the unit sphere."""
    ring, start, end = ring_edges(rings)
    foot, middle = start[rings.starts[:-1], 1][ring], (start[:, 1] + end[:, 1]) / 2
    widths, heights = start[:, 0] - end[:, 0], middle - foot
    if in_degrees:
        sines = np.sin(np.radians(middle)) * np.sinc((end[:, 1] - start[:, 1]) / 360)
        widths, heights = np.radians(widths), sines - np.sin(np.radians(foot))
    return np.bincount(ring, widths * heights, len(rings.starts) - 1).astype(float)


def traced(
    rings: Rings,
    place: Callable[[Floats], Floats],
    miss: Callable[[Floats, Floats, Floats], Floats],
) -> tuple[Rings, Bools]:
    """The rings' images under `place`, and whether each is torn or has a point with no image.

    `miss(a, b, c)` is the step from the middle of the edge from a to b on to c. Edges are halved
    until that is small. Each then becomes two that enclose the same area as its image.
    """
    ring, start, end = ring_edges(rings)
    images = Rings(place(start), rings.starts)
    _, first, last = ring_edges(images)
    with np.errstate(invalid="ignore"):
        allowed = _TOLERANCE * np.abs(miss(first, first, last)).max(1) + 1e-14 * np.abs(first).max(
            1
        )
    order, torn, done = np.arange(float(len(ring))), np.zeros(len(rings.starts) - 1, bool), []
    for level in range(1, _MOST_HALVINGS + 1):
        edge, middle = order.astype(np.int64), (start + end) / 2
        with np.errstate(invalid="ignore"):
            step = miss(first, last, image := place(middle))
        off = np.abs(step).max(1)
        torn[ring[edge[~(off + allowed[edge] < np.inf)]]] = True
        further = off > allowed[edge]
        bent = ~further & (off > 1e-8 * allowed[edge])
        done += [
            (order[~further], first[~further]),
            (order[bent] + 0.5**level, (image + step / 3)[bent]),
        ]
        if level == _MOST_HALVINGS or not further.any():
            torn[ring[edge[further]]] = True
            done.append((order[further], first[further]))
            break
        order = np.concatenate([order[further], order[further] + 0.5**level])
        start, end, first, last = (
            np.concatenate([a[further], b[further]])
            for a, b in ((start, middle), (middle, end), (first, image), (image, last))
        )
    order, points = (np.concatenate(each) for each in zip(*done, strict=True))
    counts = np.bincount(ring[order.astype(np.int64)], minlength=len(torn))
    return Rings(points[np.argsort(order)], offsets(counts)), torn
