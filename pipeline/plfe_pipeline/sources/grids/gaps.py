"""Where a grid is not one whole sheet: jumps in it, and nodes with no position.

A jump, as between two swaths or two scans, becomes a gap of empty rows or columns in index space.
Each side is then an edge of the grid, which no fit, cell or map crosses.
"""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.patches.grid.axis import HALO
from plfe_pipeline.cf.positions.missing import step_lengths, typical

_GHOSTS = 4  # layers of positions that are made up past an edge, for the map's stencil
_PROBES = 48  # lines across which a jump is looked for
_FAR_ON_AN_AXIS = 10  # Fits use the true positions along an axis, and can bridge more.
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
    flat, width = padded.reshape(-1, 3), padded.shape[1]
    known = np.isfinite(flat[:, 0])
    left = np.flatnonzero(np.pad(np.isnan(points[..., 0]), 2))
    for _ in range(_GHOSTS):
        ways = {
            step: known[left + step] & known[left + 2 * step] for step in (1, -1, width, -width)
        }
        count = np.sum(list(ways.values()), axis=0)
        found = count > 0
        layer, total = left[found], np.zeros((np.count_nonzero(found), 3))
        for step, usable in ways.items():
            among = np.flatnonzero(usable[found])
            at = layer[among] + step
            total[among] += 2 * flat.take(at, axis=0) - flat.take(at + step, axis=0)
        scale = np.sqrt(np.einsum("nk,nk->n", total, total)) if spherical else count[found]
        flat[layer], known[layer], left = total / scale[:, None], True, left[~found]
    return np.ascontiguousarray(padded[2:-2, 2:-2])


def spread_axis(nodes: Floats) -> tuple[Floats, Spread]:
    """Ascending nodes with empty ones in each jump, which carry on the spacing of its two sides."""
    steps = np.diff(nodes)
    beside = np.pad(steps, 1, "reflect") if len(steps) > 2 else np.full(len(steps) + 2, np.inf)
    usual = np.maximum(np.maximum(beside[:-2], beside[2:]), np.median(steps))
    parts, stored, start = [], [], 0
    for jump in np.flatnonzero(steps > _FAR_ON_AN_AXIS * usual).tolist():
        sides = beside[jump], beside[jump + 2]
        counts = [min(int(steps[jump] / step / 2 - 0.25), HALO) for step in sides]
        ghosts = [step * np.arange(1, count + 1) for step, count in zip(sides, counts, strict=True)]
        parts += [
            nodes[start : jump + 1],
            nodes[jump] + ghosts[0],
            nodes[jump + 1] - ghosts[1][::-1],
        ]
        stored += [np.arange(start, jump + 1), np.repeat([jump, jump + 1], counts)]
        start = jump + 1
    opened, order = (
        np.concatenate([*parts, nodes[start:]]),
        np.concatenate([*stored, np.arange(start, len(nodes))]),
    )
    return opened, Spread(order, opened != nodes[order], False)
