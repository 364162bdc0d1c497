"""What became of each observation."""

import multiprocessing
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats, Ints
from plfe_pipeline.cf.quantities import difference_attrs
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import regular_chunks
from plfe_pipeline.io.tables.positions import Positions
from plfe_pipeline.operators.assimilation.observations.matching import NO_SLICE
from plfe_pipeline.operators.assimilation.observations.network import Network
from plfe_pipeline.operators.assimilation.observations.screening import (
    BackgroundCheck,
    Status,
    status_names,
)
from plfe_pipeline.operators.assimilation.results import OBS, Outcome
from plfe_pipeline.operators.assimilation.statistics import warn_of_unused

_CHUNK_VALUES = 2**21
_MEANINGS = {
    "innovation": "observation minus background",
    "residual": "observation minus analysis",
    "held_out": "observation minus the analysis made without it",
    "held_out_error": "expected standard deviation of held_out",
}


def diagnostics(outcomes: Sequence[Outcome], lazy: bool) -> dict[Hashable, xr.Variable]:
    """The variables along `obs`, from the samples of the background and the analysis."""
    parts = [_columns(outcome, lazy, alone=len(outcomes) == 1) for outcome in outcomes]
    if len(outcomes) > 1:
        known = np.concatenate([status_names(o.network.slices)[o.network.status] for o in outcomes])
        warn_of_unused(known, np.concatenate([o.network.value for o in outcomes]))
    attrs = outcomes[0].observed.array.attrs if len(outcomes) == 1 else {}
    described = {name: difference_attrs(attrs, text) for name, text in _MEANINGS.items()}
    described["status"] = {"long_name": "used, or the reason why not"}
    return {
        name: xr.Variable(OBS, _in_order(outcomes, [part[name] for part in parts]), described[name])
        for name in parts[0]
    }


def observation_coords(
    outcomes: Sequence[Outcome], where: Positions
) -> dict[Hashable, xr.Variable]:
    """The table's columns as they were read."""
    value, error = (
        _in_order(outcomes, [getattr(o.network, name) for o in outcomes])
        for name in ("value", "error")
    )
    # No units or standard names, with which they would be taken for the grid's own axes.
    columns = {
        "obs_x": (where.x, f"column {where.columns[0]} of the observations"),
        "obs_y": (where.y, f"column {where.columns[1]} of the observations"),
        "obs_value": (value, "observed value"),
        "obs_error": (error, "standard deviation of the observation's error"),
    }
    if len(outcomes) > 1:
        names = [np.full(len(o.network), str(o.observed.name), object) for o in outcomes]
        names[0][outcomes[0].network.status == Status.UNKNOWN_VARIABLE] = ""
        columns["obs_variable"] = _in_order(outcomes, names), "the variable that is measured"
    return {
        name: xr.Variable(OBS, np.array(data), {"long_name": text})
        for name, (data, text) in columns.items()
    } | _slice_indices(outcomes)


def _slice_indices(outcomes: Sequence[Outcome]) -> dict[Any, xr.Variable]:
    """Which time and level each row is nearest to, along the dimensions that have several."""
    sizes = {
        dim: size
        for outcome in outcomes
        for dim, size in outcome.observed.array.sizes.items()
        if size > 1 and dim in outcome.network.slices
    }
    found = {}
    for dim, size in sizes.items():
        parts = [o.network.slices.get(dim, np.full(len(o.network), NO_SLICE)) for o in outcomes]
        attrs = {"long_name": f"index of the nearest {dim}, or -1", "slices": size}
        found[f"obs_{dim}_index"] = xr.Variable(OBS, _in_order(outcomes, parts).astype("i4"), attrs)
    return found


def _columns(outcome: Outcome, lazy: bool, alone: bool) -> dict[str, Any]:
    network, names = outcome.network, status_names(outcome.network.slices)
    innovation, codes = _compared("innovation", network, outcome.check, outcome.before, lazy)
    if outcome.after is not None:
        plain = BackgroundCheck(background_error=1.0)
        residual, _ = _compared("residual", network, plain, [outcome.after], lazy)
    else:  # There is no grid to sample, and leaving a row out magnifies its residual by this.
        assert outcome.held_out is not None
        missed, spread = outcome.held_out
        residual = missed * np.where(network.used, (network.error / spread) ** 2, 1)
    warned = alone and warn_of_unused(
        names[network.status if lazy else codes.astype(int)], network.value
    )
    if lazy:
        values = network.value if alone and codes.npartitions == 1 and not warned else None
        named = partial(_named_later, names, values)
        status = determined_by(
            codes.map_blocks(named, meta=np.empty(0, object)), [codes], list(names)
        )
    else:
        status = names[codes.astype(np.int64)]
    columns = {"innovation": innovation, "residual": residual, "status": status}
    if outcome.observed.settings.cross_validate and outcome.held_out is not None:
        columns["held_out"], columns["held_out_error"] = outcome.held_out
    return columns


def _in_order(outcomes: Sequence[Outcome], parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([outcome.observed.rows for outcome in outcomes]))
    joined = np.concatenate([part for part in parts if len(part)] or parts)
    joined = joined if isinstance(joined, np.ndarray) else joined.rechunk(-1)
    return determined_by(joined[order], parts, order)


def _named_later(names: np.ndarray, values: Floats | None, codes: Floats) -> np.ndarray:
    """In a task, where the reasons that need the background first become known."""
    status = names[codes.astype(np.int64)]
    if values is not None and multiprocessing.parent_process() is None:
        warn_of_unused(status, values)
    return status


def _compared(
    label: str, network: Network, check: BackgroundCheck, samples: Sequence[Any], lazy: bool
) -> list[Any]:
    """Each row's value less the samples' mean, and its status."""
    members = len(samples[0])
    chunks = regular_chunks((2, len(network)), (2, _CHUNK_VALUES // members))
    return unstack(
        tiled_array(
            label,
            _ComparisonPlan(network, check, len(samples)),
            chunks=chunks,
            dtype=np.float64,
            sources=samples,
            identity=(network, check),
            task_bytes=max(chunks[1]) * (32 * members + 120),
            lazy=lazy,
        )
    )


@dataclass(frozen=True, eq=False)
class _ComparisonPlan:
    network: Network
    check: BackgroundCheck
    sources: int

    def __call__(self, region: tuple[slice, ...]) -> list[Tile]:
        network, rows = self.network, region[1]
        reads = tuple(Read(n, (slice(None), network.places[rows])) for n in range(self.sources))
        args = (self.check, network.value[rows], network.error[rows], network.status[rows])
        return [Tile(_compare, args, reads)]


def _compare(
    _: None,
    samples: list[Floats],
    out: Floats,
    check: BackgroundCheck,
    value: Floats,
    error: Floats,
    known: Ints,
) -> None:
    out[0], _spread, status = check.compare(value, error, samples)
    out[1] = np.where(known == Status.USED, status, known)
