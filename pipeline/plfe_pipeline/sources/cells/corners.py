"""Checking a file's cell corners against its nodes, and against each other."""

import itertools

import numpy as np

from plfe.arrays import Bools, Floats
from plfe_pipeline.cf.frames import EARTH_RADIUS, embedded
from plfe_pipeline.sources.cells.box_overlaps import Quads

_ROWS = 256  # that are checked together
_FURTHEST = 4  # times as far from its node as the furthest corner half-way to the neighbours
_SAME_CORNER = 0.03  # of a cell's shorter side
_ROUNDING = 4 / EARTH_RADIUS  # of degrees in float32
_TOO_MANY = 0.02  # of the cells, beyond which those that pass are not trusted either


def sound_corners(
    given: Quads, rebuilt: Quads, nodes: tuple[Floats, Floats]
) -> tuple[Quads, Bools]:
    """The given corners, with the `rebuilt` ones in place of unsound ones; and those cells.

    Sound corners enclose their node, and meet those of the next cell. A cell that has no rebuilt
    corners has no node, and is left out.
    """
    (x, y), every = np.broadcast_arrays(*nodes), slice(None)
    absent, unsound = np.isnan(rebuilt.x + rebuilt.y).any(-1), np.empty(x.shape, bool)
    for start in range(0, len(x), _ROWS):
        rows = slice(max(start - 1, 0), start + _ROWS + 1)
        found = _unsound(given.part(rows, every), rebuilt.part(rows, every), x[rows], y[rows])
        unsound[start : start + _ROWS] = found[start - rows.start :][:_ROWS]
    unsound &= ~absent
    if unsound.sum() > max(_TOO_MANY * unsound.size, 2 * sum(unsound.shape)):
        return rebuilt, unsound
    instead = (unsound | absent)[..., None]
    x, y = np.where(instead, rebuilt.x, given.x), np.where(instead, rebuilt.y, given.y)
    return Quads(x, y, given.frame), unsound


def _unsound(given: Quads, rebuilt: Quads, x: Floats, y: Floats) -> Bools:
    spherical, node = given.frame.spherical, embedded(x, y, given.frame)[..., None, :]
    corners, usual = (embedded(quads.x, quads.y, given.frame) for quads in (given, rebuilt))
    spokes = corners - node
    reach, usual_reach = (np.linalg.norm(c - node, axis=-1).max(-1) for c in (corners, usual))
    # The triangles from the node to each side all turn one way if the node is inside.
    up = node if spherical else np.array([0.0, 0.0, 1.0])
    triangles = (np.cross(spokes, np.roll(spokes, -1, axis=-2)) * up).sum(-1)
    enclosed = np.abs(triangles.sum(-1)) > 0.7 * np.abs(triangles).sum(-1)
    side = np.linalg.norm(usual - np.roll(usual, 1, axis=-2), axis=-1).min(-1)
    slack = _SAME_CORNER * side + _ROUNDING * spherical
    apart = _apart(corners, slack) | _apart(corners.swapaxes(0, 1), slack.T).T
    return apart | ~(enclosed & (reach < _FURTHEST * usual_reach))


def _apart(corners: Floats, slack: Floats) -> Bools:
    """Whether a cell has a neighbour in the row before or after, and shares a side with neither."""
    room, shared = np.maximum(slack[1:], slack[:-1]), np.zeros(slack[1:].shape, int)
    for a, b in itertools.product(range(4), repeat=2):
        gap = corners[1:, :, a] - corners[:-1, :, b]
        shared += np.einsum("...k,...k", gap, gap) <= room**2
    there, joined = (np.pad(each, ((1, 1), (0, 0))) for each in (np.isfinite(room), shared >= 2))
    return (there[1:] | there[:-1]) & ~(joined[1:] | joined[:-1])
