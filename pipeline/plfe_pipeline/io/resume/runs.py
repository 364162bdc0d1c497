"""A look at an unfinished run from outside it, which changes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.arrays import Bools, Ints
from plfe_pipeline.io.location import Location, PathLike
from plfe_pipeline.io.resume.journal import journals
from plfe_pipeline.io.resume.lease import is_held
from plfe_pipeline.io.resume.ledger import TO_DO, Account
from plfe_pipeline.io.write.output import CLAIMS, work_folder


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
    journal = next(iter(journals(work).values()), None)
    if journal is None:
        return None
    running, seconds = is_held(work / CLAIMS), journal.updated - journal.started
    return RunState(
        variables={name: _map(account) for name, account in journal.ledger.fields().items()},
        done=journal.done,
        total=journal.ledger.count(),
        running=running,
        workers=journal.workers if running else 0,
        rate=(journal.done - journal.done_at_start) / seconds if seconds > 0 else 0.0,
        updated=journal.updated,
    )


def _map(account: Account) -> ChunkMap:
    axes = zip(account.sharding.shape, account.sharding.shard, strict=True)
    edges = tuple(np.append(np.arange(0, size, step), size) for size, step in axes)
    return ChunkMap(account.dims, edges, account.sizes != TO_DO, account.sizes == 0)
