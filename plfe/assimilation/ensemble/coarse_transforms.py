"""Ensemble transforms computed on a coarse lattice of a patch's nodes, and interpolated."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.ensemble.transforms import local_transforms
from plfe.assimilation.observations import ObservationArrays
from plfe.geometry.surfaces import length

COARSE_BYTES = 96 << 20
_WIDEST_STEP = 0.2
# In the middles of cells, and for the worst of fields: one that is unrelated to the weights.
_TOLERANCE = 0.028
# At the edge of the observations' reach, the error gathers in a few cells.
_EDGE_TOLERANCE = 0.015
_PLACE_TOLERANCE = 0.003
# A change to the members of less than this many spreads is not held to a relative tolerance.
_SLIGHT = 0.01


@dataclass(frozen=True, eq=False)
class CoarseTransforms:
    down: Floats  # (patch rows, lattice rows), the interpolation matrix
    across: Floats  # (patch columns, lattice columns)
    transforms: Floats  # (lattice rows, lattice columns, members, members)

    def at(self, rows: Ints, columns: Ints) -> Floats:
        """The transforms at the patch's nodes rows × columns."""
        return _interpolate(self.down[rows], self.across[columns], self.transforms)

    @property
    def observed(self) -> Bools:
        """Which nodes of the lattice have an observation within the taper's support."""
        return np.abs(self.transforms[..., 0]).max(axis=2) > 0


def coarse_transforms(points: Floats, observations: ObservationArrays) -> CoarseTransforms | None:
    """The coarsest lattice on a patch's `points` that passes its checks, or None if none pays."""
    members = observations.background.shape[1]
    most = min(points[..., 0].size / 2, COARSE_BYTES / (8 * members**2))
    arcs = _arc_length(points), _arc_length(points.transpose(1, 0, 2))
    step = _WIDEST_STEP
    while True:
        rows, columns = (_lattice_nodes(arc, step / _WIDEST_STEP) for arc in arcs)
        if len(rows) * len(columns) > most or step < 1e-4:
            return None
        down, across = _spline_matrix(arcs[0], rows), _spline_matrix(arcs[1], columns)
        places = points[np.ix_(rows, columns)]
        # A grid that bends or jumps between the lattice's nodes cannot be interpolated along.
        if length(_interpolate(down, across, places) - points).max() > _PLACE_TOLERANCE:
            step *= 0.6
            continue
        transforms = local_transforms(places.reshape(-1, places.shape[-1]), observations)
        lattice = CoarseTransforms(
            down, across, transforms.reshape(*places.shape[:2], members, members)
        )
        tolerance = _TOLERANCE if lattice.observed.all() else _EDGE_TOLERANCE
        excess = _error(lattice, points, rows, columns, observations) / tolerance
        if excess <= 1:
            return lattice
        step *= min(max(0.85 * excess ** (-1 / 3), 0.3), 0.75)


def _arc_length(points: Floats) -> Floats:
    """The distance along the first axis, where its steps are longest. Strictly increasing."""
    steps = length(np.diff(points[:, :: max(points.shape[1] // 8, 1)], axis=0)).max(axis=1)
    return np.concatenate([[0], np.cumsum(steps + 1e-6 * steps.max(initial=1e-9))])


def _lattice_nodes(arc: Floats, fineness: float) -> Ints:
    cells = math.ceil(max(arc[-1] / _WIDEST_STEP, 4) / fineness)
    wanted = np.linspace(0, arc[-1], min(cells, 4 * len(arc)) + 2)
    # A spline is several times less accurate in its end cells, so those are half as wide.
    wanted = (wanted - wanted[1] / 2) * (len(wanted) - 1) / (len(wanted) - 2)
    return np.unique(np.rint(np.interp(wanted, arc, np.arange(len(arc)))).astype(np.int64))


def _spline_matrix(arc: Floats, nodes: Ints) -> Floats:
    if len(nodes) == len(arc):
        return np.eye(len(arc))
    return make_interp_spline(arc[nodes], np.eye(len(nodes)), k=min(len(nodes) - 1, 3))(arc)


def _interpolate(down: Floats, across: Floats, values: Floats) -> Floats:
    rows = (down @ values.reshape(len(values), -1)).reshape(len(down), values.shape[1], -1)
    return (across @ rows).reshape(len(down), len(across), *values.shape[2:])


def _error(
    lattice: CoarseTransforms,
    points: Floats,
    rows: Ints,
    columns: Ints,
    observations: ObservationArrays,
) -> float:
    """The relative error in the middles of some cells, in the mean's weights or the members'."""
    rows, columns = _middles(rows), _middles(columns)
    # Most cells may be out of every observation's reach, and enough of the rest must be probed.
    stride = (1, 2, 4, 4, 8)[min(int(lattice.observed.sum()) // 80, 4)]
    probed = [columns[(3 * index) % stride :: stride] for index in range(len(rows))]
    pairs = [(row, some) for row, some in zip(rows, probed, strict=True) if len(some)]
    exact = local_transforms(np.vstack([points[row, some] for row, some in pairs]), observations)
    guess = np.vstack([lattice.at(row[None], some)[0] for row, some in pairs])
    (mean_error, spread_error), (mean, spread) = _sizes(guess - exact), _sizes(exact)
    return max(mean_error / max(mean, _SLIGHT), spread_error / max(spread, _SLIGHT))


def _middles(nodes: Ints) -> Ints:
    return (nodes[1:] + nodes[:-1]) // 2 if len(nodes) > 1 else nodes


def _sizes(transforms: Floats) -> Floats:
    """How far transforms move the mean, and the members about it, in spreads."""
    mean = transforms.mean(axis=2, keepdims=True)
    members = transforms.shape[1]
    return np.sqrt([members * np.square(part).mean() for part in (mean, transforms - mean)])
