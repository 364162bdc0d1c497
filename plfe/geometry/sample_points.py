"""Sample points for a piece of any shape: on its shores, in its corners and in its body."""

from typing import Any

import numpy as np
import shapely

from plfe.arrays import Floats
from plfe.geometry.boundary import Boundary
from plfe.geometry.clipping import edges_of

_MOST_CORNERS = 60
_MOST_EDGE_TESTS = 200_000
_GOLDEN = (np.sqrt(5) - 1) / 2


def scatter(boundary: Boundary, piece: Any, box: Floats, count: int, phase: float) -> Floats:
    """About `count` points (n, 2) of `piece`, inside the exact domain by more than rounding.

    A fit is loosest at the edge of its data and at sharp tips, so most points go there. Distances
    are in the units of `box`. Another `phase`, between 0 and 1, gives other points.
    """
    origin, size = box[:2], box[2:] - box[:2]
    local = shapely.transform(piece, lambda points: (points - origin) / size)
    shapely.prepare(local)
    _, start, end = edges_of(np.array([local]))
    lengths = np.hypot(*(end - start).T)
    start, step, lengths = start[lengths > 0], (end - start)[lengths > 0], lengths[lengths > 0]
    reach = np.cumsum(lengths)

    def on_shore(travel: Floats) -> tuple[Floats, Floats]:
        """The points at these distances round the rings, and their inward normals."""
        travel = travel % reach[-1]
        edge = np.minimum(np.searchsorted(reach, travel), len(reach) - 1)
        heading = step[edge] / lengths[edge, None]
        back = (reach[edge] - travel)[:, None]
        return start[edge] + step[edge] - back * heading, heading[:, ::-1] * [-1, 1]

    def pushed_in(
        travel: Floats, depth: Floats, factor: float, tries: int
    ) -> tuple[Floats, Floats]:
        """Move in from the shore, changing the depth by `factor` until the point is inside.

        Also gives the shore's points at which no depth would do.
        """
        shore, inward = on_shore(travel)
        found = []
        for _ in range(tries):
            trial = shore + depth[:, None] * inward
            good = shapely.contains_xy(local, *trial.T)
            trial = origin + size * trial
            good[good] = boundary.side(*trial[good].T) > 0
            found.append(trial[good])
            shore, inward, depth = shore[~good], inward[~good], depth[~good] * factor
            if not len(depth):
                break
        return np.concatenate(found), origin + size * shore

    steps = np.arange(count * 2 // 5) + phase
    spacing = reach[-1] / len(steps)
    corners = (reach - lengths)[_corners(local, start)]
    beside = np.array([-0.3, -0.01, 0.01, 0.3]) * phase * min(spacing, 0.03)
    rim = np.concatenate([steps * spacing, (corners[:, None] + beside).ravel()])
    least = max(1e-9, 4 * boundary.tolerance / size.min())
    # A curve can lie inside its chord, so a point that fails on the rim goes deeper.
    on_rim, stranded = pushed_in(rim, np.full(len(rim), least), 16, 6)
    if not boundary.curved:
        # A hair has no inside, but some points of its edges belong to the closed domain exactly.
        stranded = stranded[:: 1 + len(stranded) * len(boundary.vertices) // _MOST_EDGE_TESTS]
        on_edge = stranded[shapely.intersects(boundary.outline, shapely.points(stranded))]
        on_rim = np.concatenate([on_rim, on_edge])
    depths = 0.6 * (steps * _GOLDEN % 1) ** 2 + least
    in_body, _ = pushed_in((steps + 0.25) * spacing, depths, 0.3, 24)

    side = int(np.sqrt(count / 4))
    grid = (1 - np.cos(np.pi * (np.arange(side) + phase) / side)) / 2
    lattice = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    lattice = origin + size * lattice[shapely.contains_xy(local, *lattice.T)]
    return np.concatenate([on_rim, in_body, lattice[boundary.side(*lattice.T) > 0]])


def _corners(local: Any, vertices: Floats) -> Any:
    """Which vertices give a polygon its shape: those that outlast simplifying it, or its hull."""
    for tolerance in (2e-3, 1e-2, 5e-2):
        kept = shapely.get_coordinates(shapely.simplify(local, tolerance, preserve_topology=False))
        if 0 < len(kept) <= _MOST_CORNERS:
            break
    else:
        kept = shapely.get_coordinates(shapely.simplify(local.convex_hull, 2e-3))
    return np.isin(vertices @ [1, 1j], kept @ [1, 1j])
