"""The likelihoods of a window's spectra, tabulated for the kernels.

A line is scored through its differences, folded about their middle: first the sums of each and its
mirror image, then what the two differ by. On symmetric nodes no spectrum mixes those two halves,
which halves the work.

A score is Σ z²/v over a window's lines, with v scaled to a geometric mean of 1. The lowest score is
then the highest likelihood, and is also the line's variance times its length.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import step
from plfe._jit.lanes import LANES, aligned_zeros, peek
from plfe.arrays import Floats, Ints
from plfe.reference.line_fits import NodeLine
from plfe.reference.priors import LineSpectra, least_cross_smoothness

DIFFERENCES = 24  # Those of the longest window.
MOST_ROUGH = 2 * LANES
FORMS = MOST_ROUGH + LANES  # After the rough spectra's scores, a bound for each smooth family.
GROUP = LANES // 2  # A vector of energies has this many directions from each half.
TILE = (2, 2)  # The rows and columns of the scatter matrix that are summed together.
_MOST_PRECISION = 1e10  # Beyond it, a bound would be lost in the scatter matrix's rounding.

# ν; the least ν that it allows the other axis; the least v; the scale of v; and its rotation, which
# spectra share if they differ only in their floor.
SMOOTHNESS, LEAST_CROSS, FAINTEST, SCALE, FAMILY = range(5)
# The folded differences that a direction reads; where the second half's start; the tiles in use.
SPAN, SECOND, TILES = range(3)

_CORNERS = np.array(
    [
        (row, column)
        for row in range(0, DIFFERENCES, TILE[0])
        for column in range(row, DIFFERENCES, TILE[1])
    ]
)


class Scoring(NamedTuple):
    """For one window length. The first dimension counts spacings of the nodes."""

    layout: Ints  # (spacing, SPAN … TILES and then each tile's row and column)
    quadratic: Floats  # (spacing, FORMS, tile · entry), as `_tiles` packs them
    rotation: Floats  # (spacing, family, group, folded difference, LANES): to z, weakest first
    precision: Floats  # (spacing, spectrum, DIFFERENCES): 1/v
    edge: Floats  # (spacing, DIFFERENCES + 1): the widest band's weakest direction; see `_least`
    facts: Floats  # (spacing, spectrum, SMOOTHNESS … FAMILY)
    rough: int  # The first spectra, which are conditioned well enough for `quadratic`.
    smooth_families: int
    length: int  # Of a line, in differences.


@step
def fact(tables: Scoring, spacing: int, spectrum: int, which: int) -> float:
    return peek(tables.facts, (spacing * tables.facts.shape[1] + spectrum) * (FAMILY + 1) + which)


def is_symmetric(positions: Floats) -> bool:
    return np.array_equal(positions, -positions[::-1])


def build_scoring(
    positions: Floats, rough: LineSpectra, smooth: LineSpectra, cell_means: bool
) -> Scoring:
    length, spectra = len(positions) - 1, [*rough, *smooth]
    half, symmetric = (length + 1) // 2, is_symmetric(positions)
    line = NodeLine(positions, np.arange(length + 1), cell_means)
    subspaces = _odd_and_even(length + 1) if symmetric else [line.contrasts]
    span, second = (half, half) if symmetric else (2 * half, 0)

    whole = np.zeros((len(spectra), DIFFERENCES, DIFFERENCES))
    precision, facts = aligned_zeros(len(spectra), DIFFERENCES), np.zeros((len(spectra), 5))
    for index, spectrum in enumerate(spectra):
        directions, variance = _interleave(line.directions(spectrum, subspaces))
        whole[index, :, : 2 * half] = directions @ _unfolding(length)
        used = variance > 0
        scale = np.exp(np.log(variance[used]).sum() / max(length, 1))
        precision[index, used] = scale / variance[used]
        faintest = variance[used].min(initial=scale) / scale
        nu = getattr(spectrum, "nu", np.inf)
        facts[index, :FAMILY] = nu, least_cross_smoothness(spectrum), faintest, scale

    # What a direction has outside its own half is rounding.
    starts = second * (np.arange(DIFFERENCES) // GROUP % 2)
    within = np.arange(DIFFERENCES) - starts[:, None]
    whole *= (within >= 0) & (within < span)
    is_new = np.append(True, (whole[1:] != whole[:-1]).any(axis=(1, 2)))
    facts[:, FAMILY] = np.cumsum(is_new) - 1
    rotation = aligned_zeros(int(is_new.sum()), DIFFERENCES // LANES, DIFFERENCES, LANES)
    for row, start in enumerate(starts):
        rotation[:, row // LANES, :span, row % LANES] = whole[is_new, row, start : start + span]

    forms = np.zeros((FORMS, DIFFERENCES, DIFFERENCES))
    forms[: len(rough)] = _forms(whole[: len(rough)], precision[: len(rough)])
    families = len(rough) + np.flatnonzero(is_new[len(rough) :])
    if rough:  # No spectrum of a family scores less than its least precision in each direction.
        least = np.minimum.reduceat(precision, families).clip(max=_MOST_PRECISION)
        forms[MOST_ROUGH:][: len(families)] = _forms(whole[families], least)
    corners, quadratic = _tiles(forms, 2 * half)
    layout = np.zeros(TILES + 1 + _CORNERS.size, np.int64)
    layout[: TILES + 1 + corners.size] = span, second, len(corners), *corners.ravel()
    edge = np.append(whole[-1, precision[-1].argmax()], _least(forms[: len(rough)], length))
    arrays = (layout, quadratic, rotation, precision, edge, facts)
    return Scoring._make([*(array[None] for array in arrays), len(rough), len(families), length])


def _odd_and_even(nodes: int) -> list[Floats]:
    """Bases of the odd lines, whose differences are even, and of the even ones that sum to zero."""
    identity = np.eye(nodes)
    odd = (identity - identity[::-1])[:, : nodes // 2] / np.sqrt(2)
    others = np.column_stack([odd, np.ones(nodes)])
    return [odd, np.linalg.svd(others)[0][:, others.shape[1] :]]


def _interleave(parts: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Directions as rows, and their variances: weakest first, a GROUP from each half in turn."""
    if len(parts) == 1:
        parts = [(parts[0][0][:, turn::2], parts[0][1][turn::2]) for turn in (0, 1)]
    directions, variance = np.zeros((DIFFERENCES, len(parts[0][0]))), np.zeros(DIFFERENCES)
    for turn, (left, variances) in enumerate(parts):
        group, place = np.divmod(np.arange(len(variances)), GROUP)
        rows = group * LANES + turn * GROUP + place
        directions[rows], variance[rows] = left.T[::-1], variances[::-1]
    return directions, variance


