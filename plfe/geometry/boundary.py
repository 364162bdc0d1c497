"""A domain's exact boundary, as plain arrays, and the questions that the scan asks of it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry import rays
from plfe.geometry.ragged import offsets, runs

#: Points this close to the boundary, relative to the largest coordinate, are on it.
ROUNDING = 64 * float(np.finfo(np.float64).eps)
SERIES_TERMS = 17


class RayHits(NamedTuple):
    below: Floats
    above: Floats
    clearance: Floats
    inside: Bools


@dataclass(frozen=True, eq=False)
class Boundary:
    """Closed rings of vertices, with the domain on their left, in Shapely's ragged layout.

    From each vertex to the next runs a straight line, or a monotone stretch of a Chebyshev series.
    """

    vertices: Floats  # (n, 2); each ring repeats its first vertex
    rings: Ints  # offsets into vertices
    parts: Ints  # offsets into rings: a shell, then its holes
    panel: Ints  # (n,) into series, for the arc that leaves each vertex; -1 if straight
    span: Floats  # (n, 2) the range of the panel's parameter along that arc
    series: Floats  # (panels, 2, SERIES_TERMS)
    tolerance: float  # the distance within which a point is on the boundary
    sag: float  # the furthest that an arc strays from its chord

    @classmethod
    def of_polygons(cls, shape: Any) -> "Boundary":
        parts = shapely.multipolygons(shapely.get_parts(shapely.orient_polygons(shape)))
        _, vertices, (rings, first_rings, _) = shapely.to_ragged_array([parts], include_z=False)
        return cls(
            vertices=vertices,
            rings=rings.astype(np.int64),
            parts=first_rings.astype(np.int64),
            panel=np.full(len(vertices), -1),
            span=np.zeros((len(vertices), 2)),
            series=np.zeros((0, 2, SERIES_TERMS)),
            tolerance=ROUNDING * float(np.abs(vertices).max()),
            sag=0.0,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self.arrays().values())

    def arrays(self) -> dict[str, Any]:
        """All that defines the boundary, without the indexes that are built on demand."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def curved(self) -> bool:
        return len(self.series) > 0

    @cached_property
    def bounds(self) -> Floats:
        return np.concatenate([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    @cached_property
    def outline(self) -> Any:
        """The MultiPolygon through the vertices."""
        return self.polygons(self.vertices, self.rings)

    @cached_property
    def arcs(self) -> rays.Arcs:
        first = self._arc_vertices
        return rays.Arcs(
            self.vertices[first],
            self.vertices[first + 1],
            self.panel[first],
            self.span[first],
            np.array(self.series, order="C"),
        )

    def cast(self, axis: int, at: Floats, level: Floats) -> RayHits:
        """Look both ways along lines on which coordinate `axis` is `at`, from `level`."""
        at, level = np.broadcast_arrays(at, level)
        out = np.empty((4, at.size))
        flat = [np.array(values, dtype=np.float64).ravel() for values in (at, level)]
        rays.cast(self.arcs, self._slabs[axis], axis, *flat, self.tolerance, out)
        below, above, clearance, inside = out.reshape(4, *at.shape)
        return RayHits(below, above, clearance, inside > 0)

    def side(self, x: Floats, y: Floats) -> Ints:
        """1 inside, -1 outside, and 0 on the boundary to within rounding."""
        upright, level = self.cast(0, x, y), self.cast(1, y, x)
        on = np.minimum(upright.clearance, level.clearance) <= self.tolerance
        return np.where(on, 0, np.where(upright.inside, 1, -1))

    def meeting(self, boxes: Floats) -> tuple[Ints, Ints]:
        """The pairs (box, arc) that meet. A curved arc may be listed when it only comes close."""
        tree, arc_of = self._tree
        box, item = tree.query(shapely.box(*boxes.T))
        arc = arc_of[item]
        start, step = self.arcs.start[arc], self.arcs.end[arc] - self.arcs.start[arc]
        half = (boxes[box, 2:] - boxes[box, :2]) / 2
        centre = boxes[box, :2] - start + half
        off_line = np.abs(step[:, 0] * centre[:, 1] - step[:, 1] * centre[:, 0])
        reach = (np.abs(step) * half[:, ::-1]).sum(axis=1)
        meets = off_line <= reach + (self.sag + self.tolerance / 8) * np.hypot(*step.T)
        return box[meets], arc[meets]

    def touches(self, boxes: Floats, batch: int = 20_000) -> Bools:
        """Whether the boundary meets each box."""
        touched = np.zeros(len(boxes), dtype=bool)
        for first in range(0, len(boxes), batch):
            touched[first + self.meeting(boxes[first : first + batch])[0]] = True
        return touched

    def traced(self, boxes: Floats) -> Any:
        """The outline, with a vertex wherever a curve crosses the line of a box's side.

        Each chord then stays in the same boxes as its arc, so clipping this polygon finds every
        piece of the exact domain, with its exact bounds.
        """
        if not self.curved:
            return self.outline
        found = [self._line_crossings(axis, np.unique(boxes[:, axis::2])) for axis in (0, 1)]
        arc, points = (np.concatenate(columns) for columns in zip(*found, strict=True))
        heading = np.sign(self.arcs.end[arc] - self.arcs.start[arc])
        order = np.lexsort((((points - self.arcs.start[arc]) * heading).sum(axis=1), arc))
        before = self._arc_vertices[arc[order]] + 1
        vertices = np.insert(self.vertices, before, points[order], axis=0)
        shape = self.polygons(vertices, self.rings + np.searchsorted(before, self.rings))
        if shapely.is_valid(shape):
            return shape
        # Two crossings at a grid node can swap places by a rounding error.
        return shapely.make_valid(shape, method="structure", keep_collapsed=False)

    def _line_crossings(self, axis: int, lines: Floats) -> tuple[Ints, Floats]:
        low, high = self._extents(axis)
        first = np.searchsorted(lines, low, side="right")
        arc, rank = runs(np.maximum(np.searchsorted(lines, high, side="left") - first, 0))
        at, other = lines[first[arc] + rank], np.empty(len(arc))
        rays.crossings(self.arcs, arc, axis, at, other)
        return arc, np.column_stack([other, at] if axis else [at, other])

    def polygons(self, vertices: Floats, rings: Ints) -> Any:
        layout = (rings, self.parts, np.array([0, len(self.parts) - 1]))
        return shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, vertices, layout)[0]

    def _extents(self, axis: int) -> tuple[Floats, Floats]:
        ends = self.arcs.start[:, axis], self.arcs.end[:, axis]
        return np.minimum(*ends), np.maximum(*ends)

    @cached_property
    def _arc_vertices(self) -> Ints:
        return np.delete(np.arange(len(self.vertices)), self.rings[1:] - 1)

    @cached_property
    def _slabs(self) -> list[rays.Slabs]:
        slabs = []
        for axis in (0, 1):
            low, high = self._extents(axis)
            low, high = low - 2 * self.tolerance, high + 2 * self.tolerance
            origin, extent = float(low.min()), float(high.max() - low.min())
            # As many strips as keep the index within a few entries for each arc.
            count = int(np.clip(2 * len(low) * extent / (high - low).sum(), 1, len(low)))
            first, last = (
                np.minimum((ends - origin) * (count / extent), count - 1).astype(np.int64)
                for ends in (low, high)
            )
            arc, rank = runs(last - first + 1)
            strip = first[arc] + rank
            starts = offsets(np.bincount(strip, minlength=count))
            slabs.append(rays.Slabs(origin, count / extent, starts, arc[np.argsort(strip)]))
        return slabs

    @cached_property
    def _tree(self) -> tuple[Any, Ints]:
        """An index of the arcs. Long straight ones enter in parts, to keep their boxes small."""
        start, step = self.arcs.start, self.arcs.end - self.arcs.start
        slant = (np.abs(step) / (self.bounds[2:] - self.bounds[:2])).min(axis=1)
        finest = min(64, 1e6 / max(slant.sum(), 1))
        counts = np.where(self.arcs.panel < 0, 1 + (finest * slant).astype(np.int64), 1)
        arc, rank = runs(counts)
        ends = [start[arc] + step[arc] * ((rank + k) / counts[arc])[:, None] for k in (0, 1)]
        return shapely.STRtree(shapely.linestrings(np.stack(ends, axis=1))), arc
