"""Evaluate a patch's fit, its mean and its explained variance, at the patch's nodes."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from plfe.arrays import Floats, Ints
from plfe.assimilation.kriging import BATCH
from plfe.geometry.surfaces import PatchChart

Posterior = Callable[[Floats], Floats]

_TOLERANCE = 2e-3


def at_points(fit: Posterior, points: Floats) -> Floats:
    return np.hstack([fit(points[at : at + BATCH]) for at in range(0, len(points), BATCH)])


def at_smooth_nodes(
    fit: Posterior, core: PatchChart, nodes: tuple[Ints, Ints], wavenumber: float
) -> Floats:
    """Evaluate a fit with little energy past `wavenumber` at few points, and interpolate."""
    halves = np.maximum([core.half_u, core.half_v], 1e-9)
    sizes = np.ceil(wavenumber * (halves + 2)).astype(int)
    while 1.5 * math.prod(sizes) < core.u.size:
        series = _chebyshev_series(fit, core, halves, sizes)
        if series is not None:
            return _sum_series(series, np.column_stack([core.u[nodes], core.v[nodes]]) / halves)
        sizes = sizes * 7 // 5
    return at_points(fit, core.points[nodes])


def _chebyshev_series(
    fit: Posterior, core: PatchChart, halves: Floats, sizes: Ints
) -> Floats | None:
    """The coefficients (2, v, u) on the core's box, or None if the series has not converged."""
    along, across = (chebpts1(size) for size in sizes)
    lattice = core.surface.lift(halves[0] * along, halves[1] * across[:, None])
    samples = at_points(fit, lattice.reshape(math.prod(sizes), -1)).reshape(2, *lattice.shape[:2])
    to_u, to_v = (np.linalg.inv(chebvander(t, len(t) - 1)) for t in (along, across))
    series = to_v @ samples @ to_u.T
    tail = np.sqrt(sum(np.square(s[:, -2:]).sum(axis=(1, 2)) for s in (series, series.mT)))
    # The variance that is left can be a tiny part of the prior's, and must still be right.
    scale = [np.sqrt(np.square(samples[0]).mean()), 4 * np.quantile(1 - samples[1], 0.1)]
    return series if (tail <= _TOLERANCE * np.array(scale) + 1e-14).all() else None


def _sum_series(series: Floats, chart: Floats) -> Floats:
    def total(batch: Floats) -> Floats:
        in_u = chebvander(batch[:, 0], series.shape[2] - 1).T
        in_v = chebvander(batch[:, 1], series.shape[1] - 1).T
        return np.einsum("qvp,vp->qp", series @ in_u, in_v)

    return at_points(total, chart)