def _unfolding(length: int) -> Floats:
    """From folded differences back to the line, less its first value."""
    half, identity = (length + 1) // 2, np.eye(length)
    sums, gaps = ((identity + sign * identity[::-1])[:, :half] / 2 for sign in (1, -1))
    sums[:, length // 2 :] /= 2  # A middle difference is its own mirror image.
    return np.tri(length + 1, length, -1) @ np.hstack([sums, gaps])


def _forms(directions: Floats, precision: Floats) -> Floats:
    return (directions.transpose(0, 2, 1) * precision[:, None]) @ directions


def _tiles(forms: Floats, size: int) -> tuple[Ints, Floats]:
    """Each form as a weighted sum of tiles from the scatter matrix's upper triangle.

    The weights of four forms at a time lie side by side.
    """
    # Rounding in that sum could make a score negative. This margin keeps it an overestimate.
    margin = np.einsum("sii->s", forms)[:, None, None] * np.diag(np.arange(DIFFERENCES) < size)
    upper = 2 * np.triu(forms, 1) + forms * np.eye(DIFFERENCES) + 1e-15 * margin
    rows, columns = _CORNERS.T[:, :, None] + np.indices(TILE).reshape(2, 1, -1)
    tiles = upper[:, rows, columns].transpose(1, 2, 0)
    needed = tiles.any(axis=(1, 2))
    padded = np.zeros_like(tiles)
    padded[: np.count_nonzero(needed)] = tiles[needed]
    return _CORNERS[needed], padded.reshape(-1, FORMS // 4, 4).swapaxes(0, 1).reshape(FORMS, -1)


def _least(forms: Floats, length: int) -> float:
    """No rough spectrum scores a line below this share of its folded differences' squares."""
    return float(np.linalg.eigvalsh(forms[:, :length, :length]).min(initial=np.inf))
