"""The pieces that two sets of cells, or cells and polygons, have in common.

Each cell has one area, whatever it is clipped against. On a sphere a box of longitude and latitude
lies between meridians and parallels, and every other cell between great circles.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.cell_clipping import (
    ALONG_PARALLEL,
    NO_SIDE,
    Rings,
    clipped,
    parallel_sides,
    plane_sides,
)
from plfe.geometry.ragged import offsets, runs
from plfe_pipeline.cf.frames import Frame, degrees_of, same_frame, short_way
from plfe_pipeline.sources.cells.box_overlaps import BoxCells, Intervals
from plfe_pipeline.sources.cells.edges import Cells
from plfe_pipeline.sources.cells.outlines import Outlines

SLIVER = 1e-11  # of the smaller cell: what rounding leaves where two cells only touch
_WIDEST_COLUMN = 90.0  # degrees between the meridians of one cut


class Arcs(NamedTuple):
    """Directed edges in space, by their ends and their middles."""

    owner: Ints
    points: Floats  # (start, middle or end, n, 3)

    @classmethod
    def of(cls, rings: Rings, which: Ints, owners: Ints, signs: Floats, spherical: bool) -> Self:
        """The edges of some rings. Those of a ring with a negative sign run backwards."""
        sizes = np.diff(rings.starts)[which]
        ring, place = runs(sizes)
        first = rings.starts[which][ring]
        start, end = rings.corners[first + place], rings.corners[first + (place + 1) % sizes[ring]]
        points = np.stack([start[:, :3], (start + end)[:, :3] / 2, end[:, :3]])
        if spherical:
            middle = points[1]
            if start.shape[1] > ALONG_PARALLEL and (on := start[:, ALONG_PARALLEL] > 0).any():
                radii = np.hypot(*start[on, :2].T), np.hypot(*middle[on, :2].T)
                middle[on, :2] *= (radii[0] / np.maximum(radii[1], 1e-300))[:, None]
            middle /= np.sqrt(np.einsum("nk,nk->n", middle, middle))[:, None]
        if (back := signs[ring] < 0).any():
            points[:, back] = points[::-1, back]
        return cls(owners[ring], points)

    @classmethod
    def around(cls, cells: Outlines) -> Self:
        return cls.of(
            cells.rings, cells.used, cells.owners, np.ones(len(cells.used)), cells.spherical
        )

    def of_owners(self, owners: Ints, count: int) -> Self:
        """The edges of some of `count` owners, which are numbered anew."""
        places = np.full(count, -1)
        places[owners] = np.arange(len(owners))
        owner = places[self.owner]
        return type(self)(owner[owner >= 0], self.points[:, owner >= 0])


@dataclass(frozen=True, eq=False)
class Overlaps:
    """Each pair of a cell and another cell or polygon that share an area, in the cells' order."""

    cells: Ints
    others: Ints
    areas: Floats
    cell_areas: Floats  # of all the cells
    other_areas: Floats
    # What clipping left: the rings, and each one's pair (or -1) and sign.
    _parts: tuple[Rings, Ints, Floats, bool]

    def arcs(self, wanted: Bools) -> Arcs:
        """The edges of the wanted pairs' pieces, which own them in order."""
        rings, pair, signs, spherical = self._parts
        which = np.flatnonzero(np.append(wanted, False)[pair])
        return Arcs.of(rings, which, (np.cumsum(wanted) - 1)[pair[which]], signs[which], spherical)


@dataclass(frozen=True, eq=False)
class Boxes:
    """Box cells in the frame in which areas are measured."""

    cells: BoxCells
    shape: tuple[int, int]

    def within(self, box: Floats) -> Self:
        """All of them, since those that a ring meets are found from its bounds alone."""
        return self


Shapes = Boxes | Outlines


def shapes_of(cells: Cells, frame: Frame, *, as_rings: bool = False) -> Shapes:
    """Cells as they are clipped in `frame`. Of two sets, only one may be boxes."""
    if cells.box_cells and not as_rings and same_frame(frame, cells.box_cells.frame):
        return Boxes(replace(cells.box_cells, frame=frame), cells.shape)
    return Outlines.of_cells(cells, frame)


class _Cuts(NamedTuple):
    """Rings that may meet cells: a row for each ring and convex part of a cell."""

    ring: Ints  # among those in use
    cell: Ints
    signs: Floats
    sides: Floats
    chosen: Ints


