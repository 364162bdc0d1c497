"""Turns the unfinished shards of lazy arrays into deliveries, and enters their receipts."""

import heapq
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.errors import InputError
from plfe_pipeline.engine.execute import deliver
from plfe_pipeline.engine.gather import Gatherer
from plfe_pipeline.engine.layer import tile_layers
from plfe_pipeline.engine.waves import Cutter, Delivery
from plfe_pipeline.io.contents import Sharded, every
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.journal import JOURNAL
from plfe_pipeline.io.ledger import TO_DO, Ledger
from plfe_pipeline.io.readback import made_from, reading_back
from plfe_pipeline.io.shards import Receipt, Sharding, shard_name


@dataclass(frozen=True)
class ShardFile:
    """The one writer of one shard. `job` is the folder of the run's journal."""

    store: Folder
    job: Folder
    name: str
    sharding: Sharding
    steps: tuple[int, ...] | None

    def __call__(self, block: Any) -> Receipt:
        parts = self.sharding.encode(np.asarray(block)[every(self.steps)])
        # This also stops the leftover tasks of a run that another has replaced.
        if not self.job.has(JOURNAL):
            raise InputError(
                f"A worker cannot see {self.job}. Every worker must reach the output: put it on a "
                "shared file system or in an object store."
            )
        if parts:
            self.store.put(self.name, parts)
        return Receipt.of(parts)

    def recall(self) -> Receipt | None:
        data = self.store.get(self.name)
        return Receipt.of([data]) if data and self.sharding.is_sound(data) else None


def solved_together(arrays: Sequence[Sharded]) -> list[list[Sharded]]:
    """Group the arrays whose shards at one position come from the same tasks."""
    groups = defaultdict(list)
    for array in arrays:
        data = array.variable.data
        solves = frozenset(layer.name for layer in tile_layers(data.dask)) or data.name
        groups[solves, array.sharding.grid].append(array)
    return list(groups.values())


class Filling:
    """The work that `ledger` still lacks."""

    def __init__(
        self, arrays: Sequence[Sharded], ledger: Ledger, store: Folder, job: Folder
    ) -> None:
        self.groups = solved_together(arrays)
        self._ledger, self._store, self._job = ledger, store, job
        self._sources = {array.path: Gatherer(array.variable.data) for array in arrays}
        self._fields = {id(array.variable): array for array in arrays if array.steps is None}
        self._passes = _passes(self.groups, ledger, store)
        self._label = f"write-{uuid.uuid4().hex}"
        self.to_do = [
            np.flatnonzero(np.any([ledger[array.path].sizes == TO_DO for array in group], axis=0))
            for group in self.groups
        ]

    def count_tasks(self, sample: int) -> int:
        """The number of tasks: exact for up to `sample` shards, and scaled up beyond."""
        total = 0.0
        for numbers, cutter in self._passes:
            for number in numbers:
                flats = self.to_do[number]
                # Neighbours share the tasks that read their input, so they are counted together.
                start = max((len(flats) - sample) // 2, 0)
                if some := [self._delivery(number, int(f)) for f in flats[start : start + sample]]:
                    total += cutter.count_tasks(some) * len(flats) / len(some)
        return round(total)

    def run(self, advance: Callable[[int], None], working: Callable[[int], None]) -> None:
        """Do the work, reporting newly finished shards and the number of workers."""

        def delivered(key: tuple, receipts: list[Any]) -> None:
            position, arrays = self._lacking(*key[1:])
            for array, receipt in zip(arrays, receipts, strict=True):
                self._ledger[array.path].enter(position, Receipt(*receipt))
            advance(sum(array.steps is None for array in arrays))

        for numbers, cutter in self._passes:
            # All arrays advance at one pace, so that tasks with the same input run close together.
            queues = [_paced(number, self.to_do[number]) for number in numbers]
            deliveries = (self._delivery(number, flat) for _, number, flat in heapq.merge(*queues))
            deliver(cutter, deliveries, delivered, working)

    def _lacking(self, number: int, flat: int) -> tuple[tuple[int, ...], list[Sharded]]:
        group = self.groups[number]
        position = tuple(map(int, np.unravel_index(flat, group[0].sharding.grid)))
        return position, [a for a in group if self._ledger[a.path].sizes[position] == TO_DO]

    def _delivery(self, number: int, flat: int) -> Delivery:
        position, arrays = self._lacking(number, flat)
        blocks = []
        for array in arrays:
            name = f"{array.path}/{shard_name(position)}"
            sink = ShardFile(self._store, self._job, name, array.sharding, array.steps)
            region = self._fields[id(array.variable)].sharding.region(position)
            blocks.append((self._sources[array.path], region, sink))
        return Delivery((self._label, number, flat), blocks)


def _passes(
    groups: Sequence[Sequence[Sharded]], ledger: Ledger, store: Folder
) -> list[tuple[list[int], Cutter]]:
    """The groups of each pass. Those that are made from another group wait for its shards."""
    first: list[int] = []
    second: list[int] = []
    for number, group in enumerate(groups):
        others = [array for other in groups if other is not group for array in other]
        (second if any(made_from(array, others) for array in group) else first).append(number)
    stored = [array for number in first for array in groups[number]]
    rest = [reading_back(a, stored, ledger, store) for number in second for a in groups[number]]
    passes = (first, [array.variable.data for array in stored]), (second, rest)
    return [(numbers, Cutter(arrays)) for numbers, arrays in passes if numbers]


def _paced(number: int, flats: np.ndarray) -> Iterator[tuple[float, int, int]]:
    return ((rank / len(flats), number, int(flat)) for rank, flat in enumerate(flats))
