"""Refinement to a tolerance: split the cells whose patches fail their test, and no others."""

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.functions.approximation_options import ApproximationOptions
from plfe.functions.fitter import Fitter
from plfe.functions.patch_fits import PatchFits
from plfe.functions.piecewise import Piecewise
from plfe.patches.exact.background_grid import among, children
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.scan import can_hold, in_tasks, scan_cells

#: A patch passes at this share of the tolerance, as its test points can miss the worst place.
_SAFETY = 0.3
_ROUNDING = 32 * np.finfo(float).eps  # of max |f|: no split goes below this
#: A small error is put down to noise after this many rounds of splitting have left it everywhere
#: as it was. A larger one may be waves that the cells do not resolve yet.
_NOISE, _STALLS = 1e-3, 3

_PASSED, _FLOOR, _SMALLEST, _BUDGET = range(4)
_REASONS = {
    _FLOOR: "Splitting no longer lowers it, so rounding or noise in f sets a floor. Raise tol.",
    _SMALLEST: "The patches there cannot be made smaller, so f has a singularity or a jump. "
    "Leave that place out of the domain, or raise tol.",
    _BUDGET: "Refinement stopped at the limit of {limit:,} new patches, so f has a singularity, "
    "a kink, a jump or very fine detail. Raise tol or max_patches, or cut the domain there.",
}


def solve(
    fit: Fitter, graph: DomainGraph, options: ApproximationOptions
) -> tuple[Piecewise, str | None]:
    """Fit `graph`, refined if there is a tolerance. Also says where and why that was not met."""
    sample, references = fit.sample, fit.references
    fits = fit(graph)
    if options.tol is None:
        return Piecewise(graph, fits, references), None
    settled, room, stalls = [], options.max_patches, 0
    while True:
        allowed = _SAFETY * options.tol * sample.largest
        failing = fits.error > allowed
        verdict = _verdicts(graph, fits.error / (sample.largest or 1), failing, stalls, room)
        splitting = failing & (verdict == _PASSED)
        cells = np.unique(np.concatenate([graph.home[splitting], graph.joined[splitting]]), axis=0)
        stays = ~among(graph.home, cells)
        settled.append((graph.take(stays), fits.take(stays), verdict[stays]))
        if not len(cells):
            break
        finer = scan_cells(graph.domain, graph.background, children(cells))
        finer = in_tasks(finer, first=graph.task.max() + 1)
        finer_fits = fit(finer)
        stalls = stalls + 1 if _stalled(fits.error[splitting], finer_fits.error, allowed) else 0
        room -= len(finer) - int(np.count_nonzero(~stays))
        graph, fits = finer, finer_fits
    graphs, all_fits, verdicts = zip(*settled, strict=True)
    result = Piecewise(DomainGraph.join(graphs), PatchFits.join(all_fits), references)
    return result, _shortfall(result, np.concatenate(verdicts), options, sample.largest)


def _verdicts(graph: DomainGraph, error: Floats, failing: Bools, stalls: int, room: int) -> Ints:
    """Why each failing patch may not be split. With little room left, the worst go first."""
    verdict = np.full(len(graph), _PASSED)
    verdict[failing & ~can_hold(graph.domain, graph.background, graph.home[:, 0] + 1)] = _SMALLEST
    verdict[failing & (error < (_NOISE if stalls >= _STALLS else _ROUNDING))] = _FLOOR
    waiting = np.flatnonzero(failing & (verdict == _PASSED))
    verdict[waiting[np.argsort(-error[waiting])][max(room, 0) // 3 :]] = _BUDGET
    return verdict


def _stalled(before: Floats, after: Floats, allowed: float) -> bool:
    """Noise spoils all the quarters of a cell, whereas a singularity spares some of them."""
    return bool(
        len(after) and np.mean(after > allowed) > 0.9 and np.median(after) > np.median(before) / 3
    )


def _shortfall(
    result: Piecewise, verdict: Ints, options: ApproximationOptions, largest: float
) -> str | None:
    relative = result.errors / (largest or 1)
    missed = np.flatnonzero((verdict != _PASSED) & (relative > (options.tol or 0) / 2))
    if not len(missed):
        return None
    worst = missed[np.argmax(relative[missed])]
    x, y = result.graph.take(np.array([worst])).outlines()[0].representative_point().coords[0]
    return (
        f"tol={options.tol:g} is not assured in {len(missed):,} of {len(verdict):,} patches. The "
        f"error is about {relative[worst]:.1e} of max |f| near (x, y) = ({x:.6g}, {y:.6g}). "
        + _REASONS[verdict[worst]].format(limit=options.max_patches)
    )
