"""The covariances that a stencil may take, and what it costs to take the wrong one."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.reference.covariance_mixtures import WIDTHS, matern_mixture
from plfe.reference.priors import PriorOption
from plfe.reference.spectra import Matern, RoughTail

_STRETCHES = (1.0, 1.12, 1 / 1.12)  # Lengths along x are times this, and along y over it.
_ROUGH = (
    Matern(0.5, 0.05),
    Matern(1.0, 0.05),
    Matern(1.0, 0.4),
    RoughTail(Matern(2.5, 0.4), 1.0),
    Matern(2.5, 1.2),
)
_SMOOTH = (Matern(8.0, 1.0), Matern(4.0, 0.5), Matern(8.0, 1.5), Matern(8.0, 0.7))
_GAUSSIAN_WIDTHS = 2.0 ** np.arange(1.0, 3.5, 0.5)
_EDDIES = Matern(4.0, 1.8)
# Fields that are smooth down to their noise or packing error, which has no direction.
_NOISY = tuple(RoughTail(Matern(2.5, 0.05), crossover) for crossover in (1.3, 2.0))
# Its short range continues no slope far. In open water, aliased eddies would choose it.
_SHORE = RoughTail(Matern(2.5, 1.2), 3.0)
_USUAL = 3  # Smooth enough for eddies, with a rough tail that keeps its weights small.
_SIDE = 8  # of the stencil whose losses are reckoned


class StencilCovariances(NamedTuple):
    """Each is a sum over Gaussians of share · exp(−rate_y · dy² − rate_x · dx²)."""

    shares: Floats  # (covariance, Gaussian)
    rates: Floats  # (covariance, y or x, Gaussian)
    rough: Ints  # Those that a square of measured data may take,
    smooth: Ints  # and those that are safe only for data that the nodes resolve.
    usual: int  # The one for data that says nothing.
    shore: int  # The one that takes the place of any rough one beyond the last wet nodes.


@lru_cache(maxsize=8)
def stencil_covariances(prior: PriorOption) -> StencilCovariances:
    listed = [(matern_mixture(prior), 1.0, "shore")] if isinstance(prior, Matern) else _adaptive()
    shares, stretches, roles = map(np.array, zip(*listed, strict=True))
    rates = 0.5 / (np.stack([1 / stretches, stretches], 1)[..., None] * WIDTHS) ** 2
    shares, last = np.ascontiguousarray(np.where(shares > 1e-18, shares, 0)), len(listed) - 1
    families = np.flatnonzero(roles == "rough"), np.flatnonzero(roles == "smooth")
    return StencilCovariances(shares, rates, *families, min(_USUAL, last), last)


def _adaptive() -> list[tuple[Floats, float, str]]:
    """Saved weights name a covariance by its place, so a new one goes last, in a new format."""
    gaussians = np.isclose(WIDTHS, _GAUSSIAN_WIDTHS[:, None]).astype(float)
    return [
        *((matern_mixture(each), stretch, "rough") for stretch in _STRETCHES for each in _ROUGH),
        *((shares, 1.0, "smooth") for shares in (*map(matern_mixture, _SMOOTH), *gaussians)),
        *((matern_mixture(_EDDIES), stretch, "rough") for stretch in _STRETCHES),
        *((matern_mixture(each), 1.0, "rough") for each in _NOISY),
        (matern_mixture(_SHORE), 1.0, "shore"),
    ]


def losses(shares: Floats, rates: Floats) -> Floats:
    """(true covariance, the one taken): the mean squared error over the least that it could be.

    It is that of a stencil in open water, at the middles of its central cell and of two sides.
    """
    places = np.append(np.arange(float(_SIDE)), (_SIDE - 1) / 2)
    bells = np.exp(-np.minimum(rates[..., None, None] * (places[:, None] - places) ** 2, 100))
    table = np.einsum("cg,cgab,cgij->caibj", shares, bells[:, 0], bells[:, 1], optimize=True)
    nodes, centre = table[:, :-1, :-1], _SIDE // 2
    between = nodes[..., :-1, :-1].reshape(len(shares), _SIDE**2, -1)
    to_targets = nodes[..., [-1, -1, centre], [-1, centre, -1]].reshape(len(shares), -1, 3)
    solved = np.linalg.solve(between, np.insert(to_targets, 0, 1, axis=2))
    level, weights = solved[..., :1] / solved[..., :1].sum(1, keepdims=True), solved[..., 1:]
    weights += level * (1 - weights.sum(1, keepdims=True))
    errors = 1 + (weights * (between[:, None] @ weights - 2 * to_targets[:, None])).sum(-2)
    return errors.sum(-1) / errors.sum(-1).diagonal()[:, None]
