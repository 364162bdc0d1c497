"""`plfe.approximate`."""

import warnings
from typing import Any

from plfe.errors import InputError, PlfeWarning
from plfe.functions.adaptive import solve
from plfe.functions.approximation_options import (
    DEFAULT_TOLERANCE,
    MOST_PATCHES,
    ApproximationOptions,
    first_cells,
)
from plfe.functions.sampler import Function, Sampler
from plfe.geometry.domain import Domain
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.scan import partition_domain
from plfe.reference.parameters import Parameters
from plfe.solvers.exact.rectangle import build_references
from plfe_pipeline.engine.blas import one_blas_thread
from plfe_pipeline.operators.functions.approximation import Approximation
from plfe_pipeline.operators.functions.cluster_fits import fitter_for

_MOST_COEFFICIENTS = 10**9


def approximate(
    f: Function,
    domain: Domain | DomainGraph,
    *,
    cells: int | tuple[int, int] | None = None,
    bounds: Any = None,
    tol: float | None = None,
    parameters: Parameters | None = None,
    boundary: str = "auto",
    max_patches: int = MOST_PATCHES,
) -> Approximation:
    """Build a stand-in for `f` on a domain, to evaluate, differentiate, integrate and store.

    With a `distributed.Client`, its workers sample `f` and fit the patches.

    Parameters
    ----------
    f : callable
        Takes two arrays x and y, and returns a real or complex value for each point. It is called
        only at points of the domain.
    domain : Domain or PatchGraph
        A domain, or its graph from `plfe.partition`, which saves scanning it again.
    cells : int or (int, int), optional
        K or (Kx, Ky), the cells of the background grid.
    bounds : sequence of float, optional
        The background grid's (xmin, ymin, xmax, ymax). By default, the domain's.
    tol : float, optional
        Split patches until the error is within this share of max |f|, and warn where that fails.
        Refinement starts from `cells` if they are given. With neither, it is 1e-10.
    parameters : Parameters, optional
        The local method's T, gamma and N.
    boundary : {"auto", "direct", "cover"}
        The solver of the patches with one curved side. "auto" keeps whichever tests better on each.
    max_patches : int
        The most patches that refinement may add.

    Returns
    -------
    Approximation
        Call it for values. It also has `derivative`, `integral`, `to_xarray` and `save`.

    Examples
    --------
    >>> import numpy as np, plfe
    >>> triangle = plfe.Domain.from_polygon([(0, 0), (1, 0), (0, 1)])
    >>> u = plfe.approximate(lambda x, y: np.exp(x + y), triangle, cells=3)
    >>> round(u.integral(), 9)
    1.0
    """
    sample = Sampler(f)
    if isinstance(domain, Domain) and cells is None:
        cells, tol = first_cells(domain, bounds), DEFAULT_TOLERANCE if tol is None else tol
    options = ApproximationOptions(
        tol, Parameters() if parameters is None else parameters, boundary, max_patches
    )
    with one_blas_thread():
        graph = _graph_of(domain, cells, bounds)
        if (count := len(graph) * (2 * options.parameters.N + 1) ** 2) > _MOST_COEFFICIENTS:
            raise InputError(
                f"{len(graph):,} patches would take {count * 8e-9:.0f} GB, past the limit of 8 GB. "
                "Use fewer cells, or the command `plfe approximate`, which works tile by tile."
            )
        fit = fitter_for(sample, build_references(options.parameters), options.boundary)
        piecewise, shortfall = solve(fit, graph, options)
    if shortfall:
        warnings.warn(shortfall, PlfeWarning, stacklevel=2)
    return Approximation(piecewise, options.parameters, sample.count)


def _graph_of(domain: Any, cells: Any, bounds: Any) -> DomainGraph:
    if isinstance(domain, Domain):
        return partition_domain(domain, cells=cells, bounds=bounds)
    if not isinstance(domain, DomainGraph):
        raise InputError(
            f"approximate needs a plfe.Domain or its partition, not {type(domain).__name__}. "
            "Make one with Domain.from_polygon, from_curve, from_file or box."
        )
    if cells is not None or bounds is not None:
        raise InputError("A graph has its cells and bounds already. Give them to plfe.partition.")
    return domain
