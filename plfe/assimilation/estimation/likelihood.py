"""A composite likelihood of observations, whose cost is bounded however many there are.

It is a sum over blocks of neighbours. Some are drawn from all the observations, and see the finest
scales and the noise. Others are drawn from ever thinner samples, and see the longer scales.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from plfe.arrays import Floats, Ints
from plfe.assimilation.covariance import Covariance, coordinates, covariate_weights, terms_of
from plfe.assimilation.covariance_kernels import DEPTH, LEVEL
from plfe.geometry.surfaces import Surface, length

_WHOLE = 300  # Up to this many observations are one block, and the likelihood is exact.
_BLOCK = 96
_FINEST_BLOCKS, _THINNED_BLOCKS, _THINNING = 56, 14, 6
_MOST_SLICES = 32
_LEAST_NOISE = 1e-9  # of the variance, so that repeated stations stay solvable


@dataclass(frozen=True, eq=False)
class FitData:
    """A row for each usable observation."""

    surface: Surface
    points: Floats  # (n, 2 or 3), embedded in the surface
    values: Floats
    error: Floats | None  # if it is known
    slices: Ints  # Observations in different slices are independent.
    others: Floats | None = None  # (n, 3): depth, time and level, as the kernels take them
    spread: Floats | None = None  # the background's error, where that is a field
    covariates: Floats | None = None  # (n, covariates)
    covariate_names: tuple[str, ...] = ()
    unknown_mean: bool = False


class Evidence(NamedTuple):
    misfit: float  # The quadratic part of −2·log-likelihood,
    volume: float  # and the part that is a determinant.
    slopes: Floats  # of the covariates


class BlockLikelihood:
    """With an unknown mean, each block has its own, and the likelihood is that of the contrasts."""

    def __init__(self, data: FitData) -> None:
        blocks = _blocks(data)
        rows = np.concatenate(blocks)
        self._ends = np.cumsum([len(block) for block in blocks])
        self._local = np.vstack(
            [data.surface.localise(data.points[b], data.points[b].mean(axis=0)) for b in blocks]
        )
        self._others = None if data.others is None else data.others[rows]
        self._unknown_mean = data.unknown_mean
        self._spread = np.ones(len(rows)) if data.spread is None else data.spread[rows]
        self._error = None if data.error is None else data.error[rows]
        covariates = np.empty((len(rows), 0)) if data.covariates is None else data.covariates[rows]
        self.covariates, self._names = covariates, data.covariate_names
        columns = np.column_stack([np.ones(len(rows)), covariates, data.values[rows]])
        if data.unknown_mean:
            columns[:, 1:] -= columns[:, 1:].mean(axis=0)
        self._columns = columns / self._spread[:, None]
        self.count = len(rows) - data.unknown_mean * len(blocks)
        self.deviation = float(np.sqrt(np.square(self._columns[:, -1]).mean()))
        self.spacing, self.extent = _distances(np.split(self._local, self._ends[:-1]))

    def __call__(self, covariance: Covariance) -> Evidence:
        points = coordinates(self._local, covariance.anisotropy, covariance.angle, self._others)
        terms = terms_of(covariance.scales)._replace(
            in_depth_or_time=bool(points[DEPTH:LEVEL].any()),
            between_levels=bool(points[LEVEL].any()),
        )
        if covariance.covariate_distances:
            points[DEPTH] = self.covariates @ covariate_weights(covariance, self._names)
            terms = terms._replace(depth_is_distance=True)
        error: Any = covariance.error if self._error is None else self._error
        noise = np.square(error / self._spread) + _LEAST_NOISE * covariance.background_error**2
        white, roots = np.empty_like(self._columns), np.empty(len(noise))
        starts = np.append(0, self._ends[:-1])
        for start, stop in zip(starts.tolist(), self._ends.tolist(), strict=True):
            matrix = terms.among(points[:, start:stop].copy())
            matrix.ravel()[:: stop - start + 1] += noise[start:stop]
            factor, _ = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            white[start:stop] = lapack.dtrtrs(factor, self._columns[start:stop], lower=True)[0]
            roots[start:stop] = factor.diagonal()
        volume = 2 * np.log(roots).sum()
        if self._unknown_mean:
            along = np.add.reduceat(white * white[:, :1], starts)
            white -= white[:, :1] * (along / along[:, :1]).repeat(self._ends - starts, axis=0)
            volume += np.log(along[:, 0]).sum()
        design, values = white[:, 1:-1], white[:, -1]
        slopes = np.linalg.lstsq(design, values)[0] if design.size else np.zeros(0)
        return Evidence(float(np.square(values - design @ slopes).sum()), float(volume), slopes)


def _blocks(data: FitData) -> list[Ints]:
    """The rows of each block. They do not depend on the order of the table."""
    random = np.random.default_rng(0)
    order = np.lexsort((data.values, data.slices, *data.points.T))
    # A report that is there twice is no evidence that reports have no error.
    same = [data.values[:, None], data.points, data.slices[:, None], data.others]
    repeats = [(np.diff(each[order], axis=0) == 0).all(axis=1) for each in same if each is not None]
    order = order[np.append(True, ~np.all(repeats, axis=0))]
    order = order[random.permutation(len(order))]
    order = order[np.argsort(data.slices[order], kind="stable")]
    slices = np.split(order, np.flatnonzero(np.diff(data.slices[order])) + 1)
    if len(order) <= _WHOLE:
        return slices
    slices = _evenly([rows for rows in slices if len(rows) > 1] or slices, _MOST_SLICES * _BLOCK)
    place = data.points
    if data.others is not None:
        # Blocks that are a few scales deep, and so hold several places at each depth.
        width = np.ptp(data.points, axis=0).max() * min(_BLOCK / len(order), 1) ** 0.5
        place = np.column_stack([data.points, data.others * width / 2])
    blocks, most = [], _FINEST_BLOCKS
    while slices:
        counts = np.array([-(-len(rows) // _BLOCK) for rows in slices])
        chosen = np.unique(np.linspace(0, counts.sum(), most, endpoint=False).astype(int))
        for rows, count, stop in zip(slices, counts, np.cumsum(counts), strict=True):
            own = chosen[(chosen >= stop - count) & (chosen < stop)] - (stop - count)
            blocks += _leaves(place, rows, count, own)
        slices = [r[: max(len(r) // _THINNING, _BLOCK)] for r in slices if len(r) > _BLOCK]
        most = _THINNED_BLOCKS
    return blocks


def _evenly(items: list[Ints], most: int) -> list[Ints]:
    return items[:: -(-len(items) // most)]


def _leaves(place: Floats, rows: Ints, count: int, chosen: Ints) -> list[Ints]:
    """The `chosen` ones of `count` compact sets of equal size."""
    if count == 1 or not len(chosen):
        return [rows] * len(chosen)
    own, half = place[rows], count // 2
    rows = rows[np.argsort(own[:, np.ptp(own[:1000], axis=0).argmax()], kind="stable")]
    cut = len(rows) * half // count
    random = np.random.default_rng(count)
    return [
        *_leaves(place, random.permutation(rows[:cut]), half, chosen[chosen < half]),
        *_leaves(
            place, random.permutation(rows[cut:]), count - half, chosen[chosen >= half] - half
        ),
    ]


def _distances(blocks: list[Floats]) -> tuple[float, float]:
    """A short distance between neighbours, and the width of the widest block."""
    nearest, widest = [], 0.0
    for block in blocks:
        apart = length(block[:, None] - block)
        widest = max(widest, float(apart.max()))
        nearest.append(np.where(apart > 0, apart, np.inf).min(axis=1))
    found = np.concatenate(nearest)
    return (float(np.quantile(found[found < np.inf], 0.25)) if widest else 0.0), widest
