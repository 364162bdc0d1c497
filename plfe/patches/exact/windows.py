"""The window on which each piece of a domain is fitted, and with it the piece's kind."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.boundary import Boundary
from plfe.patches.exact import local_frames
from plfe.patches.exact.background_grid import grown
from plfe.patches.exact.local_frames import COVER_TERMS, INSET, SIDE_TERMS, LocalFrames
from plfe.reference.chebyshev_series import chebyshev_fit, chebyshev_points, series_at

_OVERLAP = (1 / local_frames.INNER - 1) / 2
_NARROWEST = 0.5  # of a cell. Across a thinner window, derivatives would be mostly rounding.
#: In cells: how far a trapezoid's base goes below its piece, and the shortest line allowed then.
_BASES = ((0.0, 0.3), (0.35, 0.3), (0.7, 0.3), (1.2, 0.3), (0.1, 0.08))
_LONGEST_LINE = 3.5  # cells
#: Under a slope, f changes faster from line to line. These are the most cells by which the lines
#: of a good window differ in length, and of one that has resolution to spare for an overlap.
_GOOD_CLIMB, _OVERLAP_CLIMB = 1.1, 0.7
_COVER_MARGIN = 1e-4  # of the longest line: the paper's δ₀


class CoverGaps(NamedTuple):
    """How far a cover may lie past the end of a line, as a share of that line.

    Completing a line magnifies rounding, the more the wider the gap.
    """

    good: float  # ends the search for a window
    widest: float  # past this, the piece becomes a cut patch


@dataclass(frozen=True)
class Trapezoids:
    """For each piece, the best window found that has one curved side."""

    kind: Ints
    window: Floats
    overlaps: Bools
    cover: Floats
    smooth: Bools
    strain: Floats  # 1 for a good window, more for a usable one, and infinite for none
    climb: Floats  # the longest line less the shortest, in cells


def widened(core: Floats, cell: Floats) -> Floats:
    """Stretch thin cores across the side of their cell at which the domain goes on."""
    size = cell[:, 2:] - cell[:, :2]
    lack = np.maximum(_NARROWEST * size - (core[:, 2:] - core[:, :2]), 0)
    at_side = np.abs(core - cell) <= 1e-6 * np.tile(size, 2)
    return core + at_side * np.hstack([-lack, lack])


def rectangle_windows(boundary: Boundary, core: Floats, cell: Floats) -> tuple[Floats, Bools]:
    """The window of each rectangular core, and whether it overlaps its neighbours in x and in y."""
    window, overlaps = core.copy(), np.zeros((len(core), 2), dtype=bool)
    wide, left = widened(core, cell), np.arange(len(core))
    for axes in ((True, True), (True, False), (False, True), (False, False)):
        trial = grown(wide[left], _OVERLAP * (wide[left, 2:] - wide[left, :2]) * axes)
        clear = ~boundary.touches(grown(trial, -INSET / 2 * boundary.tolerance))
        window[left[clear]], overlaps[left[clear]] = trial[clear], axes
        left = left[~clear]
    return window, overlaps


def cut_windows(boundary: Boundary, core: Floats, cell: Floats) -> Floats:
    wide = widened(core, cell)
    window = grown(wide, (wide[:, 2:] - wide[:, :2]) / 16)
    return np.clip(window, np.tile(boundary.bounds[:2], 2), np.tile(boundary.bounds[2:], 2))


def trapezoid_windows(
    boundary: Boundary, core: Floats, cell: Floats, gaps: CoverGaps
) -> Trapezoids:
    """Try windows from the most accurate down, until each piece has a good one."""
    count = len(core)
    best = Trapezoids(
        kind=np.full(count, local_frames.CUT),
        window=core.copy(),
        overlaps=np.zeros(count, dtype=bool),
        cover=np.zeros((count, COVER_TERMS)),
        smooth=np.zeros(count, dtype=bool),
        strain=np.full(count, np.inf),
        climb=np.full(count, np.inf),
    )
    piece, kind = _possible_directions(boundary, core)
    size, wide = cell[:, 2:] - cell[:, :2], widened(core, cell)
    # A joined pair of cells may be long in the direction of its lines, but not wide.
    narrow = (core[:, 2:] - core[:, :2] <= 1.01 * size)[piece, local_frames.ALONG_AXIS[kind]]
    piece, kind = piece[narrow], kind[narrow]
    overlapping = grown(wide, _OVERLAP * (wide[:, 2:] - wide[:, :2]))
    for breadth in (overlapping, wide, core):
        for lowering, shortest in _BASES:
            waiting = best.strain[piece] > 1
            piece, kind = piece[waiting], kind[waiting]
            if not len(piece):
                return best
            across = size[piece, 1 - local_frames.ALONG_AXIS[kind]]
            window = _window(kind, breadth[piece], core[piece], lowering * across)
            rows, found = _measure(boundary, kind, window, across, shortest, gaps)
            if breadth is overlapping:
                found.overlaps[:] = True
                found.strain[found.climb > _OVERLAP_CLIMB] = np.inf
            _keep_better(best, found, piece[rows])
    return best


def covers_pieces(boundary: Boundary, found: Trapezoids, pieces: Any) -> Bools:
    """Whether each piece lies under its cover. A hair along a window's side escapes the lines."""
    points, row = shapely.get_coordinates(pieces, return_index=True)
    frame = LocalFrames.of(found.kind, found.window, boundary.tolerance)[row]
    along, height = frame.to_local(*points.T[:, :, None])
    excess = (height - series_at(found.cover[row], np.clip(along, -1, 1)))[:, 0]
    above = excess > 4 * local_frames.CURVED_INSET * boundary.tolerance + boundary.sag
    return np.bincount(row, above, len(pieces)) == 0