def overlaps_of(cells: Shapes, others: Shapes, *, outlined: bool = False) -> Overlaps:
    """The overlaps, which keep their outlines if asked. `cells` have four corners."""
    windows, subjects = (others, cells) if isinstance(others, Boxes) else (cells, others)
    assert isinstance(subjects, Outlines)
    if isinstance(windows, Boxes):
        cuts, window_areas = (
            _box_cuts(windows, subjects),
            windows.cells.areas(windows.shape).ravel(),
        )
    else:
        subjects = subjects.within(windows.box())
        cuts, window_areas = _quad_cuts(windows, subjects), windows.areas
    rings, spherical = subjects.used[cuts.ring], subjects.spherical
    areas, parts = clipped(subjects.rings, rings, cuts.sides, cuts.chosen, spherical, keep=outlined)
    sides = (cuts.cell, window_areas), (subjects.owners[cuts.ring], subjects.areas)
    (cell, cell_areas), (other, other_areas) = sides if windows is cells else sides[::-1]
    some, pair = np.flatnonzero(areas), np.full(len(areas), -1)
    keys, which = np.unique(cell[some] * len(other_areas) + other[some], return_inverse=True)
    areas = np.bincount(which, (areas * cuts.signs)[some], len(keys)).astype(float)
    cell, other = np.divmod(keys, len(other_areas))
    smaller = np.minimum(cell_areas[cell], np.abs(other_areas[other]))
    # A corner is known to the last digit of its coordinates, which counts beside a small cell.
    rounding = 4e-16 * np.abs(subjects.centres[:, : 2 + spherical]).max(initial=0)
    kept = areas > SLIVER * smaller + rounding * np.sqrt(smaller)
    pair[some] = np.where(kept, np.cumsum(kept) - 1, -1)[which]
    left = parts, pair, cuts.signs, spherical
    return Overlaps(cell[kept], other[kept], areas[kept], cell_areas, other_areas, left)


def _quad_cuts(cells: Outlines, subjects: Outlines) -> _Cuts:
    cells = cells.within(subjects.box())
    corners = cells.rings.corners.reshape(-1, 4, 3)[cells.used]
    part, corners, signs = _convex_parts(corners)
    ahead = np.roll(corners, -1, axis=1) - corners
    sides = plane_sides(np.cross(corners, ahead), corners)
    if not cells.spherical:  # The same planes, with no products of large coordinates.
        sides[..., 0], sides[..., 1], sides[..., 2] = -ahead[..., 1], ahead[..., 0], 0
    # Rounding gives any direction to a side between two corners that should be one.
    real = np.abs(ahead).max(-1) > 1e-13 * cells.radii[part, None] + 1e-15 * cells.spherical
    chosen = np.where(real, np.arange(real.size).reshape(real.shape), NO_SIDE)
    cells = cells.take(part)
    near = (
        _smaller_nearby(cells, subjects, np.less),
        _smaller_nearby(subjects, cells, np.less_equal),
    )
    window, ring = np.vstack([near[0], near[1][:, ::-1]]).T
    return _Cuts(ring, cells.owners[window], signs[window], sides.reshape(-1, 7), chosen[window])


def _convex_parts(corners: Floats) -> tuple[Ints, Floats, Floats]:
    """Convex quadrilaterals, and two triangles for each other one: whose, corners and signs."""
    ahead = np.roll(corners, -1, axis=1) - corners
    turns = np.einsum("nck,nck->nc", corners, np.cross(np.roll(ahead, 1, axis=1), ahead))
    dented = turns.min(1) < 0
    whole, halved = np.flatnonzero(~dented), np.flatnonzero(dented)
    order = (turns[halved].argmin(1)[:, None, None] + np.array([[0, 1, 2, 2], [0, 2, 3, 3]])) % 4
    halves = corners[halved[:, None, None], order].reshape(-1, 4, 3)
    a, b, c = halves[:, 0], halves[:, 1], halves[:, 2]
    signs = np.sign((a * np.cross(b - a, c - a)).sum(-1))
    halves[signs < 0] = halves[signs < 0, ::-1]
    part, signs = np.r_[whole, np.repeat(halved, 2)], np.r_[np.ones(len(whole)), signs]
    return part[signs != 0], np.concatenate([corners[whole], halves])[signs != 0], signs[signs != 0]


def _smaller_nearby(large: Outlines, small: Outlines, smaller: np.ufunc) -> Ints:
    """The pairs (large, small) whose balls meet. The larger searches, so the search stays near."""
    from scipy.spatial import KDTree

    asking = np.flatnonzero(large.radii >= small.radii.min(initial=np.inf))
    if not len(asking):
        return np.zeros((0, 2), np.int64)
    reach = large.radii[asking] + np.minimum(large.radii[asking], small.radii.max())
    tree = KDTree(small.centres, balanced_tree=False, compact_nodes=False)
    found = tree.query_ball_point(large.centres[asking], reach, return_sorted=False)
    first = np.repeat(asking, np.fromiter(map(len, found), int))
    second = np.fromiter(itertools.chain.from_iterable(found), np.int64, len(first))
    own, other = large.radii[first], small.radii[second]
    gaps = np.linalg.norm(large.centres[first] - small.centres[second], axis=1)
    return np.column_stack([first, second])[smaller(other, own) & (gaps < own + other)]


