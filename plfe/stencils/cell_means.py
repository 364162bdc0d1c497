"""Kriging from the means of a few cells to the Gauss points of the cell in their middle.

Each covariance is a sum of Gaussians, and a Gaussian is a product of one factor for each axis. So
its means over cells are too, whatever their widths and weights.
"""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.stencils.covariances import StencilCovariances

_NUGGET = 1e-12  # It keeps a smooth covariance's matrix regular in spite of rounding.
_BATCH = 64  # windows


class AxisWindows(NamedTuple):
    """The windows of some cells along one axis. Cells whose windows are alike share a kind."""

    kinds: Ints
    points: Floats  # (kind, cell, Gauss point), in the window's mean step
    weights: Floats
    own: Ints  # (kind,): the cell that the window is for

    @classmethod
    def of(cls, points: Floats, weights: Floats, own: Ints) -> "AxisWindows":
        """From the Gauss points and weights of the true means of each window's cells."""
        points = points - points[:, :1, :1]
        points = points / points[:, -1:, :1] * (points.shape[1] - 1)
        return cls(*_distinct(points, weights, own))

    def factors(self, rates: Floats) -> tuple[Floats, Floats]:
        """Each Gaussian between cells, and between a cell and a point of the own one."""
        count, cells, order = self.points.shape
        squares = (self.points[:, :, :, None, None] - self.points[:, None, None]) ** 2
        bells = np.exp(-np.minimum(squares[:, None] * rates.reshape(-1, 1, 1, 1, 1), 100))
        to_points = np.einsum("kgapbq,kap->kgabq", bells, self.weights)
        between = np.einsum("kgabq,kbq->kgab", to_points, self.weights)
        own = to_points[np.arange(count), :, :, self.own]
        return between.reshape(count, -1, cells**2), own.reshape(count, -1, cells * order)


def _distinct(points: Floats, weights: Floats, own: Ints) -> tuple[Ints, Floats, Floats, Ints]:
    rows = np.column_stack([each.reshape(len(own), -1) for each in (points, weights, own)])
    _, first, kinds = np.unique(rows.round(9), axis=0, return_index=True, return_inverse=True)
    return kinds.ravel(), points[first], weights[first], own[first]


def point_weights(
    y: AxisWindows,
    x: AxisWindows,
    kinds: Ints,
    used: Bools,
    covariances: StencilCovariances,
) -> Floats:
    """The weights (window, Gauss point, cell) of the `used` cells, which sum to one.

    `kinds` has a row for each window: its covariance, and its kind along y and along x.
    """
    (tall, order), wide = y.points.shape[1:], x.points.shape[1]
    cells, weights = tall * wide, np.empty((len(kinds), order**2, tall * wide))
    for choice in np.unique(kinds[:, 0]):
        shares, rates = covariances.shares[choice], covariances.rates[choice]
        windows = np.flatnonzero(kinds[:, 0] == choice)
        factors, places = [], []
        for axis, own, rate in zip((y, x), kinds[windows, 1:].T, rates[:, shares > 0], strict=True):
            present, place = np.unique(own, return_inverse=True)
            factors.append(AxisWindows(present, *(a[present] for a in axis[1:])).factors(rate))
            places.append(place)
        for first in range(0, len(windows), _BATCH):
            some = slice(first, first + _BATCH)
            between, to_points = (
                (
                    (down[places[0][some]].swapaxes(1, 2) * shares[shares > 0])
                    @ along[places[1][some]]
                )
                .reshape(-1, tall, size[0], wide, size[1])
                .swapaxes(2, 3)
                .reshape(-1, cells, size[0] * size[1])
                for down, along, size in zip(*factors, ((tall, wide), (order, order)), strict=True)
            )
            weights[windows[some]] = _kriged(between, to_points, used[windows[some]])
    return weights


def _kriged(between: Floats, to_points: Floats, used: Bools) -> Floats:
    between *= used[:, :, None] & used[:, None]
    np.einsum("wii->wi", between)[...] += np.where(used, _NUGGET, 1)
    wanted = np.concatenate([np.ones((*used.shape, 1)), to_points], axis=2) * used[..., None]
    solved = np.linalg.solve(between, wanted)
    level = solved[..., :1] / solved[..., :1].sum(1, keepdims=True)
    return (solved[..., 1:] + level * (1 - solved[..., 1:].sum(1, keepdims=True))).swapaxes(1, 2)
