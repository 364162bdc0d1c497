"""Cells and polygons as rings in space, with the balls and boxes by which they are found.

On a sphere a ring's edges are great circles.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.cell_clipping import Rings, ring_areas
from plfe.geometry.ragged import runs
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.sources.cells.box_overlaps import BoxCells, Quads
from plfe_pipeline.sources.cells.edges import Cells

BLOCK = 72  # cells a side, which is a whole number of patches
_MOST_ACROSS = 100  # blocks along a side of a large grid
_LONGEST_STEP = 2.0  # degrees of a parallel for which one great circle stands
_SAMPLES = 9  # lines each way that outline some box cells


@dataclass(frozen=True, eq=False)
class Outlines:
    """The rings that have an area. An anticlockwise one adds to its owner, and a hole takes off."""

    spherical: bool
    rings: Rings
    areas: Floats  # of each owner
    # For each ring that is in use: its number, its owner, and a ball that holds it.
    used: Ints
    owners: Ints
    centres: Floats
    radii: Floats

    @classmethod
    def of_rings(cls, rings: Rings, owners: Ints, count: int, spherical: bool) -> Self:
        return cls._of(rings, ring_areas(rings, spherical), owners, count, spherical)

    @classmethod
    def of_cells(cls, cells: Cells, frame: Frame) -> Self:
        quads, owners = cells.quads, cells.numbers()
        if cells.box_cells and quads.frame.spherical:
            quads, owners = _with_equal_areas(cells.box_cells, cells.shape[1])
        return cls.of_quads(quads.in_space(frame), owners, math.prod(cells.shape), frame.spherical)

    @classmethod
    def of_quads(cls, corners: Floats, owners: Ints, count: int, spherical: bool) -> Self:
        """Rings of four corners, which are turned anticlockwise in place."""
        rings = Rings(corners.reshape(-1, 3), 4 * np.arange(len(corners) + 1))
        areas = ring_areas(rings, spherical)
        corners[areas < 0] = corners[areas < 0, ::-1]
        return cls._of(rings, np.abs(areas), owners, count, spherical)

    @classmethod
    def _of(cls, rings: Rings, areas: Floats, owners: Ints, count: int, spherical: bool) -> Self:
        used, sizes = np.flatnonzero((np.abs(areas) > 0) & (owners >= 0)), np.diff(rings.starts)
        centres = np.add.reduceat(rings.corners, rings.starts[:-1]) / sizes[:, None]
        if spherical:
            centres /= _lengths(centres)[:, None]
        spokes = _lengths(rings.corners - np.repeat(centres, sizes, axis=0))
        radii = np.maximum.reduceat(spokes, rings.starts[:-1])
        totals = np.bincount(owners[used], areas[used], count).astype(float)
        return cls(spherical, rings, totals, used, owners[used], centres[used], radii[used])

    def box(self) -> Floats:
        """The least and the greatest coordinates in space of any ring; inside out if none."""
        reach = self.radii[:, None]
        low, high = self.centres - reach, self.centres + reach
        return np.array([low.min(0, initial=np.inf), high.max(0, initial=-np.inf)])

    def within(self, box: Floats) -> Self:
        """The rings whose balls reach a box."""
        near = np.arange(len(self.used))
        for axis, (low, high) in enumerate(box.T):
            at, reach = self.centres[near, axis], self.radii[near]
            near = near[(at + reach >= low) & (at - reach <= high)]
        return self.take(near)

    def take(self, which: Ints) -> Self:
        names = "used", "owners", "centres", "radii"
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def corners(self) -> tuple[Ints, Floats]:
        """The corners of the rings in use, and which of those rings each is on."""
        starts = self.rings.starts
        ring, place = runs(starts[self.used + 1] - starts[self.used])
        return ring, self.rings.corners[starts[self.used][ring] + place]


class Extent(NamedTuple):
    """A box in space that holds some cells, and a bound on the width of any of them."""

    box: Floats  # (low or high, 3)
    widest: float

    @classmethod
    def of(cls, cells: Cells, frame: Frame) -> Self:
        """It is quick for any number of box cells, since a projection is smooth."""
        if boxes := cells.box_cells:
            lines = boxes.x.lines, boxes.y.lines
            x, y = np.meshgrid(*(np.linspace(each[0], each[-1], _SAMPLES) for each in lines))
            corners = Quads.of_lattice(x, y, boxes.frame).in_space(frame)
            if np.isfinite(corners).all():
                ratio = max(np.diff(each).max() / np.ptp(each) for each in lines) * _SAMPLES
                box, widest = cls.around(corners, frame.spherical)
                return cls(box + np.array([[-widest], [widest]]) / 8, 1.5 * widest * ratio)
        corners = cells.quads.in_space(frame)
        return cls.around(corners[np.isfinite(corners.sum((1, 2)))], frame.spherical)

    @classmethod
    def around(cls, corners: Floats, spherical: bool) -> Self:
        widest = 2 * _lengths(corners[:, 1:] - corners[:, :1]).max(initial=0)
        along = corners.reshape(-1, 3).T.copy()
        bulge = widest**2 / 4 * spherical
        box = along.min(1, initial=np.inf) - bulge, along.max(1, initial=-np.inf) + bulge
        return cls(np.array(box), float(widest))


@dataclass(frozen=True, eq=False)
class Blocks:
    """A grid's cells in the groups that are found, and read, together."""

    cells: Cells
    blocks: list[tuple[Ints, Ints]]  # rows and columns
    boxes: Floats
    widest: Floats

    @classmethod
    def of(cls, cells: Cells, frame: Frame) -> Self:
        blocks = cells.blocks(max(BLOCK, math.isqrt(math.prod(cells.shape)) // _MOST_ACROSS))
        boxes, widest = zip(*(Extent.of(cells.part(*b), frame) for b in blocks), strict=True)
        return cls(cells, blocks, np.array(boxes), np.array(widest))

    def meeting(self, box: Floats) -> Ints:
        """The blocks that may meet a box in space."""
        return np.flatnonzero(((self.boxes[:, 0] <= box[1]) & (self.boxes[:, 1] >= box[0])).all(1))

    def part(self, block: int) -> Cells:
        return self.cells.part(*self.blocks[block])

    def stored(self, block: int) -> tuple[Ints, Ints]:
        """Where a block's rows and columns are stored."""
        rows, columns = self.blocks[block]
        return self.cells.rows[rows].clip(0), self.cells.columns[columns].clip(0)


def usual_area(cells: Cells, frame: Frame) -> float:
    """About the median area of the cells, or NaN if `frame` shows none."""
    count, each = 16 if min(cells.shape) > 1 else 256, math.prod(cells.quads.shape)
    some = (np.unique(np.linspace(0, n - 1, count).astype(int)) for n in cells.quads.shape)
    a, b, c, d = np.moveaxis(cells.quads.part(*some).in_space(frame), 1, 0)
    areas = np.linalg.norm(np.cross(c - a, d - b), axis=1) / 2 * each / math.prod(cells.shape)
    return float(np.median(areas[areas > 0])) if (areas > 0).any() else np.nan


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...k,...k", vectors, vectors))


def _with_equal_areas(boxes: BoxCells, width: int) -> tuple[Quads, Ints]:
    """Quadrilaterals of great circles that give each box its exact area, and their owners.

    A parallel becomes pairs of great circles, which meet a little nearer to the equator.
    """
    widths = np.diff(boxes.x.lines)
    steps = 2 * np.ceil(widths / (2 * _LONGEST_STEP) - 1e-9).clip(1).astype(int)
    column, place = runs(steps)
    x = np.append(boxes.x.lines[column] + place * (widths / steps)[column], boxes.x.lines[-1])
    y = np.repeat(boxes.y.lines[:, None], len(x), axis=1)
    odd = np.flatnonzero(place % 2)
    turn = np.radians(widths / steps)[column[odd]]
    tangent = np.tan(np.radians(90 - np.abs(y[:, :1])) / 2)
    half_sector = turn * tangent**2 / (1 + tangent**2)
    inner = np.sin(half_sector) / np.sin(turn - half_sector) / np.maximum(tangent, 1e-300)
    y[:, odd] = np.sign(y[:, :1]) * (90 - 2 * np.degrees(np.arctan(inner)))
    rows, columns = boxes.y.stored[:, None], boxes.x.stored[column]
    owners = np.where((rows >= 0) & (columns >= 0), rows * width + columns, -1)
    return Quads.of_lattice(np.broadcast_to(x, y.shape), y, boxes.frame), owners.ravel()
