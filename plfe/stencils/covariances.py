"""The covariances that a stencil may take, and what it costs to take the wrong one."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.reference.covariance_mixtures import (
    ROUGH,
    SMOOTH,
    WIDTHS,
    build_covariances,
    matern_mixture,
)
from plfe.reference.priors import Prior, PriorOption
from plfe.reference.spectra import Matern, RoughTail

_STRETCHES = (1.0, 1.12, 1 / 1.12)  # Lengths along x are times this, and along y over it.
# Fields that are smooth down to their noise or packing error, which has no direction.
_NOISY = tuple(RoughTail(Matern(2.5, 0.05), crossover) for crossover in (1.3, 2.0))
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
    """Saved weights name a covariance by its place, so a new one goes last, in a new format."""
    mixture = build_covariances(Prior(prior)).mixture
    rough, smooth = mixture[ROUGH].T, mixture[SMOOTH].T
    listed = [(rough[0], 1.0, "shore")]
    if Prior(prior).adapts:
        listed = [
            *((rough[k], stretch, "rough") for stretch in _STRETCHES for k in (0, 1, 2, 3, 5)),
            *((shares, 1.0, "smooth") for shares in (rough[-1], *smooth)),
            *((rough[6], stretch, "rough") for stretch in _STRETCHES),
            *((matern_mixture(spectrum), 1.0, "rough") for spectrum in _NOISY),
            # Its short range continues no slope far. In open water, aliased eddies would choose it.
            (rough[4], 1.0, "shore"),
        ]
    shares, stretches, roles = map(np.array, zip(*listed, strict=True))
    rates = 0.5 / (np.stack([1 / stretches, stretches], 1)[..., None] * WIDTHS) ** 2
    shares, last = np.ascontiguousarray(np.where(shares > 1e-18, shares, 0)), len(listed) - 1
    families = np.flatnonzero(roles == "rough"), np.flatnonzero(roles == "smooth")
    return StencilCovariances(shares, rates, *families, min(_USUAL, last), last)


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
