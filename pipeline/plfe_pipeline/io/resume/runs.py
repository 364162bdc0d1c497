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
    """Which chunks of one variable are finished.

    Attributes
    ----------
    dims
        The variable's dimensions.
    edges
        For each dimension, where its chunks start and end: chunk i holds the nodes from
        `edges[i]` up to `edges[i + 1]`.
    finished, land
        A flag for each chunk: whether it is finished, and whether it holds only land.
    """

    dims: tuple[str, ...]
    edges: tuple[Ints, ...]
    finished: Bools
    land: Bools


@dataclass(frozen=True)
class RunState:
    """The result of `plfe.read_run`.

    Attributes
    ----------
    variables
        A `ChunkMap` for each variable that is being computed.
    done, total
        The chunks that are finished, and all of them.
    running, workers
        Whether a process is writing the output now, and with how many workers.
    rate, seconds_left
        Chunks a second over the latest attempt, and the time that the rest would take. They are
        0 and None until a chunk is finished.
    updated
        When the run last saved its checkpoint, in seconds since 1970.
    """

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
    """Look at the latest unfinished run that writes to `path`.

    It may be called from any process, while the run goes on or after it has stopped.

    Parameters
    ----------
    path : str or path
        The run's output, as it was given to `plfe.write` or to a command.
    storage_options : dict, optional
        Passed to the fsspec file system of a URL.

    Returns
    -------
    RunState or None
        How far the run has come; None if there is no unfinished run.

    Examples
    --------
    >>> import dask
    >>> import plfe
    >>> turns = [1, 2]
    >>> def fail_after_two(block):
    ...     turns.pop()
    ...     return block
    >>> ssh = plfe.demo_ocean().ssh.chunk(lat=25)
    >>> ssh.data = ssh.data.map_blocks(fail_after_two, meta=ssh.values[:0, :0])
    >>> try:
    ...     with dask.config.set(scheduler="synchronous"):
    ...         plfe.write(ssh, "stopped.zarr")
    ... except IndexError:
    ...     run = plfe.read_run("stopped.zarr")
    >>> run.done, run.total, run.running
    (2, 4, False)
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