def _box_cuts(boxes: Boxes, subjects: Outlines) -> _Cuts:
    x, y, spherical = boxes.cells.x, boxes.cells.y, subjects.spherical
    x = _narrowed(x) if spherical else x
    west, south, east, north = _ring_bounds(subjects)
    ring: Ints = np.arange(len(west))
    if spherical:  # A ring comes once for each turn on which it meets the cells.
        first, last = np.ceil((x.lines[0] - east) / 360), np.floor((x.lines[-1] - west) / 360)
        whole = east - west >= 360
        ring, turn = runs(np.where(whole, 1, last - first + 1).clip(0).astype(int))
        shift, whole = 360 * (first[ring] + turn), whole[ring]
        west = np.where(whole, -np.inf, west[ring] + shift)
        east = np.where(whole, np.inf, east[ring] + shift)
    (top, tall), (left, wide) = _spanned(y, south[ring], north[ring]), _spanned(x, west, east)
    entry, place = runs(tall * wide)
    row, column = top[entry] + place // wide[entry], left[entry] + place % wide[entry]
    real = (y.stored[row] >= 0) & (x.stored[column] >= 0)
    ring, row, column = ring[entry[real]], row[real], column[real]
    sides = _line_sides(x.lines, y.lines, spherical)
    chosen = (
        np.column_stack([column, column + 1, row, row + 1])
        + offsets(np.array([*map(len, sides)]))[:-1]
    )
    if spherical:
        chosen[y.lines[row] <= -90, 2], chosen[y.lines[row + 1] >= 90, 3] = NO_SIDE, NO_SIDE
    cells = y.stored[row] * boxes.shape[1] + x.stored[column]
    return _Cuts(ring, cells, np.ones(len(ring)), np.concatenate(sides), chosen)


def _narrowed(x: Intervals) -> Intervals:
    widths = np.diff(x.lines)
    cell, place = runs(steps := np.ceil(widths / _WIDEST_COLUMN).clip(1).astype(int))
    lines = np.append(x.lines[cell] + place * (widths / steps)[cell], x.lines[-1])
    return replace(x, lines=lines, stored=x.stored[cell])


def _spanned(axis: Intervals, low: Floats, high: Floats) -> tuple[Ints, Ints]:
    """The first interval that each range meets, and how many it meets."""
    first = np.maximum(np.searchsorted(axis.lines, low, side="right") - 1, 0)
    return first, (np.minimum(np.searchsorted(axis.lines, high), len(axis.stored)) - first).clip(0)


def _line_sides(x: Floats, y: Floats, spherical: bool) -> list[Floats]:
    """The sides that keep what is past each x, before it, past each y and before it."""
    if spherical:
        angles = np.radians(x - 360 * np.round(x / 360))
        normals = np.column_stack([-np.sin(angles), np.cos(angles), 0 * x])
        meridians = [plane_sides(way * normals, np.zeros(3)) for way in (1, -1)]
        return [*meridians, *(parallel_sides(y.clip(-90, 90), way) for way in (1, -1))]
    return [
        plane_sides(np.tile(way * unit, (len(lines), 1)), lines[:, None] * unit)
        for lines, unit in zip((x, y), np.eye(3), strict=False)
        for way in (1, -1)
    ]


def _ring_bounds(outlines: Outlines) -> tuple[Floats, Floats, Floats, Floats]:
    """West, south, east and north of each ring. One round a pole spans a whole turn."""
    ring, corners = outlines.corners()
    starts = np.flatnonzero(np.diff(ring, prepend=-1))

    def ends(values: Floats) -> tuple[Floats, Floats]:
        return np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)

    if not outlines.spherical:
        (west, east), (south, north) = ends(corners[:, 0]), ends(corners[:, 1])
        return west, south, east, north
    (lon, lat), middle = degrees_of(corners), degrees_of(outlines.centres)[0]
    west, east = ends(np.where(np.abs(lat) > 90 - 1e-12, 0, short_way(lon - middle[ring])))
    polar, (south, north) = east - west > 179, ends(lat)
    # A great circle bows towards the pole, by no more than this.
    bow = np.cos(np.radians(np.where(polar, 0, east - west)) / 2)
    south, north = (
        way * np.maximum(way * end, np.degrees(np.arctan(np.tan(np.radians(way * end)) / bow)))
        for way, end in ((-1, south), (1, north))
    )
    up = outlines.centres[:, 2] > 0
    south, north = np.where(polar & ~up, -90, south), np.where(polar & up, 90, north)
    return middle + west, south, middle + np.where(polar, west + 361, east), north
