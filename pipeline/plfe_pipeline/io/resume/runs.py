"""A look at an unfinished run from outside it, which changes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.arrays import Bools, Ints
from plfe_pipeline.io.location import Location, PathLike
from plfe_pipeline.io.resume.checkpoint import checkpoints
from plfe_pipeline.io.resume.lease import is_held
from plfe_pipeline.io.resume.output import CLAIMS, work_folder
from plfe_pipeline.io.shards.shard_table import TO_DO, ArrayShards


@dataclass(frozen=True)
class ChunkMap:
    """A variable's chunks. Along each of `dims`, chunk i holds the nodes edges[i]:edges[i + 1]."""

    dims: tuple[str, ...]
    edges: tuple[Ints, ...]
    finished: Bools
    land: Bools


@dataclass(frozen=True)
class RunState:
    """`rate` is in chunks a second, over the latest attempt; it is 0 until one is finished."""

    variables: dict[str, ChunkMap]
    done: int
    total: int
    running: bool
    workers: int
    rate: float
    updated: float

    @property
    def seconds_left(self) -> float | None:
        return (self.total - self.done) / self.rate if self.rate else None


def read_run(path: PathLike, storage_options: Mapping[str, Any] | None = None) -> RunState | None:
    """The state of the latest unfinished run whose output is `path`; None if there is none.

    It may be read from any process, while the run goes on or after it has stopped.
    `storage_options` are fsspec's, for an output in an object store.
    """
    place = path if isinstance(path, Location) else Location.of(path, storage_options)
    work = work_folder(place)
    checkpoint = next(iter(checkpoints(work).values()), None)
    if checkpoint is None:
        return None
    running, seconds = is_held(work / CLAIMS), checkpoint.updated - checkpoint.started
    return RunState(
        variables={name: _map(entry) for name, entry in checkpoint.shards.fields().items()},
        done=checkpoint.done,
        total=checkpoint.shards.count(),
        running=running,
        workers=checkpoint.workers if running else 0,
        rate=(checkpoint.done - checkpoint.done_at_start) / seconds if seconds > 0 else 0.0,
        updated=checkpoint.updated,
    )


def _map(entry: ArrayShards) -> ChunkMap:
    axes = zip(entry.sharding.shape, entry.sharding.shard, strict=True)
    edges = tuple(np.append(np.arange(0, size, step), size) for size, step in axes)
    return ChunkMap(entry.dims, edges, entry.sizes != TO_DO, entry.sizes == 0)
