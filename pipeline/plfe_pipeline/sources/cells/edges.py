"""The cells of a source and of a target grid: from CF bounds, or else half-way between nodes."""

import itertools
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import Frame, degrees_of, embedded
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.cells.box_overlaps import BoxCells, Intervals, Quads
from plfe_pipeline.sources.cells.corners import sound_corners
from plfe_pipeline.sources.footprints import compact
from plfe_pipeline.sources.grids.coordinate_axis import CoordinateAxis
from plfe_pipeline.sources.grids.gaps import continued
from plfe_pipeline.sources.grids.ordering import Angle, angles_of, unwrapped
from plfe_pipeline.sources.nodes import NodePositions

Steps = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Cells:
    """A grid's cells as quads, where each row and column of them is stored, and box cells."""

    quads: Quads
    rows: Ints
    columns: Ints
    box_cells: BoxCells | None = None
    unsound: Bools | None = None  # the cells whose stored corners could not be used

    @classmethod
    def of_boxes(cls, box_cells: BoxCells) -> "Cells":
        return cls(box_cells.quads(), box_cells.y.stored, box_cells.x.stored, box_cells)

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize(self.quads.x, self.quads.y, repr(self.quads.frame), self.rows, self.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def part(self, rows: Ints, columns: Ints) -> "Cells":
        """Some rows and columns of cells, as if they were stored by themselves."""
        boxes, stored = self.box_cells, (self.rows[rows], self.columns[columns])
        if boxes:
            boxes = replace(boxes, y=boxes.y.part(stored[0]), x=boxes.x.part(stored[1]))
        down, along = (np.where(each >= 0, np.arange(len(each)), -1) for each in stored)
        return Cells(self.quads.part(compact(rows), compact(columns)), down, along, boxes)

    def numbers(self) -> Ints:
        """The place of each of the quads among the stored cells in C order, or -1 in a gap."""
        rows, columns = self.rows[:, None], self.columns
        return np.where((rows >= 0) & (columns >= 0), rows * len(columns) + columns, -1).ravel()

    def blocks(self, side: int) -> list[tuple[Ints, Ints]]:
        """The rows and columns of groups of neighbouring cells, about `side` across."""
        down, along = (np.split(np.arange(n), np.arange(side, n, side)) for n in self.shape)
        return list(itertools.product(down, along))


def axis_cells(layout: Layout, x: CoordinateAxis, y: CoordinateAxis) -> Cells:
    """The cells of a rectilinear source, in canonical order."""
    bounds = (None, None) if layout.curvilinear else (layout.x_bounds, layout.y_bounds)
    rows = _source_intervals(y, layout.y, bounds[1])
    return Cells.of_boxes(BoxCells(rows, _source_intervals(x, layout.x, bounds[0]), layout.frame))


def with_usable_bounds(layout: Layout) -> Layout:
    """The target without any bounds that leave gaps, as those of a thinned grid do."""
    if layout.curvilinear:
        return layout
    axes = zip(
        (layout.x, layout.y),
        (layout.x_bounds, layout.y_bounds),
        angles_of(layout.frame),
        strict=True,
    )
    x, y = (
        None if _given_lines(bounds, unwrapped(axis, axis.values, angle), angle) is None else bounds
        for axis, bounds, angle in axes
    )
    return replace(layout, x_bounds=x, y_bounds=y)


def target_cells(layout: Layout, nodes: NodePositions, steps: Steps) -> Cells:
    """A target grid's cells, in the stored order. `steps` size those of an axis of one node."""
    rows, columns = (np.arange(size) for size in layout.shape)
    if layout.curvilinear:
        at = nodes(slice(None), slice(None))
        if (given := given_quads(layout)) and min(layout.shape) < 2:
            return Cells(given, rows, columns)
        quads = Quads.of_lattice(*_corners(*at, layout.frame), layout.frame)
        quads = replace(quads, x=np.where(np.isnan(at[0])[..., None], np.nan, quads.x))
        quads, unsound = sound_corners(given, quads, at) if given else (quads, None)
        return Cells(quads, rows, columns, unsound=unsound)
    (x_angle, y_angle), (dx, dy) = angles_of(layout.frame), steps
    y_lines = _target_lines(layout.y, layout.y_bounds, y_angle, dy)
    x_lines = _target_lines(layout.x, layout.x_bounds, x_angle, dx)
    y = _ascending(y_lines, layout.y, layout.y_bounds)
    x = replace(_ascending(x_lines, layout.x, layout.x_bounds), periodic=layout.frame.spherical)
    if x.periodic and np.ptp(x_lines) > 360 - 4 * x.noise and layout.y_bounds is None:
        y = _closed_at_poles(y, np.sort(np.asarray(layout.y, float)))
    box_cells = BoxCells(y, x, layout.frame)
    return Cells(box_cells.quads().part(y.stored, x.stored), rows, columns, box_cells)


def given_quads(layout: Layout) -> Quads | None:
    if layout.x_bounds is None or layout.y_bounds is None:
        return None
    x, y = (
        np.asarray(b.transpose(*layout.dims, ...), float)
        for b in (layout.x_bounds, layout.y_bounds)
    )
    return Quads(x, y, layout.frame)


def _given_lines(bounds: xr.DataArray | None, centres: Floats, angle: Angle) -> Floats | None:
    """The edges of cells, in the order of their `centres`, if there are bounds that join up."""
    if bounds is None:
        return None
    sides = np.asarray(bounds, float)
    if angle == "longitude":
        sides = sides + 360 * np.round((centres[:, None] - sides) / 360)
    start, end = np.sort(sides).T[:: -1 if centres[-1] < centres[0] else 1]
    joined = np.abs(start[1:] - end[:-1]) < 0.01 * np.abs(np.diff(centres))
    if joined.all() and (np.abs(end - start) > 0).all():
        return np.append(start, end[-1])
    warnings.warn(
        f"The cells in {bounds.name} do not follow on from each other, so cells are taken to end "
        "half-way between nodes.",
        PlfeWarning,
        stacklevel=2,
    )
    return None


def _target_lines(
    axis: xr.DataArray, bounds: xr.DataArray | None, angle: Angle, step: float | None
) -> Floats:
    centres = unwrapped(axis, axis.values, angle)
    lines = _given_lines(bounds, centres, angle)
    if lines is None and len(centres) > 1:
        padded = np.pad(centres, 1, "reflect", reflect_type="odd")
        lines = (padded[1:] + padded[:-1]) / 2
    elif lines is None:
        if step is None:
            raise InputError(
                f"The target's axis {axis.name!r} has one node, so its cell has no width. "
                "Give it CF bounds, or use plfe.integrate with a domain and mean=True."
            )
        lines = centres + np.array([-step, step]) / 2
    return np.clip(lines, -90, 90) if angle == "latitude" else lines


def _corners(x: Floats, y: Floats, frame: Frame) -> tuple[Floats, Floats]:
    """The x and y of a curvilinear grid's corners: one more row and column than it has nodes."""
    points = embedded(x, y, frame)
    missing = np.isnan(points[..., 0])
    points = continued(points, frame.spherical) if missing.any() else points
    points = np.pad(points, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd")
    points = (points[1:, 1:] + points[1:, :-1] + points[:-1, 1:] + points[:-1, :-1]) / 4
    return degrees_of(points) if frame.spherical else (points[..., 0], points[..., 1])


def _source_intervals(
    line: CoordinateAxis, nodes: xr.DataArray, bounds: xr.DataArray | None
) -> Intervals:
    bounds = bounds if line.empty is None else None
    given = _given_lines(None if bounds is None else bounds[line.stored], line.nodes, line.angle)
    lines = line.edges() if given is None else given
    if line.angle == "latitude":
        lines = np.clip(lines, -90, 90)
    noise = _rounding(lines, nodes if bounds is None else bounds)
    stored = line.stored if line.empty is None else np.where(line.empty, -1, line.stored)
    return Intervals(lines, stored, line.angle == "longitude", noise)


def _ascending(lines: Floats, nodes: xr.DataArray, bounds: xr.DataArray | None) -> Intervals:
    way = -1 if lines[-1] < lines[0] else 1
    noise = _rounding(lines, nodes if bounds is None else bounds)
    return Intervals(lines[::way], np.arange(len(lines) - 1)[::way], noise=noise)


def _closed_at_poles(y: Intervals, nodes: Floats) -> Intervals:
    """As on a source, a global grid's last row reaches a pole that is within one step of it."""
    lines = y.lines.copy()
    for end, inner, pole in ((0, 1, -90), (-1, -2, 90)):
        if len(nodes) > 1 and abs(pole - nodes[end]) <= abs(nodes[end] - nodes[inner]) + 1e-5:
            lines[end] = pole
    return replace(y, lines=lines)


def _rounding(lines: Floats, stored: xr.DataArray) -> float:
    """How far rounding may have moved an edge, but never more than a little of a cell."""
    precision = (
        np.finfo(np.float32).eps / 4 if stored.dtype == np.float32 else 4 * np.finfo(float).eps
    )
    return float(min(precision * np.abs(lines).max(), np.median(np.abs(np.diff(lines))) / 1000))
