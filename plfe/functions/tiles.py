"""A function approximated over one tile of an output, without the rest of the graph."""

from dataclasses import dataclass

import numpy as np
import shapely

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.functions.adaptive import solve
from plfe.functions.options import Options
from plfe.functions.sampler import Function, Sampler
from plfe.geometry.background import Background, grown
from plfe.geometry.domain import Domain
from plfe.geometry.scan import scan
from plfe.geometry.scatter import scatter
from plfe.solvers.rectangle import References

#: The cells along each side of what is solved at once, which bounds a task's memory.
BLOCK = 48
_SURVEYED_PARTS = 20


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a task needs, apart from its own points."""

    f: Function
    domain: Domain
    background: Background
    options: Options
    largest: float  # max |f|, as far as a survey saw it
    references: References


def survey(f: Function, domain: Domain) -> tuple[float, np.dtype]:
    """Sample f across the domain, for its size and its type."""
    parts = shapely.get_parts(domain.geometry)
    parts = parts[np.argsort(-shapely.area(parts))[:_SURVEYED_PARTS]]
    points = [scatter(domain.boundary, part, np.array(part.bounds), 2000, 0.5) for part in parts]
    sample = Sampler(f)
    dtype = sample(*np.concatenate(points).T).dtype
    return sample.largest, dtype


def fill_tile(problem: Problem, x: Floats, y: Floats, out: Floats) -> str | None:
    """Set `out` at x and y, which broadcast to it. Says where a tolerance was not met."""
    box = np.array([np.fmin.reduce(x, None), np.fmin.reduce(y, None),
                    np.fmax.reduce(x, None), np.fmax.reduce(y, None)])  # fmt: skip
    box = grown(box[None], 64 * problem.domain.boundary.tolerance)[0]
    low, high = (
        np.maximum(box[:2], problem.domain.bounds[:2]),
        np.minimum(box[2:], problem.domain.bounds[2:]),
    )
    if not (low <= high).all():
        out.fill(np.nan)
        return None
    if ((high - low) / problem.background.sizes(0)).max() > BLOCK:
        axis = int(out.shape[1] > out.shape[0])
        halves = [np.array_split(a, 2, axis) if a.shape[axis] > 1 else [a, a] for a in (x, y, out)]
        shortfalls = [fill_tile(problem, *half) for half in zip(*halves, strict=True)]
        return shortfalls[0] or shortfalls[1]

    # Which slivers join which patches is settled by cells up to two away.
    graph = scan(
        problem.domain, problem.background, problem.background.cells_over(np.r_[low, high], 2)
    )
    graph = graph.take(((graph.core[:, :2] <= high) & (graph.core[:, 2:] >= low)).all(axis=1))
    if not len(graph):
        out.fill(np.nan)
        return None
    sample = Sampler(problem.f, problem.largest)
    piecewise, shortfall = solve(sample, graph, problem.references, problem.options)
    if piecewise.dtype.kind == "c" and out.dtype.kind != "c":
        raise InputError(
            f"f is complex near ({low[0]:.6g}, {low[1]:.6g}) but real elsewhere. "
            "Return one type everywhere."
        )
    piecewise.fill(x, y, out)
    return shortfall
