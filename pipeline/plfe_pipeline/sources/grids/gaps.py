"""Where a curvilinear grid is not one whole sheet: jumps in it, and nodes with no position.

A jump, as between two swaths or two scans, becomes a gap of empty rows or columns in index space.
Each side is then an edge of the grid, which no fit, cell or map crosses.
"""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe_pipeline.cf.positions.missing import step_lengths, typical

_GHOSTS = 4  # layers of positions that are made up past an edge, for the map's stencil
_PROBES = 48  # lines across which a jump is looked for
_FAR = 4  # times the steps beside it, for a step that is a jump however those run


@dataclass(frozen=True, eq=False)
class Spread:
    """The rows or the columns of a grid, with a gap at each of its jumps."""

    stored: Ints  # in a gap, the nearest one
    empty: Bools
    overlaps: bool  # whether a jump goes back over ground that is already covered


def spread(points: Floats, axis: int) -> Spread:
    """Open a gap wherever most of the steps from one row (0) or column (1) to the next jump."""
    lines = np.moveaxis(points, axis, 0)
    steps = np.diff(lines[:, :: max(lines.shape[1] // _PROBES, 1)], axis=0)
    padded = np.pad(steps, ((2, 2), (0, 0), (0, 0)), constant_values=np.nan)
    first, before, after, last = padded[:-4], padded[1:-3], padded[3:-1], padded[4:]

    def length(vectors: Floats) -> Floats:
        return np.linalg.norm(vectors, axis=-1)

    usual = (before + after) / 2
    steady = [length(step - usual) < 0.3 * length(usual) for step in (first, before, last)]
    odd = np.all(steady, axis=0) & (length(steps - usual) > 0.6 * length(usual)) & steps.any(-1)
    beside = np.fmax(length(before), length(after))
    far = (length(steps) > _FAR * beside) & (beside > 0)
    jumps = np.flatnonzero(2 * (odd | far).sum(1) > np.isfinite(length(steps)).sum(1))
    counts = np.ones(len(lines), np.int64)
    counts[jumps] += _GHOSTS
    counts[jumps + 1] += _GHOSTS
    real = np.cumsum(counts) - counts
    real[jumps + 1] += _GHOSTS
    empty = np.ones(counts.sum(), bool)
    empty[real] = False
    short = odd & ((steps * usual).sum(-1) < 0.5 * length(usual) ** 2)
    return Spread(np.repeat(np.arange(len(lines)), counts), empty, bool(short[jumps].any()))


def torn_nodes(points: Floats, spreads: tuple[Spread, Spread]) -> Bools:
    """The nodes at the ends of a jump that runs only part of the way across the grid."""
    torn = np.zeros(points.shape[:2], bool)
    for axis, along in enumerate(spreads):
        lengths = step_lengths(points, axis)
        step, line = np.nonzero(lengths > _FAR * typical(lengths))
        padded = np.pad(lengths, ((1, 1), (0, 0)), constant_values=np.nan) if len(step) else lengths
        jumps = lengths[step, line] > 2 * _FAR * np.fmax(padded[step, line], padded[step + 2, line])
        gaps = np.diff(np.flatnonzero(~along.empty)) > 1
        step, line = step[jumps & ~gaps[step]], line[jumps & ~gaps[step]]
        ends = np.moveaxis(torn, axis, 0)
        ends[step, line] = ends[step + 1, line] = True
    return torn


def continued(points: Floats, spherical: bool) -> Floats:
    """The points, with a few layers of the missing ones carried on in straight lines."""
    padded = np.pad(points, ((2, 2), (2, 2), (0, 0)), constant_values=np.nan)
    row, column = (index + 2 for index in np.nonzero(np.isnan(points[..., 0])))
    for _ in range(_GHOSTS):
        total, count = np.zeros((len(row), 3)), np.zeros((len(row), 1))
        for j, i in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            guess = 2 * padded[row + j, column + i] - padded[row + 2 * j, column + 2 * i]
            known = np.isfinite(guess[:, :1])
            total, count = total + np.where(known, guess, 0), count + known
        found = count[:, 0] > 0
        scale = np.linalg.norm(total, axis=1, keepdims=True) if spherical else count
        padded[row[found], column[found]] = total[found] / scale[found]
        row, column = row[~found], column[~found]
    return np.ascontiguousarray(padded[2:-2, 2:-2])
