"""A window's reference operators, tabulated for the kernels.

Within each cell between two nodes, a node's weight is stored as a polynomial that matches the
Fourier fit in value and slope at both ends. One table then serves every target and derivative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from plfe._jit.decorators import step
from plfe._jit.lanes import aligned_zeros
from plfe.arrays import Bools, Floats, Ints
from plfe.reference.line_fits import LineFit, NodeLine
from plfe.reference.priors import Prior, unseen_energy
from plfe.reference.scoring import FAINTEST, SCALE, Scoring, build_scoring, is_symmetric
from plfe.reference.spectra import Matern, NarrowBand, Spectrum
from plfe.reference.svd import centred_nodes

STRIDE = 32  # A window's row, padded to whole vectors.
TERMS = 10  # Of a cell's polynomial, in v = 2u − 1.
SPREAD_STEPS = 8  # The standard error is tabulated this many times a cell.

_INNER = np.cos(np.pi * np.arange(TERMS - 4, 0, -1) / (TERMS - 3))
_FITTED = np.concatenate([[-1.0], _INNER, [1.0]])
_CHECKED = np.linspace(-1, 1, SPREAD_STEPS + 1)
_RESIDUAL = Matern(1.5, 0.05)  # Carries what a fit leaves at the nodes, so that it interpolates.


class WeightTables(NamedTuple):
    """The references of one window length. The first dimension counts spacings of the nodes."""

    weights: Floats  # (spacing, spectrum, cell + 1, TERMS, STRIDE), from the stencil's first node
    stencil: Ints  # (spacing, spectrum): the nodes that carry weight in one cell
    spread: Floats  # (spacing, spectrum, cell + 1, SPREAD_STEPS + 1): the standard error
    symmetric: Bools  # (spacing,): whether a target's mirror image has its weights in reverse
    scoring: Scoring


def stack_tables(tables: Sequence[WeightTables]) -> WeightTables:
    def stack(parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], tuple):
            return type(parts[0])(*map(stack, zip(*parts, strict=True)))
        return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else parts[0]

    return tables[0] if len(tables) == 1 else stack(tables)


@step
def stencil_start(cell: int, stencil: int, nodes: int) -> int:
    """A stencil is centred on its cell, and slides inward at the window's ends."""
    return min(max(cell + 1 - stencil // 2, 0), nodes - stencil)


class _CellPoints:
    """A line of nodes, with points across each of its cells and one more cell at each end."""

    def __init__(self, positions: Floats, prior: Prior) -> None:
        nodes = len(positions)
        widths = np.diff(positions) if nodes > 1 else np.ones(1)
        self.widths = np.pad(widths, 1, mode="edge")[: nodes + 1]
        starts = np.concatenate([positions[:1] - self.widths[0], positions])
        across = np.concatenate([_FITTED, _CHECKED])
        points = starts[:, None] + self.widths[:, None] * (across + 1) / 2
        self.line = NodeLine(
            points.ravel(), np.arange(1, nodes + 1) * len(across), prior.cell_means
        )
        self.symmetric = is_symmetric(positions)
        self.residual = self.line.fit(_RESIDUAL) if prior.interpolates else None

    def tabulate(self, spectrum: Spectrum | NarrowBand) -> tuple[Floats, Floats]:
        """The weights' polynomials, (cell, TERMS, node), and the variance, (cell, step)."""
        fit, on_node = self.line.fit(spectrum), self.line.on_node
        values, slopes = _operators(fit, self.residual)
        variance = _error_variance(fit, values, on_node).reshape(len(self.widths), -1)
        polynomials = _cell_polynomials(values, slopes, self.widths)
        if self.symmetric:  # Rounding leaves an ill-conditioned fit a little lopsided.
            mirrored = polynomials[::-1, :, ::-1] * (-1.0) ** np.arange(TERMS)[:, None]
            polynomials = (polynomials + mirrored) / 2
        return polynomials, variance[:, len(_FITTED) :]


def build_tables(prior: Prior, positions: Floats) -> WeightTables:
    """The references for nodes at `positions`, which are centred and one apart on average."""
    nodes = len(positions)
    rough, smooth = prior.line_spectra(nodes)
    spectra = [*rough, *smooth]
    # Only even nodes can share one stencil, and the paper's fit is over the whole window.
    whole = not (prior.interpolates and (np.diff(positions) == 1).all())
    stencils = [nodes if whole else prior.stencil_nodes(each, nodes) for each in spectra]
    lines = {
        count: _CellPoints(positions if count == nodes else centred_nodes(count), prior)
        for count in set(stencils)
    }
    scoring = build_scoring(positions, rough, smooth, prior.cell_means)

    weights = aligned_zeros(1, len(spectra), nodes + 1, TERMS, STRIDE)
    spread = np.zeros((1, len(spectra), nodes + 1, SPREAD_STEPS + 1))
    for index, (spectrum, stencil) in enumerate(zip(spectra, stencils, strict=True)):
        polynomials, variance = lines[stencil].tabulate(prior.fitted(spectrum))
        cells = [cell + 1 - stencil_start(cell, stencil, nodes) for cell in range(-1, nodes)]
        weights[0, index, ..., :stencil] = polynomials[cells]
        faintest, scale = scoring.facts[0, index, [FAINTEST, SCALE]]
        unseen = unseen_energy(spectrum) * faintest * (nodes > 1)
        spread[0, index] = np.sqrt(variance[cells] / scale + unseen * (1 - _CHECKED**2))
    symmetric = np.array([is_symmetric(positions)])
    return WeightTables(weights, np.array([stencils]), spread, symmetric, scoring)


def _operators(fit: LineFit, residual: LineFit | None) -> tuple[Floats, Floats]:
    if residual is None:
        return fit.values, fit.slopes
    missed = np.eye(len(fit.on_nodes)) - fit.on_nodes
    return fit.values + residual.values @ missed, fit.slopes + residual.slopes @ missed


def _cell_polynomials(values: Floats, slopes: Floats, widths: Floats) -> Floats:
    shape = (len(widths), -1, values.shape[-1])
    powers = np.arange(TERMS)
    ends = np.array([[-1.0], [1.0]])
    conditions = np.concatenate([_FITTED[:, None] ** powers, powers * ends ** (powers + 1)])
    end_slopes = slopes.reshape(shape)[:, [0, len(_FITTED) - 1]] * widths[:, None, None] / 2
    wanted = np.concatenate([values.reshape(shape)[:, : len(_FITTED)], end_slopes], axis=1)
    rough = np.linalg.solve(conditions, wanted)
    # The outer cells' large terms would otherwise leave their rounding at the window's end nodes.
    return rough + np.linalg.solve(conditions, wanted - conditions @ rough)


def _error_variance(fit: LineFit, values: Floats, on_node: Ints) -> Floats:
    missed = fit.features - values @ fit.features[on_node]
    noise = fit.noise**2 * (1 + np.einsum("pn,pn->p", values, values))
    return np.einsum("pf,pf->p", missed, missed) + noise
