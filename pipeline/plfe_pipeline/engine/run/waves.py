"""Cuts a job of any size into small task graphs, so that no scheduler ever holds all of it."""

import graphlib
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, List

from plfe_pipeline.engine.dask_internals import as_nodes, stays_separate, with_blockwise_fused
from plfe_pipeline.engine.graph.gather import Gatherer, file_reads
from plfe_pipeline.engine.graph.layer import files_read, tile_layers
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.run.deliveries import DeliverySteps, Sink, as_task, dependencies
from plfe_pipeline.engine.run.read_ahead import ReadBox, join_reads

# The inputs of a wider task, such as a step of a reduction, are worth computing in parallel.
_WIDEST_ABSORBED = 3
_MOST_ABSORBED = 400


@dataclass(frozen=True)
class Delivery:
    """Blocks that come from the same solves, and go to their sinks in one task."""

    key: tuple
    blocks: Sequence[tuple[Gatherer, Region, Sink]]


# Deliveries that are one task, as far as they need no other.
Bundle: TypeAlias = Sequence[Delivery]


@dataclass(frozen=True)
class Wave:
    """A graph whose results are `outputs`, each with the receipts of some deliveries by their keys.

    It may depend on the keys that the wave before it named in `keep`, and on no others.
    """

    tasks: dict[Any, GraphNode]
    outputs: list[tuple]
    keep: set[Any]


class _AllKeys:
    """Tells an old-style task which of its arguments are keys, listing them only if asked."""

    def __init__(self, graph: HighLevelGraph) -> None:
        self._graph = graph

    def __contains__(self, key: Any) -> bool:
        return key in self._graph.get_all_external_keys()


class WavePlanner:
    """Finds the tasks that a few deliveries need, without building any others.

    A task may hold `room` bytes that it has read ahead.
    """

    def __init__(self, arrays: Sequence[Any], room: int) -> None:
        self.room = room
        graph = HighLevelGraph.merge(*(array.dask for array in arrays))
        graph = with_blockwise_fused(graph, [array.name for array in arrays])
        order = graphlib.TopologicalSorter(graph.dependencies).static_order()
        self._layers = [graph.layers[name] for name in order if name in graph.layers][::-1]
        self._keys: Any = _AllKeys(graph)
        self._shared = {layer.shared_key for layer in tile_layers(graph)}
        self._files = {file.key: file for file in files_read(arrays)}

    def waves(self, bundles: Iterator[Bundle], size: Iterator[int]) -> Iterator[Wave]:
        """Group the bundles. Whatever two waves in a row need is computed once, and kept."""
        held: set[Any] = set()
        batch = list(itertools.islice(bundles, next(size)))
        tasks = self._tasks_for(batch, held)
        while batch:
            next_batch = list(itertools.islice(bundles, next(size)))
            known = held | tasks.keys()
            next_tasks = self._tasks_for(next_batch, known)
            keep = known & (dependencies(next_tasks.values()) | self._shared)
            yield self._wave(tasks, batch, keep)
            batch, tasks, held = next_batch, next_tasks, keep

    def count_tasks(self, bundles: Sequence[Bundle]) -> int:
        """The tasks of these bundles, apart from those that the whole job shares."""
        tasks = self._wave(self._tasks_for(bundles, self._shared), bundles, set()).tasks
        return sum(not isinstance(task, DataNode) for task in tasks.values())

    def reads_of(self, delivery: Delivery) -> list[ReadBox]:
        """What a delivery reads from files, if it needs no other task; and otherwise nothing."""
        if not self._files:
            return []
        tasks = self._tasks_for([[delivery]], self._shared)
        program = self._absorb(delivery, tasks, _users(tasks), set())
        return self._reads([program]) if self._is_alone(program) else []

    def _wave(self, tasks: dict[Any, Any], batch: Sequence[Bundle], keep: set[Any]) -> Wave:
        users, tasks = _users(tasks), dict(tasks)
        outputs: list[Any] = []
        for bundle in batch:
            programs = [self._absorb(delivery, tasks, users, keep) for delivery in bundle]
            # A task's inputs are all in memory at once, so those that have any stay apart.
            apart = [[program] for program in programs if not self._is_alone(program)]
            for some in filter(None, [list(filter(self._is_alone, programs)), *apart]):
                task = as_task(some, join_reads(self._reads(some), self.room))
                tasks[task.key] = task
                outputs.append(task.key)
        return Wave(tasks, outputs, keep)

    def _is_alone(self, program: DeliverySteps) -> bool:
        return all(key in self._shared or key in self._files for key in program.inputs)

    def _reads(self, programs: Sequence[DeliverySteps]) -> list[ReadBox]:
        nodes = [node for program in programs for node in program.nodes]
        return [ReadBox.around(self._files[key], span) for key, span in file_reads(nodes)]

    def _absorb(
        self, delivery: Delivery, tasks: dict[Any, Any], users: dict[Any, set], keep: set[Any]
    ) -> DeliverySteps:
        """Take out of `tasks` a delivery and the work that only it needs.

        Then no block ever waits in a worker's memory or moves between workers.
        """
        blocks, own = tasks.pop(delivery.key), {}
        inside, stack = {delivery.key}, list(blocks.dependencies)
        while stack:
            key = stack.pop()
            if key in keep or key in self._files or key not in tasks or not users[key] <= inside:
                continue
            if not (stays_separate(tasks[key]) or isinstance(tasks[key], DataNode)):
                inside.add(key)
                own[key] = tasks.pop(key)
                if len(own[key].dependencies) <= _WIDEST_ABSORBED and len(own) < _MOST_ABSORBED:
                    stack.extend(own[key].dependencies)
        return DeliverySteps(delivery.key, own, blocks.args, [sink for *_, sink in delivery.blocks])

    def _tasks_for(self, batch: Sequence[Bundle], known: Collection[Any]) -> dict[Any, GraphNode]:
        tasks: dict[Any, GraphNode] = {}
        for delivery in itertools.chain(*batch):
            name, *place = delivery.key
            blocks = [
                source.block(region, (f"part-{name}", *place, number), tasks)
                for number, (source, region, _) in enumerate(delivery.blocks)
            ]
            tasks[delivery.key] = List(*blocks)
        wanted = {key for key in dependencies(tasks.values()) - tasks.keys() if key not in known}
        for layer in self._layers:
            if not isinstance(layer, MaterializedLayer):
                layer, needs = layer.cull(set(wanted), self._keys)
                if not needs:
                    continue
            stack = [key for key in wanted if key in layer]
            while stack:
                wanted.discard(key := stack.pop())
                if key in tasks:
                    continue
                for task in as_nodes(key, layer[key], self._keys):
                    tasks[key] = task
                    for need in task.dependencies:
                        if need not in tasks and need not in known:
                            (stack.append if need in layer else wanted.add)(need)
        return tasks


def _users(tasks: dict[Any, GraphNode]) -> dict[Any, set]:
    users = defaultdict(set)
    for key, task in tasks.items():
        for need in task.dependencies:
            users[need].add(key)
    return users
