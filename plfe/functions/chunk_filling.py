"""A function approximated over one tile of an output, without the rest of the graph."""

from dataclasses import dataclass

import numpy as np
import shapely

from plfe.arrays import Floats, extremes
from plfe.errors import InputError
from plfe.functions.adaptive import solve
from plfe.functions.approximation_options import ApproximationOptions
from plfe.functions.fitter import Fitter
from plfe.functions.sampler import Function, Sampler
from plfe.geometry.domain import Domain
from plfe.geometry.sample_points import scatter
from plfe.patches.exact.background_grid import BackgroundGrid
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.scan import scan
from plfe.solvers.exact.rectangle import ExactReferences

#: The cells along each side of what is solved at once, which bounds a task's memory.
BLOCK = 48
_SURVEYED_PARTS = 20


@dataclass(frozen=True, eq=False)
class SurveyedFunction:
    """All that a task needs, apart from its own points."""

    f: Function
    domain: Domain
    background: BackgroundGrid
    options: ApproximationOptions
    largest: float  # max |f|, as far as a survey saw it
    references: ExactReferences


def survey(f: Function, domain: Domain) -> tuple[float, np.dtype]:
    """Sample f across the domain, for its size and its type."""
    parts = shapely.get_parts(domain.geometry)
    parts = parts[np.argsort(-shapely.area(parts))[:_SURVEYED_PARTS]]
    points = [scatter(domain.boundary, part, np.array(part.bounds), 2000, 0.5) for part in parts]
    sample = Sampler(f)
    dtype = sample(*np.concatenate(points).T).dtype
    return sample.largest, dtype


def fill_tile(problem: SurveyedFunction, x: Floats, y: Floats, out: Floats) -> str | None:
    """Set `out` at x and y, which broadcast to it. Says where a tolerance was not met."""
    domain, background = problem.domain, problem.background
    margin = 64 * domain.boundary.tolerance
    low, high = np.transpose([extremes(x), extremes(y)])
    low = np.maximum(low - margin, domain.bounds[:2])
    high = np.minimum(high + margin, domain.bounds[2:])
    across, up = (high - low) / background.sizes(0)
    if across >= 0 and up >= 0:
        if max(across, up) > BLOCK:
            axis = int(across > up if x.shape != y.shape else out.shape[1] > out.shape[0])
            halves = zip(*(_halves(array, axis) for array in (x, y, out)), strict=True)
            first, second = (fill_tile(problem, *half) for half in halves)
            return first or second
        # Which slivers join which patches is settled by cells up to two away.
        graph = scan(domain, background, background.cells_over(np.r_[low, high], margin=2))
        needed = (graph.core[:, :2] <= high) & (graph.core[:, 2:] >= low)
        graph = graph.take(needed[:, 0] & needed[:, 1])
        if len(graph):
            return _solve_into(problem, graph, x, y, out)
    out.fill(np.nan)
    return None


def _halves(array: Floats, axis: int) -> list[Floats]:
    return np.array_split(array, 2, axis) if array.shape[axis] > 1 else [array, array]


def _solve_into(
    problem: SurveyedFunction, graph: DomainGraph, x: Floats, y: Floats, out: Floats
) -> str | None:
    sample = Sampler(problem.f, problem.largest)
    fit = Fitter(sample, problem.references, problem.options.boundary)
    piecewise, shortfall = solve(fit, graph, problem.options)
    if piecewise.dtype.kind == "c" and out.dtype.kind != "c":
        west, south = graph.core[np.argmax(np.abs(piecewise.fits.mean.imag)), :2]
        raise InputError(
            f"f is complex near ({west:.6g}, {south:.6g}) but real elsewhere. "
            "Return one type everywhere."
        )
    piecewise.fill(x, y, out)
    return shortfall
