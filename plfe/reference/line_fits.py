"""The fit of one spectrum on one line of nodes, as an operator and as a likelihood.

The line's mean is left free, so the SVD is taken on the directions orthogonal to a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from plfe.arrays import Floats, Ints
from plfe.reference.basis import fourier_basis
from plfe.reference.parameters import Parameters
from plfe.reference.spectra import NarrowBand, Spectrum
from plfe.reference.svd import ReferenceSVD, mode_weights, weighted_svd

PERIOD = Parameters().period
_MODES = int(2 * PERIOD)
_HIGHEST_DEGREE = 16


@dataclass(frozen=True, eq=False)
class LineFit:
    values: Floats  # (points, nodes): node values to values at the points
    slopes: Floats  # The same for first derivatives.
    features: Floats  # (points, features): the weighted basis at the points
    noise: float  # λ
    on_nodes: Floats  # (nodes, nodes): node values to what the nodes would hold of the fit


@dataclass(frozen=True, eq=False)
class NodeLine:
    """Points on a line, of which those at `on_node` are the nodes.

    With `cell_means`, a node holds the mean over its cell, which ends half-way to the next node.
    Each basis has a row for each point, and then one for what each node holds.
    """

    points: Floats
    on_node: Ints
    cell_means: bool = False

    @cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        """The middle and the width of each node's cell."""
        nodes = self.points[self.on_node]
        if len(nodes) == 1:
            return nodes, np.ones(1)
        padded = np.pad(nodes, 1, "reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
        return (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    @property
    def _held(self) -> Ints:
        """The nodes' rows. Taking them makes a copy in C order, which fixes the order of sums."""
        return len(self.points) + np.arange(len(self.on_node))

    def _with_held(self, basis: Floats, means: Floats | None) -> Floats:
        """Values and slopes at the points, followed by the rows for the nodes."""
        held = basis[:, self.on_node] if means is None else np.stack([means, means])
        return np.concatenate([basis, held], axis=1)

    @cached_property
    def contrasts(self) -> Floats:
        """An orthonormal basis of the node values that sum to zero."""
        return np.linalg.svd(np.ones((1, len(self.on_node))))[2][1:].T

    @cached_property
    def _waves(self) -> Floats:
        waves = np.stack([fourier_basis(self.points, PERIOD, _MODES, order) for order in (0, 1)])
        means = None
        if self.cell_means:  # A mean over the width w multiplies the mode ω by sinc(ωw/2).
            middles, widths = self._cells
            modes = np.r_[: _MODES + 1, 1 : _MODES + 1]
            means = fourier_basis(middles, PERIOD, _MODES)
            means *= np.sinc(widths[:, None] * modes / PERIOD)
        return self._with_held(waves, means)

    @cached_property
    def _polynomials(self) -> Floats:
        """Values and slopes of the polynomials that are orthonormal on the nodes."""
        degree = min(len(self.on_node) - 1, _HIGHEST_DEGREE)
        radius = max(np.abs(self.points[self.on_node]).max(), 1.0)
        scaled = self.points / radius
        on_nodes = np.asarray(chebyshev.chebvander(scaled[self.on_node], degree), np.float64)
        triangle = np.linalg.qr(on_nodes, mode="r")
        series = np.linalg.inv(triangle)
        slopes = chebyshev.chebder(series, scl=1 / radius)
        basis = np.stack([chebyshev.chebval(scaled, terms).T for terms in (series, slopes)])
        means = None
        if self.cell_means:
            (middles, widths), (roots, weights) = self._cells, legendre.leggauss(degree // 2 + 1)
            across = (middles[:, None] + widths[:, None] * roots / 2) / radius
            means = (chebyshev.chebval(across, series) @ weights).T / 2
        return self._with_held(basis, means)

    def _features(self, spectrum: Spectrum | NarrowBand) -> Floats:
        if isinstance(spectrum, NarrowBand):
            degrees = np.arange(self._polynomials.shape[-1])
            return (self._polynomials * spectrum.decay**degrees)[..., 1:]
        roots = mode_weights(spectrum, PERIOD)[1:]
        cosines = np.arange(1, len(roots) // 2 + 1)
        return self._waves[..., np.concatenate([cosines, cosines + _MODES])] * roots

    def _centred(self, spectrum: Spectrum | NarrowBand) -> tuple[Floats, Floats]:
        features, slopes = self._features(spectrum)
        return features - features[self._held].mean(axis=0), slopes

    def directions(
        self, spectrum: Spectrum | NarrowBand, subspaces: Sequence[Floats]
    ) -> list[tuple[Floats, Floats]]:
        """U and σ² + λ² within each of some orthonormal bases, which the spectrum must not mix."""
        features = self._centred(spectrum)[0][self._held]
        found = [_factor(spectrum, features, basis) for basis in subspaces]
        noise = max(svd.noise for svd in found)
        padded = (np.pad(svd.singular, (0, svd.left.shape[1] - len(svd.singular))) for svd in found)
        return [(svd.left, each**2 + noise**2) for svd, each in zip(found, padded, strict=True)]

    def fit(self, spectrum: Spectrum | NarrowBand) -> LineFit:
        features, slopes = self._centred(spectrum)
        svd = _factor(spectrum, features[self._held], self.contrasts)
        project = svd.left[:, : len(svd.singular)].T
        values = svd.resolve(features) @ project + 1 / len(self.on_node)
        count = len(self.points)
        slopes = svd.resolve(slopes[:count]) @ project
        return LineFit(values[:count], slopes, features[:count], svd.noise, values[count:])


def _factor(spectrum: Spectrum | NarrowBand, features: Floats, within: Floats) -> ReferenceSVD:
    return weighted_svd(features, PERIOD, max(spectrum.floor, 1e-16), within)
