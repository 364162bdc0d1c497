"""The patches of an approximation, fitted on the workers in the tasks that its graph names."""

import pickle
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from plfe.errors import PlfeWarning
from plfe.functions.fitter import Fitter
from plfe.functions.patch_fits import PatchFits
from plfe.functions.sampler import Sampler
from plfe.geometry.domain import Domain
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.solvers.exact.rectangle import ExactReferences
from plfe_pipeline.engine.graph.chunk_plan import Shared, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.budget import active_client
from plfe_pipeline.engine.run.sending import sending_data

FITTING_BYTES = 25_000_000
_NO_DOMAIN: Any = None  # It may be large, so it travels once and not with each task's patches.


@dataclass(frozen=True, eq=False)
class _FitInputs:
    """What every task needs. The SVDs are the client's, which will evaluate the coefficients."""

    pickled_function: bytes
    domain: Domain
    references: ExactReferences
    boundary: str


def fitter_for(sample: Sampler, references: ExactReferences, boundary: str) -> Fitter:
    """A fitter that uses the active client's workers, if there is one and this is not its task."""
    if active_client() is None or _in_a_task():
        return Fitter(sample, references, boundary)
    return _ClusterFitter(sample, references, boundary)


def _in_a_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


class _ClusterFitter(Fitter):
    _travels = True

    def __call__(self, graph: DomainGraph) -> PatchFits:
        if not (self._travels and len(graph)):
            return super().__call__(graph)
        try:
            pickled = cloudpickle.dumps(self.sample.f)
        except Exception as error:  # Pickling runs the user's own code, which may raise anything.
            return self._stay(graph, error)
        order = np.argsort(graph.task, kind="stable")
        tasks = np.split(order, np.flatnonzero(np.diff(graph.task[order])) + 1)
        parts = [replace(graph.take(rows), domain=_NO_DOMAIN) for rows in tasks]
        inputs = pickled, graph.domain, self.references, self.boundary
        lazy = tiled_array(
            "approximate",
            partial(_plan, parts),
            chunks=((1,) * len(parts),),
            dtype=object,
            shared=Shared(_FitInputs, inputs),
            identity=None,
            task_bytes=FITTING_BYTES,
            lazy=True,
        )
        with sending_data():
            results = lazy.compute()
        if failures := [result for result in results if isinstance(result, str)]:
            return self._stay(graph, failures[0])
        fits, counts, largest = zip(*results, strict=True)
        self.sample.count += sum(counts)
        self.sample.largest = max(self.sample.largest, *largest)
        return PatchFits.join(fits).take(np.argsort(order))

    def _stay(self, graph: DomainGraph, reason: object) -> PatchFits:
        message = f"f cannot be sent to the workers ({reason}), so this process fits the patches."
        warnings.warn(message, PlfeWarning, stacklevel=5)
        self._travels = False
        return self(graph)


def _plan(parts: list[DomainGraph], region: Region) -> list[Tile]:
    return [Tile(_fit, (parts[region[0].start],))]


def _fit(inputs: _FitInputs, blocks: list[Any], out: Any, patches: DomainGraph) -> None:
    """Set `out[0]` to the fits and what they sampled, or to why f did not arrive."""
    try:
        sample = Sampler(pickle.loads(inputs.pickled_function))
    except Exception as error:  # Most often, a module that only the client can import.
        out[0] = str(error)
        return
    fit = Fitter(sample, inputs.references, inputs.boundary)
    out[0] = fit(replace(patches, domain=inputs.domain)), sample.count, sample.largest
