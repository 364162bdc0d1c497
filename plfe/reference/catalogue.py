"""The reference operators of gridded fields, computed once and shared by every task."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from plfe.reference.covariance_mixtures import CovarianceMixtures, build_covariances
from plfe.reference.priors import Prior, PriorOption
from plfe.reference.svd import centred_nodes
from plfe.reference.weight_tables import WeightTables, build_tables

_SHARED_WINDOWS = (25, 17, 13)


@dataclass(frozen=True, eq=False)
class Catalogue:
    prior: Prior
    covariances: CovarianceMixtures
    even: dict[int, WeightTables]  # By the number of nodes.

    def tables(self, positions: tuple[float, ...], brief: bool) -> WeightTables:
        """The shared reference, or a local one for a short axis or for uneven `positions`."""
        if not brief and len(positions) in self.even and (np.diff(positions) == 1).all():
            return self.even[len(positions)]
        return _local_tables(replace(self.prior, brief=brief), positions)


@lru_cache(maxsize=96)
def _local_tables(prior: Prior, positions: tuple[float, ...]) -> WeightTables:
    return build_tables(prior, np.array(positions))


@lru_cache(maxsize=8)
def build_catalogue(prior: PriorOption = "auto", cell_means: bool = False) -> Catalogue:
    chosen = Prior(prior, cell_means=cell_means)
    even = {nodes: build_tables(chosen, centred_nodes(nodes)) for nodes in _SHARED_WINDOWS}
    return Catalogue(chosen, build_covariances(chosen), even)
