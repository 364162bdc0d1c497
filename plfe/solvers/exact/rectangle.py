"""The tensor-product truncated SVD, which every kind of patch but the cut one ends in."""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.reference.chebyshev_series import chebyshev_points
from plfe.reference.parameters import Parameters
from plfe.reference.spectra import FlatBand
from plfe.reference.svd import ReferenceSVD, paper_svd, reference_svd


@dataclass(frozen=True, eq=False)
class ExactReferences:
    """The SVDs that all the patches of an exact domain share.

    Evenly spaced nodes magnify errors some 400 times at their ends, so they serve only where the
    window overlaps its neighbours. Elsewhere the nodes crowd towards the ends of their line.
    """

    even: ReferenceSVD
    crowded: ReferenceSVD
    crowded_nodes: Floats  # from -1 to 1

    @property
    def rank(self) -> int:
        return max(len(self.even.singular), len(self.crowded.singular))

    @property
    def even_nodes(self) -> Floats:
        return np.linspace(-1, 1, len(self.crowded_nodes))

    def nodes(self, even: Bools) -> Floats:
        """(patches, m) positions from -1 to 1."""
        return np.where(even[:, None], self.even_nodes, self.crowded_nodes)


def build_references(parameters: Parameters) -> ExactReferences:
    # The basis is polynomial in the sine of half the phase, so Chebyshev points belong there.
    half_angle = np.pi / (2 * parameters.T)
    nodes = np.arcsin(np.sin(half_angle) * chebyshev_points(parameters.nodes)) / half_angle
    nodes[[0, -1]] = -1, 1
    in_spacings = nodes * (parameters.nodes - 1) / 2
    crowded = reference_svd(FlatBand(parameters.N), in_spacings, parameters.period)
    return ExactReferences(paper_svd(parameters), crowded, nodes)


def evaluation(svd: ReferenceSVD, positions: Floats) -> Floats:
    """E at positions that run from -1 to 1 over the window."""
    return svd.evaluation(positions * (len(svd.left) - 1) / 2)


def fit_rectangles(values: Floats, even: Bools, references: ExactReferences) -> Floats:
    """Z = UᵀFU for samples (patches, m, m), with `even` (patches, 2) telling each axis's nodes."""
    lefts = np.zeros((2, len(references.crowded_nodes), references.rank))
    for left, svd in zip(lefts, (references.crowded, references.even), strict=True):
        left[:, : len(svd.singular)] = svd.left
    first, second = even.T.astype(int)
    return lefts[first].mT @ values @ lefts[second]
