"""Refinement to a tolerance: split the cells whose patches fail their test, and no others."""

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.functions.fits import Fits
from plfe.functions.fitting import Fitter
from plfe.functions.options import Options
from plfe.functions.piecewise import Piecewise
from plfe.functions.sampler import Sampler
from plfe.geometry.background import among, children
from plfe.geometry.domain_graph import DomainGraph
from plfe.geometry.scan import can_hold, scan_cells
from plfe.solvers.rectangle import References

#: A patch passes at this share of the tolerance, as its test points can miss the worst place.
_SAFETY = 0.3
#: An error below the first share of max |f| is put down to noise, once splitting has failed to
#: lower it this many times. Larger errors may be waves that the cells do not resolve yet.
_NOISE, _NOISE_STALLS = 1e-3, 3
_ROUNDING, _ROUNDING_STALLS = 1e-13, 1

_PASSED, _FLOOR, _SMALLEST, _BUDGET = range(4)
_REASONS = {
    _FLOOR: "Splitting no longer lowers it, so rounding or noise in f sets a floor. Raise tol.",
    _SMALLEST: "The patches there cannot be made smaller, so f has a singularity or a jump. "
    "Leave that place out of the domain, or raise tol.",
    _BUDGET: "Refinement stopped at the limit of {limit:,} new patches, so f has a singularity, "
    "a kink, a jump or very fine detail. Raise tol or max_patches, or cut the domain there.",
}


def solve(
    sample: Sampler, graph: DomainGraph, references: References, options: Options
) -> tuple[Piecewise, str | None]:
    """Fit `graph`, refined if there is a tolerance. Also says where and why that was not met."""
    fit = Fitter(sample, references, options.boundary)
    fits = fit(graph)
    if options.tol is None:
        return Piecewise(graph, fits, references), None
    settled, room, stalls = [], options.max_patches, np.zeros(len(graph), dtype=int)
    while True:
        failing = fits.error > _SAFETY * options.tol * sample.largest
        verdict = _verdicts(graph, fits.error / (sample.largest or 1), failing, stalls, room)
        splitting = failing & (verdict == _PASSED)
        cells = np.unique(np.concatenate([graph.home[splitting], graph.joined[splitting]]), axis=0)
        stays = ~among(graph.home, cells)
        settled.append((graph.take(stays), fits.take(stays), verdict[stays]))
        if not len(cells):
            break
        finer = scan_cells(graph.domain, graph.background, children(cells))
        finer_fits = fit(finer)
        stalls = _count_stalls(graph, fits.error, stalls, finer, finer_fits.error)
        room -= len(finer) - np.count_nonzero(~stays)
        graph, fits = finer, finer_fits
    graphs, all_fits, verdicts = zip(*settled, strict=True)
    result = Piecewise(DomainGraph.join(graphs), Fits.join(all_fits), references)
    return result, _shortfall(result, np.concatenate(verdicts), options, sample.largest)


def _verdicts(graph: DomainGraph, error: Floats, failing: Bools, stalls: Ints, room: int) -> Ints:
    """Why each failing patch may not be split. With little room left, the worst go first."""
    verdict = np.full(len(graph), _PASSED)
    verdict[failing & ~can_hold(graph.domain, graph.background, graph.home[:, 0] + 1)] = _SMALLEST
    noise = (error < _NOISE) & (stalls >= _NOISE_STALLS)
    verdict[failing & (noise | (error < _ROUNDING) & (stalls >= _ROUNDING_STALLS))] = _FLOOR
    waiting = np.flatnonzero(failing & (verdict == _PASSED))
    verdict[waiting[np.argsort(-error[waiting])][max(room, 0) // 3 :]] = _BUDGET
    return verdict


def _count_stalls(
    coarse: DomainGraph, error: Floats, stalls: Ints, fine: DomainGraph, fine_error: Floats
) -> Ints:
    """How often each new patch's ancestors were split for nothing.

    Noise spoils all the quarters of a cell, whereas a singularity spares some of them.
    """
    parents = np.column_stack([fine.home[:, 0] - 1, fine.home[:, 1:] // 2])
    listed = np.concatenate([coarse.home, coarse.joined, parents])
    cells, index = np.unique(listed, axis=0, return_inverse=True)
    old, parent = np.split(index.ravel(), [2 * len(coarse)])
    before, count = np.zeros(len(cells)), np.zeros(len(cells), dtype=int)
    np.maximum.at(before, old, np.tile(error, 2))
    np.maximum.at(count, old, np.tile(stalls, 2))
    best = np.full(len(cells), np.inf)
    np.minimum.at(best, parent, fine_error)
    stalled = (best > before / 4) & (np.bincount(parent, minlength=len(cells)) >= 3)
    return np.where(best < before / 30, 0, count + stalled)[parent]


def _shortfall(result: Piecewise, verdict: Ints, options: Options, largest: float) -> str | None:
    relative = result.errors / (largest or 1)
    missed = np.flatnonzero((verdict != _PASSED) & (relative > (options.tol or 0) / 2))
    if not len(missed):
        return None
    worst = missed[np.argmax(relative[missed])]
    x, y = result.graph.take([worst]).outlines()[0].representative_point().coords[0]
    return (
        f"tol={options.tol:g} is not assured in {len(missed):,} of {len(verdict):,} patches. The "
        f"error is about {relative[worst]:.1e} of max |f| near (x, y) = ({x:.6g}, {y:.6g}). "
        + _REASONS[verdict[worst]].format(limit=options.max_patches)
    )
