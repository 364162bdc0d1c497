"""The shares of each other that the cells of two curvilinear grids cover."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from plfe.arrays import Floats, Ints
from plfe.geometry.quadrilaterals import common_areas, signed_areas
from plfe_pipeline.cf.frames import Frame, unit_vectors
from plfe_pipeline.sources.cells.box_overlaps import SLIVER, Quads


@dataclass(frozen=True, eq=False)
class Outlines:
    """The cells that have an area in some frame, each with a ball that holds it."""

    spherical: bool
    count: int  # of all the cells
    numbers: Ints  # among all the cells
    corners: Floats  # (n, 4, 3)
    areas: Floats  # signed
    centres: Floats
    radii: Floats

    @classmethod
    def of(cls, quads: Quads, frame: Frame) -> "Outlines":
        x, y = quads.corners_in(frame)
        corners = unit_vectors(x, y) if frame.spherical else np.stack([x, y, 1 + 0 * x], -1)
        areas = signed_areas(corners, frame.spherical)
        numbers = np.flatnonzero(np.abs(areas) > 0)
        corners, centres = corners[numbers], corners[numbers].mean(1)
        if frame.spherical:
            centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
        return cls(frame.spherical, len(x), numbers, corners, areas[numbers], centres, radii)

    def box(self) -> Floats:
        """The least and the greatest coordinates in space of any cell; inside out if none."""
        reach = self.radii[:, None]
        low, high = self.centres - reach, self.centres + reach
        return np.array([low.min(0, initial=np.inf), high.max(0, initial=-np.inf)])

    def within(self, box: Floats) -> "Outlines":
        """The cells whose balls reach a box."""
        reach = self.radii[:, None]
        near = ((self.centres + reach >= box[0]) & (self.centres - reach <= box[1])).all(axis=1)
        arrays = self.numbers, self.corners, self.areas, self.centres, self.radii
        return Outlines(self.spherical, self.count, *(array[near] for array in arrays))


def covered_shares(target: Outlines, source: Outlines) -> Any:
    """The sparse share of each target cell that each source cell covers."""
    target = target.within(source.box())
    near = [
        _smaller_nearby(source, target, np.less),
        _smaller_nearby(target, source, np.less_equal),
    ]
    pairs = np.ascontiguousarray(np.vstack([near[0], near[1][:, ::-1]]))
    own, other = target.areas[pairs[:, 1]], source.areas[pairs[:, 0]]
    shared = common_areas(source.corners, target.corners, pairs, target.spherical)
    shared *= np.sign(own) * np.sign(other)
    keep = shared > SLIVER * np.minimum(np.abs(own), np.abs(other))
    cells = target.numbers[pairs[keep, 1]], source.numbers[pairs[keep, 0]]
    return sparse.csr_array(((shared / np.abs(own))[keep], cells), (target.count, source.count))


def _smaller_nearby(large: Outlines, small: Outlines, smaller: np.ufunc) -> Ints:
    """The pairs (large, small) whose balls meet. The larger searches, so the search stays near."""
    asking = np.flatnonzero(large.radii >= small.radii.min(initial=np.inf))
    found = KDTree(small.centres).query_ball_point(large.centres[asking], 2 * large.radii[asking])
    first = np.repeat(asking, np.fromiter(map(len, found), int))
    second = np.fromiter(itertools.chain.from_iterable(found), np.int64, len(first))
    own, other = large.radii[first], small.radii[second]
    gaps = np.linalg.norm(large.centres[first] - small.centres[second], axis=1)
    return np.column_stack([first, second])[smaller(other, own) & (gaps < own + other)]
