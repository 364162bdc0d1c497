"""What became of each observation."""

import multiprocessing
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats, Ints
from plfe_pipeline.cf.quantities import difference_attrs
from plfe_pipeline.engine.graph.tiles import Read, Tile, tiled_array, unstack
from plfe_pipeline.engine.indexing import regular_chunks
from plfe_pipeline.io.tables.positions import Positions
from plfe_pipeline.operators.assimilation.network import Network
from plfe_pipeline.operators.assimilation.results import OBS
from plfe_pipeline.operators.assimilation.screening import Screen, Status, status_names
from plfe_pipeline.operators.assimilation.statistics import warn_of_no_observations

_CHUNK_VALUES = 2**21


def diagnostics(
    network: Network, screen: Screen, before: Sequence[Any], after: Any, attrs: Any, lazy: bool
) -> dict[Hashable, xr.Variable]:
    """Innovations, residuals and statuses, from the samples of the background and the analysis."""
    innovation, codes = _compared("innovation", network, screen, before, lazy)
    residual, _ = _compared("residual", network, Screen(background_error=1.0), [after], lazy)
    names = np.array(status_names(network.slices), dtype=object)
    if lazy:
        known = network.status
        may_warn = codes.npartitions == 1 and bool((known == Status.USED).any())
        status = codes.map_blocks(_named_later, names, may_warn, meta=np.empty(0, dtype=object))
    else:
        status, known = _named(codes, names), codes
    if not (known == Status.USED).any():
        warn_of_no_observations(_named(known, names))
    return {
        "innovation": xr.Variable(
            OBS, innovation, difference_attrs(attrs, "observation minus background")
        ),
        "residual": xr.Variable(
            OBS, residual, difference_attrs(attrs, "observation minus analysis")
        ),
        "status": xr.Variable(OBS, status, {"long_name": "used, or the reason why not"}),
    }


def observation_coords(network: Network, where: Positions) -> dict[Hashable, xr.Variable]:
    """The table's columns as they were read."""
    # No units or standard names, with which they would be taken for the grid's own axes.
    columns = {
        "obs_x": (where.x, f"column {where.columns[0]} of the observations"),
        "obs_y": (where.y, f"column {where.columns[1]} of the observations"),
        "obs_value": (network.value, "observed value"),
        "obs_error": (network.error, "standard deviation of the observation's error"),
    }
    return {
        name: xr.Variable(OBS, np.array(data), {"long_name": text})
        for name, (data, text) in columns.items()
    }


def _named(codes: Floats | Ints, names: np.ndarray) -> np.ndarray:
    return names[codes.astype(np.int64)]


def _named_later(codes: Floats, names: np.ndarray, may_warn: bool) -> np.ndarray:
    """In a task, where the reasons that need the background first become known."""
    status, on_worker = _named(codes, names), multiprocessing.parent_process() is not None
    if may_warn and not on_worker and not (codes == Status.USED).any():
        warn_of_no_observations(status)
    return status


def _compared(
    label: str, network: Network, screen: Screen, samples: Sequence[Any], lazy: bool
) -> list[Any]:
    """Each row's value less the samples' mean, and its status."""
    members = len(samples[0])
    chunks = regular_chunks((2, len(network)), (2, _CHUNK_VALUES // members))
    return unstack(
        tiled_array(
            label,
            _Plan(network, screen, len(samples)),
            chunks=chunks,
            dtype=np.float64,
            sources=samples,
            identity=(network, screen),
            task_bytes=max(chunks[1]) * (32 * members + 120),
            lazy=lazy,
        )
    )


@dataclass(frozen=True, eq=False)
class _Plan:
    network: Network
    screen: Screen
    sources: int

    def __call__(self, region: tuple[slice, ...]) -> list[Tile]:
        network, rows = self.network, region[1]
        reads = tuple(Read(n, (slice(None), network.places[rows])) for n in range(self.sources))
        args = (self.screen, network.value[rows], network.error[rows], network.status[rows])
        return [Tile(_compare, args, reads)]


def _compare(
    _: None,
    samples: list[Floats],
    out: Floats,
    screen: Screen,
    value: Floats,
    error: Floats,
    known: Ints,
) -> None:
    out[0], _spread, status = screen.compare(value, error, samples)
    out[1] = np.where(known == Status.USED, status, known)
