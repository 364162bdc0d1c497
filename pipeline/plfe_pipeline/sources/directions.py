"""The directions in space in which a vector's components point, at each node of a grid."""

from functools import partial
from typing import Any

import numpy as np

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import (
    GEOGRAPHIC,
    Frame,
    crs_of,
    east_and_north,
    embedded,
    metres_per_unit,
    transform,
    unit_vectors,
)
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.engine.graph.tabulation import tabulated
from plfe_pipeline.sources.nodes import NodePositions
from plfe_pipeline.sources.source import Source

_NUDGE = 1e-6  # of the Earth's radius or so: small, yet far above a projection's rounding


def directions(layout: Layout, nodes: NodePositions, compass: bool, chunks: Any) -> list[list[Any]]:
    """For each of the two components, its unit vector in space: three arrays over the grid."""
    basis = _Basis(layout, nodes, compass)
    if chunks is None:
        return [list(np.moveaxis(v, -1, 0)) for v in basis(*(slice(0, n) for n in layout.shape))]
    return [
        [
            tabulated(
                "direction",
                partial(basis.part, component, axis),
                layout.shape,
                float,
                identity=(nodes, layout.frame, compass, component, axis),
                chunks=chunks,
            )
            for axis in range(3)
        ]
        for component in range(2)
    ]


def source_directions(
    grid: Source, compass: bool, rotation: Floats | None, chunks: Any
) -> list[list[Any]]:
    """`directions` on a source's own nodes, by its model's `rotation` where it has one."""
    if rotation is None:
        return directions(grid.layout, grid.stored_nodes, compass, chunks)
    east, north = directions(grid.layout, grid.stored_nodes, True, chunks)
    with np.errstate(invalid="ignore"):
        cos, sin = np.moveaxis(rotation / np.linalg.norm(rotation, axis=-1, keepdims=True), -1, 0)
    return [
        [a * e + b * n for e, n in zip(east, north, strict=True)]
        for a, b in ((cos, sin), (-sin, cos))
    ]


def agrees_with_positions(rotation: Floats, grid: Source) -> bool:
    """Whether a model's angles are those of its grid. They are then the more exact of the two."""
    if not grid.frame.placed:
        return False
    along, stated = (np.array(source_directions(grid, False, r, None)[0]) for r in (None, rotation))
    cosines = (along * stated).sum(0)[np.isfinite(along[0])]
    return bool(np.mean(cosines > np.cos(np.radians(2))) > 0.999)


def frame_directions(x: Floats, y: Floats, frame: Frame, compass: bool) -> tuple[Floats, Floats]:
    """Unit vectors at some points: along a frame's x and square to it, or east and north."""
    if frame.kind == "geographic" or (compass and frame.placed):
        return east_and_north(*transform(x, y, frame, GEOGRAPHIC))
    up = _up(x, y, frame)
    if frame.kind == "rotated":  # Its rows shrink to a point at its poles.
        north, south = (np.clip(y + side * 57 * _NUDGE, -90, 90) for side in (1, -1))
        return _square_to(np.cross(_point(x, north, frame) - _point(x, south, frame), up), up)
    nudge = _NUDGE * 6e6 / (metres_per_unit(frame) or 1)
    return _square_to(_on_ellipsoid(x + nudge, y, frame) - _on_ellipsoid(x - nudge, y, frame), up)


class _Basis:
    """Unit vectors along a grid's x and at a right angle to it, or east and north."""

    def __init__(self, layout: Layout, nodes: NodePositions, compass: bool) -> None:
        self._frame, self._shape, self._curvilinear = (
            layout.frame,
            layout.shape,
            layout.has_own_axes,
        )
        self._nodes = nodes
        self._compass = compass
        self._reversed = self._curvilinear and not self._compass and self._x_is_reversed()

    def part(self, component: int, axis: int, rows: slice, columns: slice) -> Floats:
        return self(rows, columns)[component][..., axis]

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        x, y = self._nodes(rows, columns)
        if not self._curvilinear or (self._compass and self._frame.placed):
            return frame_directions(x, y, self._frame, self._compass)
        along = self._along_rows(rows, columns) * (-1 if self._reversed else 1)
        return _square_to(along, _up(x, y, self._frame))

    def _along_rows(self, rows: slice, columns: slice) -> Floats:
        wider = slice(max(columns.start - 2, 0), min(columns.stop + 2, self._shape[1]))
        points = _point(*self._nodes(rows, wider), self._frame)
        slope = np.gradient(points, axis=1, edge_order=2 if points.shape[1] > 2 else 1)
        steps = np.pad(np.diff(points, axis=1), ((0, 0), (1, 1), (0, 0)), constant_values=np.nan)
        sides = steps[:, :-1], steps[:, 1:]
        before, after = (
            np.fmin(np.linalg.norm(side, axis=-1, keepdims=True), np.inf) for side in sides
        )
        # Beside a jump, or a node with no position, only the other neighbour shows the way.
        astray = ~(np.linalg.norm(slope, axis=-1, keepdims=True) < 3 * np.minimum(before, after))
        slope = np.where(
            astray & (np.minimum(before, after) > 0), np.where(before < after, *sides), slope
        )
        return slope[:, columns.start - wider.start : columns.stop - wider.start]

    def _x_is_reversed(self) -> bool:
        """Whether the columns are stored against the grid's x, judged in the middle of the grid."""
        row, column = ((size - 1) // 2 for size in self._shape)
        points = _point(*self._nodes(slice(row, row + 2), slice(column, column + 2)), self._frame)
        here = points[0, 0]
        along, across = points[0, -1] - here, points[-1, 0] - here
        up = here if _on_earth(self._frame) else np.array([0.0, 0.0, 1.0])
        east = np.array([-here[1], here[0], 0] if _on_earth(self._frame) else [1.0, 0, 0])
        return bool(np.cross(along, across) @ up < 0 and along @ east < 0)


def _square_to(along: Floats, up: Floats) -> tuple[Floats, Floats]:
    across = np.cross(up, along)
    with np.errstate(invalid="ignore"):
        across /= np.linalg.norm(across, axis=-1, keepdims=True)
    return np.cross(across, up), across


def _on_earth(frame: Frame) -> bool:
    return frame.placed or frame.spherical


def _up(x: Floats, y: Floats, frame: Frame) -> Floats:
    return _point(x, y, frame) if _on_earth(frame) else np.array([0.0, 0.0, 1.0])


def _point(x: Floats, y: Floats, frame: Frame) -> Floats:
    if frame.placed:
        return unit_vectors(*transform(x, y, frame, GEOGRAPHIC))
    return embedded(x, y, frame)


def _on_ellipsoid(x: Floats, y: Floats, frame: Frame) -> Floats:
    """Points on the projection's own ellipsoid, on which alone its angles are true."""
    normals = _point(x, y, frame)
    if not frame.placed:
        return normals
    ellipsoid = crs_of(frame).ellipsoid
    points = normals * [1, 1, (ellipsoid.semi_minor_metre / ellipsoid.semi_major_metre) ** 2]
    return points / np.sqrt((points * normals).sum(-1, keepdims=True))
