"""Turns the unfinished shards of lazy arrays into deliveries, and enters their receipts."""

import heapq
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plfe.errors import InputError
from plfe_pipeline.engine.graph.gather import Gatherer
from plfe_pipeline.engine.graph.layer import tile_layers
from plfe_pipeline.engine.memory.budget import tightest_worker
from plfe_pipeline.engine.run.bundles import Bundles, bundle_shape
from plfe_pipeline.engine.run.read_ahead import ReadBox
from plfe_pipeline.engine.run.schedulers import deliver
from plfe_pipeline.engine.run.self_contained import has_costly_plan
from plfe_pipeline.engine.run.task_memory import TaskMemory, task_memory
from plfe_pipeline.engine.run.waves import Delivery, WavePlanner
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.resume.checkpoint import CHECKPOINT
from plfe_pipeline.io.shards.shard_files import Position, ShardFiles
from plfe_pipeline.io.shards.shard_table import TO_DO, ShardTable
from plfe_pipeline.io.shards.sharded_arrays import ShardedArray, every
from plfe_pipeline.io.shards.sharding import Receipt
from plfe_pipeline.io.write.readback import made_from, reading_back


@dataclass(frozen=True)
class ShardFile:
    """The one writer of one shard. `job` is the folder of the run's checkpoint."""

    shards: ShardFiles
    position: Position
    job: Folder
    steps: tuple[int, ...] | None

    @property
    def name(self) -> str:
        return self.shards.name(self.position)

    def __call__(self, block: Any) -> Receipt:
        parts = self.shards.encode(np.asarray(block)[every(self.steps)])
        # This also stops the leftover tasks of a run that another has replaced.
        if not self.job.has(CHECKPOINT):
            raise InputError(
                f"A worker cannot see {self.job}. Every worker must reach the output: put it on a "
                "shared file system or in an object store."
            )
        return self.shards.put(self.position, parts)

    def recall(self) -> Receipt | None:
        return self.shards.receipt(self.position)


def solved_together(arrays: Sequence[ShardedArray]) -> list[list[ShardedArray]]:
    """Group the arrays whose shards at one position come from the same tasks."""
    groups = defaultdict(list)
    for array in arrays:
        data = array.variable.data
        solves = frozenset(layer.name for layer in tile_layers(data.dask)) or data.name
        groups[solves, array.sharding.grid].append(array)
    return list(groups.values())


def writing_memory(arrays: Sequence[ShardedArray]) -> TaskMemory:
    """The memory of the largest task that writes these arrays."""
    tasks = [
        task_memory([a.variable.data for a in group], [a.sharding.shard_bytes for a in group])
        for group in solved_together([array for array in arrays if array.steps is None])
    ]
    ahead = max((task.ahead for task in tasks), default=0)
    return replace(max(tasks, default=TaskMemory()), ahead=ahead)


