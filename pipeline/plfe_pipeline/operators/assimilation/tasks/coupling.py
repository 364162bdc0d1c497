"""How an analysis joins its slices: in depth, in time, and between neighbouring levels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.assimilation.graded_solves import SLAB
from plfe_pipeline.operators.assimilation.observations.network import Network


@dataclass(frozen=True, eq=False)
class Coupling:
    scales: tuple[float | None, float | None, float | None]  # of depth, time and level, if in use
    # For each dimension that is joined: which of the three it is, and its scaled coordinates, or
    # None where the levels slope.
    axes: Mapping[Hashable, tuple[int, Floats | None]]

    # What one unit of each covariate adds to the place of a depth, where that is not in use.
    covariate_weights: Floats | None = None

    @property
    def active(self) -> tuple[bool, bool, bool]:
        depth, time, level = (scale is not None for scale in self.scales)
        return depth, time, level

    def scaled(self, network: Network) -> Floats:
        """(rows, 3), as the solvers take them."""
        scaled = np.where(self.active, network.others / [scale or 1 for scale in self.scales], 0)
        if self.covariate_weights is not None:
            scaled[:, 0] = network.covariates @ self.covariate_weights
        return scaled

    def slice_numbers(self, network: Network, dims: Sequence[Hashable]) -> Ints:
        """The same number for the rows that are analysed together."""
        numbers = np.zeros(len(network), np.int64)
        for dim in dims:
            if dim not in self.axes:
                numbers = numbers * (network.slices[dim].max(initial=0) + 2) + network.slices[dim]
        return numbers

    def of_nodes(self, spans: Mapping[Hashable, slice]) -> list[Floats]:
        """The three for each slice of a tile, as (slices, 1, 1)."""
        others = np.zeros((3, *(span.stop - span.start for span in spans.values())))
        for axis, (dim, span) in enumerate(spans.items()):
            which, values = self.axes.get(dim, (0, None))
            if values is not None:
                np.moveaxis(others[which], axis, -1)[...] = values[span]
        return list(others.reshape(3, -1, 1, 1))

    def bounds(self, spans: Mapping[Hashable, slice]) -> Floats:
        """(2, 3): those of all the slabs that a tile's slices may lie in."""
        cells = np.floor(np.array(self.of_nodes(spans))[..., 0, 0].T / SLAB)
        bounds = np.array([cells.min(axis=0), cells.max(axis=0) + 1]) * SLAB
        if any(values is None for _, values in self.axes.values()):
            bounds[:, 0] = -np.inf, np.inf
        return bounds
