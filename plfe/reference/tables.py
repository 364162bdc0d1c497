"""A window's reference operators, tabulated for the kernels.

Within each cell between two nodes, a node's weight is stored as a polynomial that matches the
Fourier fit in value and slope at both ends. One table then serves every target and derivative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import step
from plfe.lanes import LANES, aligned_zeros
from plfe.reference.fits import Line, LineFit
from plfe.reference.priors import Prior, stencil_nodes, unseen_energy, vouched_smoothness
from plfe.reference.spectra import Matern, NarrowBand, Spectrum
from plfe.reference.svd import centred_nodes

STRIDE = 32  # A window's row, padded to whole vectors.
DIFFERENCES = 24  # Those of the longest window.
TERMS = 10  # Of a cell's polynomial, in v = 2u − 1.
SPREAD_STEPS = 8  # The standard error is tabulated this many times a cell.

_INNER = np.cos(np.pi * np.arange(TERMS - 4, 0, -1) / (TERMS - 3))
_FITTED = np.concatenate([[-1.0], _INNER, [1.0]])
_CHECKED = np.linspace(-1, 1, SPREAD_STEPS + 1)
_RESIDUAL = Matern(1.5, 0.05)  # Carries what a fit leaves at the nodes, so that it interpolates.


class Tables(NamedTuple):
    """The references of one window length. The first dimension counts spacings of the nodes.

    A score is Σ z²/v over a window's lines, with v scaled to a geometric mean of 1. The lowest
    score is then the highest likelihood, and is also the line's variance times its length.
    """

    weights: Floats  # (spacing, spectrum, cell + 1, TERMS, STRIDE), from the stencil's first node
    stencil: Ints  # (spacing, spectrum): the nodes that carry weight in one cell
    spread: Floats  # (spacing, spectrum, cell + 1, SPREAD_STEPS + 1): the standard error
    quadratic: Floats  # (spacing, rough // LANES, pair, LANES): scores from a scatter matrix
    rotation: Floats  # (spacing, family, DIFFERENCES, DIFFERENCES): differences to z
    precision: Floats  # (spacing, spectrum, DIFFERENCES): 1/v
    positions: Floats  # (spacing, node)
    family: Ints  # (spacing, spectrum): spectra that differ only in their floor share a rotation
    smoothness: Floats  # (spacing, spectrum): ν
    vouches: Floats  # (spacing, spectrum): the least ν that it allows the other axis
    rough: int  # The first spectra, which are conditioned well enough for `quadratic`.


def stack_tables(tables: Sequence[Tables]) -> Tables:
    if len(tables) == 1:
        return tables[0]
    arrays = (
        np.concatenate(column) for column in zip(*(each[:-1] for each in tables), strict=True)
    )
    return Tables._make([*arrays, tables[0].rough])


@step
def stencil_start(cell: int, stencil: int, nodes: int) -> int:
    """A stencil is centred on its cell, and slides inward at the window's ends."""
    return min(max(cell + 1 - stencil // 2, 0), nodes - stencil)


class _Cells:
    """A line of nodes, with points across each of its cells and one more cell at each end."""

    def __init__(self, positions: Floats, interpolates: bool) -> None:
        nodes = len(positions)
        widths = np.diff(positions) if nodes > 1 else np.ones(1)
        self.widths = np.pad(widths, 1, mode="edge")[: nodes + 1]
        starts = np.concatenate([positions[:1] - self.widths[0], positions])
        across = np.concatenate([_FITTED, _CHECKED])
        points = starts[:, None] + self.widths[:, None] * (across + 1) / 2
        self.line = Line(points.ravel(), np.arange(1, nodes + 1) * len(across))
        self.residual = self.line.fit(_RESIDUAL) if interpolates else None

    def tabulate(self, spectrum: Spectrum | NarrowBand) -> tuple[Floats, Floats]:
        """The weights' polynomials, (cell, TERMS, node), and the variance, (cell, step)."""
        fit, on_node = self.line.fit(spectrum), self.line.on_node
        values, slopes = _operators(fit, self.residual, on_node)
        variance = _error_variance(fit, values, on_node).reshape(len(self.widths), -1)
        return _cell_polynomials(values, slopes, self.widths), variance[:, len(_FITTED) :]


def build_tables(prior: Prior, positions: Floats) -> Tables:
    """The references for nodes at `positions`, which are centred and one apart on average."""
    nodes = len(positions)
    rough, smooth = prior.line_spectra(nodes)
    spectra = [*rough, *smooth]
    # Only even nodes can share one stencil, and the paper's fit is over the whole window.
    whole = not (prior.interpolates and (np.diff(positions) == 1).all())
    stencils = [nodes if whole else min(stencil_nodes(each) or nodes, nodes) for each in spectra]
    lines = {
        count: _Cells(positions if count == nodes else centred_nodes(count), prior.interpolates)
        for count in set(stencils)
    }
    only_nodes = Line(positions, np.arange(nodes))

    weights = aligned_zeros(1, len(spectra), nodes + 1, TERMS, STRIDE)
    spread = np.zeros((1, len(spectra), nodes + 1, SPREAD_STEPS + 1))
    precision = np.zeros((1, len(spectra), DIFFERENCES))
    rotations: list[Floats] = []
    family = []
    for index, (spectrum, stencil) in enumerate(zip(spectra, stencils, strict=True)):
        fit = only_nodes.fit(spectrum)
        scale = np.exp(np.log(fit.variance).sum() / max(nodes - 1, 1))
        precision[0, index, : nodes - 1] = scale / fit.variance
        rotation = np.zeros((DIFFERENCES, DIFFERENCES))
        rotation[: nodes - 1, : nodes - 1] = fit.left.T @ np.tri(nodes, nodes - 1, -1)
        if not (rotations and np.array_equal(rotation, rotations[-1])):
            rotations.append(rotation)
        family.append(len(rotations) - 1)

        polynomials, variance = lines[stencil].tabulate(prior.fitted(spectrum))
        cells = [cell + 1 - stencil_start(cell, stencil, nodes) for cell in range(-1, nodes)]
        weights[0, index, ..., :stencil] = polynomials[cells]
        unseen = unseen_energy(spectrum) * fit.variance.min(initial=scale) * (nodes > 1)
        spread[0, index] = np.sqrt((variance[cells] + unseen * (1 - _CHECKED**2)) / scale)

    smoothness = np.array([getattr(spectrum, "nu", np.inf) for spectrum in spectra], np.float64)
    rotation = np.array(rotations)
    return Tables(
        weights=weights,
        stencil=np.array([stencils]),
        spread=spread,
        quadratic=_quadratic_forms(rotation[family[: len(rough)]], precision[0], nodes - 1)[None],
        rotation=rotation[None],
        precision=precision,
        positions=positions[None].copy(),
        family=np.array([family]),
        smoothness=smoothness[None],
        vouches=np.array([[vouched_smoothness(spectrum) for spectrum in spectra]], np.float64),
        rough=len(rough),
    )


def _operators(fit: LineFit, residual: LineFit | None, on_node: Ints) -> tuple[Floats, Floats]:
    if residual is None:
        return fit.values, fit.slopes
    missed = np.eye(len(on_node)) - fit.values[on_node]
    return fit.values + residual.values @ missed, fit.slopes + residual.slopes @ missed


def _cell_polynomials(values: Floats, slopes: Floats, widths: Floats) -> Floats:
    shape = (len(widths), -1, values.shape[-1])
    powers = np.arange(TERMS)
    ends = np.array([[-1.0], [1.0]])
    conditions = np.concatenate([_FITTED[:, None] ** powers, powers * ends ** (powers + 1)])
    end_slopes = slopes.reshape(shape)[:, [0, len(_FITTED) - 1]] * widths[:, None, None] / 2
    wanted = np.concatenate([values.reshape(shape)[:, : len(_FITTED)], end_slopes], axis=1)
    return np.linalg.solve(conditions, wanted)


def _error_variance(fit: LineFit, values: Floats, on_node: Ints) -> Floats:
    missed = fit.features - values @ fit.features[on_node]
    noise = fit.noise**2 * (1 + np.einsum("pn,pn->p", values, values))
    return np.einsum("pf,pf->p", missed, missed) + noise


def _quadratic_forms(rotations: Floats, precision: Floats, length: int) -> Floats:
    """Each rough score as a weighted sum of the upper triangle of the scatter matrix."""
    count = len(rotations)
    forms = (rotations.transpose(0, 2, 1) * precision[:count, None]) @ rotations
    # Rounding in that sum could make a score negative. This margin keeps it an overestimate.
    forms += 1e-15 * np.einsum("sii->s", forms)[:, None, None] * np.eye(DIFFERENCES)
    row, column = np.triu_indices(length)
    pairs = np.pad(forms[:, row, column] * (1 + (row != column)), ((0, -count % LANES), (0, 0)))
    grouped = aligned_zeros(len(pairs) // LANES, len(row), LANES)
    grouped[:] = pairs.reshape(len(grouped), LANES, len(row)).transpose(0, 2, 1)
    return grouped
