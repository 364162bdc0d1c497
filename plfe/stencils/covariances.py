"""The covariances that a stencil may take: the coast's, and the rough ones stretched each way."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.reference.covariance_mixtures import ROUGH, SMOOTH, WIDTHS, build_covariances
from plfe.reference.priors import Prior, PriorOption

# Saved weights name a covariance by its place in this list, so a change needs a new format.
_STRETCHES = (1.0, 1.12, 1 / 1.12)  # Lengths along x are times this, and along y over it.
# The coast blends its covariances, and a stencil takes one. So the two on either side of the one
# for eddies are left out: aliased eddies would choose them. The coast's last stands for the smooth.
_ROUGH = [0, 1, 2, 3, 5]
_USUAL = 3  # Smooth enough for eddies, with a rough tail that keeps its weights small.


class StencilCovariances(NamedTuple):
    """Each is a sum over Gaussians of share · exp(−rate_y · dy² − rate_x · dx²)."""

    shares: Floats  # (covariance, Gaussian)
    rates: Floats  # (covariance, y or x, Gaussian)
    smooth: Bools  # Those that are safe only for data that the nodes resolve.
    usual: int  # The one for data that says nothing.


@lru_cache(maxsize=8)
def stencil_covariances(prior: PriorOption) -> StencilCovariances:
    mixture = build_covariances(Prior(prior)).mixture
    rough, smooth = mixture[ROUGH].T, mixture[SMOOTH].T
    listed = [(rough[0], 1.0, False)]
    if Prior(prior).adapts:
        listed = [(shares, stretch, False) for stretch in _STRETCHES for shares in rough[_ROUGH]]
        listed += [(shares, 1.0, True) for shares in (rough[-1], *smooth)]
    shares, stretches, is_smooth = map(np.array, zip(*listed, strict=True))
    rates = 0.5 / (np.stack([1 / stretches, stretches], 1)[..., None] * WIDTHS) ** 2
    shares = np.ascontiguousarray(np.where(shares > 1e-18, shares, 0))
    return StencilCovariances(shares, rates, is_smooth, min(_USUAL, len(shares) - 1))
