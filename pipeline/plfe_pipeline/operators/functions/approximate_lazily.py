"""A function on a grid, scanned, sampled and fitted tile by tile on the workers."""

import multiprocessing
import sys
import warnings
from dataclasses import asdict
from typing import Any

import dask
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import PlfeWarning
from plfe.functions.approximation_options import ApproximationOptions, first_cells
from plfe.functions.chunk_filling import BLOCK, SurveyedFunction, fill_tile, survey
from plfe.functions.sampler import Function
from plfe.geometry.domain import Domain
from plfe.patches.exact.scan import checked_background
from plfe.solvers.exact.rectangle import build_references
from plfe_pipeline.engine.graph.chunk_plan import Shared
from plfe_pipeline.operators.functions.approximation_grid import output_grid
from plfe_pipeline.operators.functions.cluster_fits import FITTING_BYTES


def approximate_lazily(
    f: Function,
    token: str | None,
    domain: Domain,
    options: ApproximationOptions,
    *,
    name: str,
    cells: Any = None,
    bounds: Any = None,
    refine: int | None = None,
    like: Any = None,
    resolution: Any = None,
    chunks: Any = None,
) -> xr.DataArray:
    """The values of `approximate(...).to_xarray(...)`, though no process holds the whole graph.

    `token` identifies f for resuming, or is None where nothing can.
    """
    cells = first_cells(domain, bounds) if cells is None else cells
    background = checked_background(domain, cells, bounds)
    grid = output_grid(domain, background, options.parameters, refine, like, resolution)
    largest, dtype = dask.delayed(survey, traverse=False)(f, domain).compute()
    patches = min(background.counts[0], BLOCK) * min(background.counts[1], BLOCK)
    patches += 2 * options.max_patches if options.tol else 0
    array = grid.tiled(
        _solve_tile,
        Shared(_problem, (f, domain, background, options, largest)),
        dtype=dtype,
        identity=token and (token, domain.identity, background, options),
        scratch_bytes=FITTING_BYTES
        + patches * (2 * options.parameters.N + 4) ** 2 * dtype.itemsize,
        chunks=chunks,
    )
    return grid.label(
        array,
        name,
        cells=background.counts,
        bounds=background.bounds,
        tol=options.tol,
        boundary=options.boundary,
        **asdict(options.parameters),
    )


def _problem(
    f: Function, domain: Domain, background: Any, options: ApproximationOptions, size: float
) -> SurveyedFunction:
    return SurveyedFunction(
        f, domain, background, options, size, build_references(options.parameters)
    )


def _solve_tile(problem: SurveyedFunction, blocks: list[Floats], out: Floats) -> None:
    if shortfall := fill_tile(problem, blocks[0], blocks[1], out):
        _warn_client(shortfall)


def _warn_client(message: str) -> None:
    """distributed's `warn` reaches the client from a worker, and is the usual one elsewhere."""
    if multiprocessing.parent_process():  # A worker process would print it a second time.
        warnings.filterwarnings("ignore", category=PlfeWarning, module=__name__)
    sys.modules.get("distributed", warnings).warn(message, PlfeWarning)