def _possible_directions(boundary: Boundary, core: Floats) -> tuple[Ints, Ints]:
    """The paper's labels: each (piece, kind) for which all the boundary in the core faces out."""
    box, arc = boundary.meeting(grown(core, -INSET * boundary.tolerance))
    possible = [
        np.bincount(box, ~_faces(boundary, arc, np.full(len(arc), kind)), len(core)) == 0
        for kind in local_frames.CURVED
    ]
    direction, piece = np.nonzero(possible)
    return piece, np.array(local_frames.CURVED)[direction]


def _faces(boundary: Boundary, arc: Ints, kind: Ints) -> Bools:
    """Whether a line of a patch of this kind would leave the domain through the arc."""
    step = boundary.arcs.end[arc] - boundary.arcs.start[arc]
    outwards = (
        np.where(local_frames.ALONG_AXIS[kind] == 0, -step[:, 0], step[:, 1])
        * local_frames.RISE[kind]
    )
    return (outwards > 0) | (np.abs(step).max(axis=1) < boundary.tolerance)


def _window(kind: Ints, breadth: Floats, core: Floats, lowering: Floats) -> Floats:
    along = np.tile(local_frames.ALONG_AXIS[kind][:, None] == [0, 1], 2)
    window = np.where(along, breadth, core)
    window[np.arange(len(kind)), _far_side(kind) ^ 2] -= local_frames.RISE[kind] * lowering
    return window


def _far_side(kind: Ints) -> Ints:
    """Which of the four bounds is the curved side's."""
    return 1 - local_frames.ALONG_AXIS[kind] + 2 * (local_frames.RISE[kind] > 0)


def _measure(
    boundary: Boundary, kind: Ints, window: Floats, cell: Floats, shortest: float, gaps: CoverGaps
) -> tuple[Ints, Trapezoids]:
    """Which windows hold one stretch of boundary that is a graph over the base, and its cover."""
    probes = chebyshev_points(SIDE_TERMS)[None]
    frame = LocalFrames.of(kind, window, boundary.tolerance)
    lengths = frame.line_lengths(boundary, probes)
    in_cells = lengths / cell[:, None]
    rows = np.flatnonzero(((in_cells >= shortest) & (in_cells <= _LONGEST_LINE)).all(axis=1))
    kind, window, frame, lengths = kind[rows], window[rows], frame[rows], lengths[rows]
    longest = np.maximum(lengths.max(axis=1), frame.depth[:, 0])
    _set_depth(window, kind, frame, 1.001 * longest)

    # Probes can miss a spike or an islet, so every arc in the window has its say too.
    box, arc = boundary.meeting(grown(window, -INSET * boundary.tolerance))
    blocked = np.bincount(box, ~_faces(boundary, arc, kind[box]), len(rows)) > 0
    along, height = frame[box].to_local(*boundary.arcs.start[arc].T[:, :, None])
    within = np.abs(along[:, 0]) <= 1
    box, along = box[within], along[within]
    height = height[within] - local_frames.CURVED_INSET * boundary.tolerance

    def residuals(series: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest height of the boundary above a series."""
        at_probes = lengths - series_at(series, probes)
        least, greatest = at_probes.min(axis=1), at_probes.max(axis=1)
        at_vertices = (height - series_at(series[box], along))[:, 0]
        np.minimum.at(least, box, at_vertices)
        np.maximum.at(greatest, box, at_vertices)
        return least, greatest

    cover = lengths @ chebyshev_fit(SIDE_TERMS, COVER_TERMS).T
    least, greatest = residuals(cover)
    cover[:, 0] += greatest + _COVER_MARGIN * longest
    gap = (greatest - least + _COVER_MARGIN * longest) / lengths.min(axis=1)
    least, greatest = residuals(lengths @ chebyshev_fit(SIDE_TERMS).T)
    smooth = greatest - least <= 1e-9 * longest + boundary.tolerance
    _set_depth(window, kind, frame, np.maximum(1.001 * longest, series_at(cover, probes).max(1)))
    climb = np.ptp(in_cells[rows], axis=1)
    strain = np.maximum(np.maximum(gap / gaps.good, climb / _GOOD_CLIMB), 1)
    return rows, Trapezoids(
        kind=kind,
        window=window,
        overlaps=np.zeros(len(rows), dtype=bool),
        cover=cover,
        smooth=smooth,
        strain=np.where(blocked | (gap > gaps.widest), np.inf, strain),
        climb=climb,
    )


def _set_depth(window: Floats, kind: Ints, frame: LocalFrames, depth: Floats) -> None:
    far, rows = frame.base[:, 0] + frame.rise[:, 0] * depth, np.arange(len(kind))
    now = window[rows, _far_side(kind)]
    window[rows, _far_side(kind)] = np.where(frame.rise[:, 0] * (far - now) > 0, far, now)


def _keep_better(best: Trapezoids, found: Trapezoids, piece: Ints) -> None:
    """Among good windows the flattest wins, and among the rest the least strained."""
    order = np.lexsort((found.climb, found.strain, piece))
    order = order[np.diff(piece[order], prepend=-1) != 0]
    order = order[found.strain[order] < best.strain[piece[order]]]
    for name, column in vars(best).items():
        column[piece[order]] = getattr(found, name)[order]