class ShardTasks:
    """The work that `shards` still lacks. `homes` says where each array's shards go."""

    def __init__(
        self,
        arrays: Sequence[ShardedArray],
        shards: ShardTable,
        homes: Mapping[str, ShardFiles],
        job: Folder,
    ) -> None:
        self.groups = solved_together(arrays)
        self._ledger, self._homes, self._job = shards, homes, job
        self._sources = {array.path: Gatherer(array.variable.data) for array in arrays}
        self._fields = {id(array.variable): array for array in arrays if array.steps is None}
        worker = tightest_worker()
        self._threads = max(worker.threads, worker.cluster_threads)
        self._passes = _passes(self.groups, shards, homes, writing_memory(arrays).room(worker))
        self._label = f"write-{uuid.uuid4().hex}"
        self.to_do = [
            np.flatnonzero(np.any([shards[array.path].sizes == TO_DO for array in group], axis=0))
            for group in self.groups
        ]

    def count_tasks(self, sample: int) -> int:
        """The number of tasks: exact for up to `sample` shards, and scaled up beyond."""
        total = 0.0
        for numbers, planner in self._passes:
            for number in numbers:
                if not (bundles := self._bundles(number, planner)):
                    continue
                # Neighbours share the tasks that read their input, so they are counted together.
                count = -(-sample * len(bundles) // len(bundles.flats))
                start = max((len(bundles) - count) // 2, 0)
                some = [self._deliveries(number, run) for run in bundles.runs(start, start + count)]
                total += planner.count_tasks(some) * len(bundles) / len(some)
        return round(total)

    def run(self, advance: Callable[[int], None], working: Callable[[int], None]) -> None:
        """Do the work, reporting newly finished shards and the number of workers."""

        def delivered(key: tuple, receipts: list[Any]) -> None:
            position, arrays = self._lacking(*key[1:])
            for array, receipt in zip(arrays, receipts, strict=True):
                self._ledger[array.path].enter(position, Receipt(*receipt))
            advance(sum(array.steps is None for array in arrays))

        for numbers, planner in self._passes:
            # All arrays advance at one pace, so that tasks with the same input run close together.
            queues = [_paced(number, self._bundles(number, planner)) for number in numbers]
            bundles = (self._deliveries(number, run) for _, number, run in heapq.merge(*queues))
            deliver(planner, bundles, delivered, working)

    def _bundles(self, number: int, planner: WavePlanner) -> Bundles:
        group = self.groups[number]
        grid = group[0].sharding.grid

        def reads_of(position: tuple[int, ...]) -> list[ReadBox]:
            return planner.reads_of(self._delivery((self._label, *position), position, group))

        arrays = [array.variable.data for array in group]
        others = [a.variable.data for each in self.groups if each is not group for a in each]
        middle = tuple((size - 1) // 2 for size in grid)
        sample = self._delivery((self._label, *middle), middle, group)
        delegated = math.prod(grid) > 1 and planner.delegate(arrays, others, sample)
        # Finding a costly plan's reads would take the client as long as the task takes a worker.
        room = 0 if delegated and has_costly_plan(arrays) else planner.room
        shape = bundle_shape(grid, reads_of, room, self._threads)
        bundles = Bundles.of(self.to_do[number], grid, shape)
        return bundles.joined(self._threads) if delegated else bundles

    def _lacking(self, number: int, flat: int) -> tuple[tuple[int, ...], list[ShardedArray]]:
        group = self.groups[number]
        position = tuple(map(int, np.unravel_index(flat, group[0].sharding.grid)))
        return position, [a for a in group if self._ledger[a.path].sizes[position] == TO_DO]

    def _deliveries(self, number: int, flats: Sequence[int]) -> list[Delivery]:
        return [self._delivery((self._label, number, f), *self._lacking(number, f)) for f in flats]

    def _delivery(self, key: tuple, position: Position, arrays: Sequence[ShardedArray]) -> Delivery:
        blocks = []
        for array in arrays:
            sink = ShardFile(self._homes[array.path], position, self._job, array.steps)
            region = self._fields[id(array.variable)].sharding.region(position)
            blocks.append((self._sources[array.path], region, sink))
        return Delivery(key, blocks)


def _passes(
    groups: Sequence[Sequence[ShardedArray]],
    shards: ShardTable,
    homes: Mapping[str, ShardFiles],
    room: int,
) -> list[tuple[list[int], WavePlanner]]:
    """The groups of each pass. Those that are made from another group wait for its shards."""
    first: list[int] = []
    second: list[int] = []
    for number, group in enumerate(groups):
        others = [array for other in groups if other is not group for array in other]
        (second if any(made_from(array, others) for array in group) else first).append(number)
    stored = [array for number in first for array in groups[number]]
    rest = [reading_back(a, stored, shards, homes) for number in second for a in groups[number]]
    passes = (first, [array.variable.data for array in stored]), (second, rest)
    return [(numbers, WavePlanner(arrays, room)) for numbers, arrays in passes if numbers]


def _paced(number: int, bundles: Bundles) -> Iterator[tuple[float, int, list[int]]]:
    return ((rank / len(bundles), number, run) for rank, run in enumerate(bundles.runs()))
