"""How a curvilinear grid joins up, read from its nodes: direction, wrap-around, halos and folds."""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Floats, Ints
from plfe_pipeline.cf.frames import degrees_of
from plfe_pipeline.sources.grids.ordering import SEAM

_MOST_REPEATS = 8
_MOST_FOLD_ROWS = 3
_PROBES = 7


@dataclass(frozen=True)
class Fold:
    """Past this end, node (j, i) is node (mirror - j, offset + direction * i)."""

    mirror: int
    offset: int
    direction: int


@dataclass(frozen=True, eq=False)
class Topology:
    """Where the canonical rows and columns are stored, and what lies past the ends."""

    rows: Ints
    columns: Ints
    periodic: bool
    folds: tuple[Fold | None, Fold | None]


def topology_of(points: Floats, spherical: bool) -> Topology:
    """Read the topology of (rows, columns, 3) points."""
    descending = _runs_backwards(points, 0, spherical), _runs_backwards(points, 1, spherical)
    repeats = _repeated_columns(points)
    rows = np.arange(points.shape[0])[:: -1 if descending[0] else 1]
    columns = np.arange(repeats // 2, points.shape[1] - (repeats + 1) // 2)
    columns = columns[:: -1 if descending[1] else 1]
    if not (repeats or _closes(points)):
        return Topology(rows, columns, False, (None, None))

    middle = points[rows[len(rows) // 2], columns]
    bearing, _ = degrees_of(middle if spherical else middle - np.nan_to_num(middle).mean(0))
    columns = np.roll(columns, -int(np.nan_to_num((bearing - SEAM) % 360, nan=360).argmin()))
    ends = [rows[::-1][-2 * _MOST_FOLD_ROWS - 2 :], rows[-2 * _MOST_FOLD_ROWS - 2 :]]
    low, high = (_fold_past(points[np.ix_(end, columns)]) for end in ends)
    # A mirror counted from the last row as 0 is negative where rows past the fold are stored.
    spare = [0 if fold is None else -(fold.mirror // 2) for fold in (low, high)]
    rows = rows[spare[0] : len(rows) - spare[1]]
    if low:
        low = Fold(-(low.mirror % 2), low.offset, low.direction)
    if high:
        high = Fold(2 * (len(rows) - 1) + high.mirror % 2, high.offset, high.direction)
    return Topology(rows, columns, True, (low, high))


def _runs_backwards(points: Floats, axis: int, spherical: bool) -> bool:
    """Whether rows run south, or columns west, on the whole."""
    lines = np.moveaxis(points, axis, 0)
    travel = np.nansum(np.diff(lines, axis=0), axis=(0, 1))
    if not spherical:
        main = travel[1 - axis]
    elif axis == 0:
        main = travel[2]
    else:
        main = np.nansum(lines[:-1, :, 0] * lines[1:, :, 1] - lines[:-1, :, 1] * lines[1:, :, 0])
    # A grid centred on a pole runs neither way, so a fixed direction settles it.
    return bool(main + 1e-4 * travel @ [0.61, 0.73, 0.31] < 0)


def _mismatch(found: Floats, expected: Floats, step: Floats) -> float:
    """The typical distance between two lines of points, in steps. Land may hold anything."""
    lengths = np.maximum(np.linalg.norm(step, axis=-1), 1e-30)
    gaps = np.linalg.norm(found - expected, axis=-1) / lengths
    known = gaps[np.isfinite(gaps)]
    return float(np.median(known)) if known.size > gaps.size // 10 else np.inf


def _repeated_columns(points: Floats) -> int:
    step = points[:, 1:2] - points[:, :1]
    for count in range(1, min(_MOST_REPEATS, points.shape[1] - 3) + 1):
        if _mismatch(points[:, :count], points[:, -count:], step) < 0.05:
            return count
    return 0


def _closes(points: Floats) -> bool:
    """Whether the first column is where a column after the last would be."""
    if points.shape[1] < 8:
        return False
    a, b, c = (points[:, column] for column in (-3, -2, -1))
    return _mismatch(points[:, 0], a - 3 * b + 3 * c, c - b) < 0.5


def _fold_past(points: Floats) -> Fold | None:
    """The fold, if the row after the last is one of the last rows, turned or reversed."""
    if len(points) < 2 * _MOST_FOLD_ROWS + 2:
        return None
    size = points.shape[1]
    step = points[-1] - points[-2]
    expected, every = points[-1] + step, np.arange(size)
    best, found = 0.15, None
    for back in range(2 * _MOST_FOLD_ROWS + 1):
        row = points[-1 - back]
        for probe in (every[:: max(size // _PROBES, 1)]).tolist():
            nearest = int(np.fmin(np.linalg.norm(row - expected[probe], axis=-1), np.inf).argmin())
            for direction in (-1, 1):
                offset = (nearest - direction * probe) % size
                error = _mismatch(row[(offset + direction * every) % size], expected, step)
                if error < best:
                    best, found = error, Fold(1 - back, offset, direction)
    return found
