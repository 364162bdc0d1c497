"""Cuts a job of any size into small task graphs, so that no scheduler ever holds all of it."""

import graphlib
import itertools
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.local import get_sync
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from plfe.version import __version__
from plfe_pipeline.engine.dask_internals import as_nodes, stays_separate, with_blockwise_fused
from plfe_pipeline.engine.graph.gather import Gatherer, file_reads
from plfe_pipeline.engine.graph.layer import TileLayer, files_read, tile_layers
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.budget import active_client, tightest_worker
from plfe_pipeline.engine.run.deliveries import DeliverySteps, Sink, as_task, dependencies
from plfe_pipeline.engine.run.read_ahead import ReadBox, join_reads
from plfe_pipeline.engine.run.self_contained import can_be_sent, has_costly_plan, repeats_little
from plfe_pipeline.engine.versions import require_version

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
        self._sources = {array.name: Gatherer(array) for array in arrays}
        # For each array that workers plan, the shared keys that its tasks need.
        self._delegated: dict[str, set[Any]] = {}
        self._own_key = f"planner-{uuid.uuid4().hex}"

    def delegate(self, arrays: Sequence[Any], others: Sequence[Any], sample: Delivery) -> bool:
        """Leave the planning of `arrays` to the workers if that is worthwhile, and say if it is.

        They are written together, as in `sample`, and `others` are the rest.
        """
        costly, on_cluster = (
            has_costly_plan(arrays),
            bool(tightest_worker().cluster_threads or active_client()),
        )
        if not (costly or on_cluster) or not repeats_little(arrays, others, self._tasks_behind):
            return False
        if not (costly or self._is_alone(self._program(sample))):
            return False
        in_threads = not (on_cluster or dask.config.get("scheduler", None))
        if not (in_threads or self._is_small):
            return False
        shared = {layer.shared_key for array in arrays for layer in tile_layers(array.dask)}
        self._delegated |= {array.name: shared - {None} for array in arrays}
        return True

    @cached_property
    def _is_small(self) -> bool:
        return can_be_sent(self, tightest_worker().task_budget // 4)

    def is_delegated(self, bundle: Bundle) -> bool:
        return bundle[0].blocks[0][0].name in self._delegated

    def waves(self, bundles: Iterator[Bundle], size: Iterator[int]) -> Iterator[Wave]:
        """Group the bundles. Whatever two waves in a row need is computed once, and kept."""
        held: set[Any] = set()
        batch = list(itertools.islice(bundles, next(size)))
        tasks = self._planned(batch, held)
        while batch:
            next_batch = list(itertools.islice(bundles, next(size)))
            known = held | tasks.keys()
            next_tasks = self._planned(next_batch, known)
            keep = known & (dependencies(next_tasks.values()) | self._shared | {self._own_key})
            yield self._wave(tasks, batch, keep)
            batch, tasks, held = next_batch, next_tasks, keep

    def count_tasks(self, bundles: Sequence[Bundle]) -> int:
        """The tasks of these bundles, apart from those that the whole job shares."""
        tasks = self._wave(self._planned(bundles, self._shared), bundles, set()).tasks
        return sum(not isinstance(task, DataNode) for task in tasks.values())

    def reads_of(self, delivery: Delivery) -> list[ReadBox]:
        """What a delivery reads from files, if it needs no other task; and otherwise nothing."""
        if not self._files:
            return []
        program = self._program(delivery)
        return self._reads([program]) if self._is_alone(program) else []

    def run_here(self, named: Sequence[Any], shared: dict[Any, Any]) -> dict[tuple, list[Any]]:
        """On a worker: plan and run a bundle whose sources are given by name."""
        bundle = [
            Delivery(key, [(self._sources[name], at, sink) for name, at, sink in blocks])
            for key, blocks in named
        ]
        tasks = self._tasks_for([bundle], self._shared)
        outputs = self._bundle_tasks(bundle, tasks, _users(tasks), set())
        tasks |= {key: DataNode(key, value) for key, value in shared.items()}
        results = get_sync(tasks, outputs, callbacks=[])
        return {key: receipts for result in results for key, receipts in result.items()}

    def _program(self, delivery: Delivery) -> DeliverySteps:
        tasks = self._tasks_for([[delivery]], self._shared)
        return self._absorb(delivery, tasks, _users(tasks), set())

    def _tasks_behind(self, key: tuple) -> int:
        layers = [layer for layer in self._layers if not isinstance(layer, TileLayer)]
        return len(self._with_needs({None: List(TaskRef(key))}, (), layers)) - 1

    def _planned(self, batch: Sequence[Bundle], known: Collection[Any]) -> dict[Any, GraphNode]:
        """The tasks of a batch, among which a delegated bundle is already one."""
        tasks: dict[Any, GraphNode] = {}
        for bundle in filter(self.is_delegated, batch):
            named = [(d.key, [(source.name, *rest) for source, *rest in d.blocks]) for d in bundle]
            keys = list(self._delegated[bundle[0].blocks[0][0].name])
            key, work = bundle[0].key, partial(_run_delegated, __version__, named, keys)
            tasks[key] = Task(key, work, *map(TaskRef, [self._own_key, *keys]))
        if tasks and self._own_key not in known:
            tasks[self._own_key] = DataNode(self._own_key, self)
        own = [bundle for bundle in batch if not self.is_delegated(bundle)]
        return self._tasks_for(own, known, tasks)

    def _wave(self, tasks: dict[Any, Any], batch: Sequence[Bundle], keep: set[Any]) -> Wave:
        users, tasks = _users(tasks), dict(tasks)
        outputs: list[Any] = []
        for bundle in batch:
            delegated = self.is_delegated(bundle)
            outputs += (
                [bundle[0].key] if delegated else self._bundle_tasks(bundle, tasks, users, keep)
            )
        return Wave(tasks, outputs, keep)

    def _bundle_tasks(
        self, bundle: Bundle, tasks: dict[Any, Any], users: dict[Any, set], keep: set[Any]
    ) -> list[Any]:
        """Turn a bundle's entries in `tasks` into as few tasks as may be, and give their keys."""
        programs = [self._absorb(delivery, tasks, users, keep) for delivery in bundle]
        # A task's inputs are all in memory at once, so those that have any stay apart.
        apart = [[program] for program in programs if not self._is_alone(program)]
        groups = list(filter(None, [list(filter(self._is_alone, programs)), *apart]))
        for some in groups:
            tasks[some[0].key] = as_task(some, join_reads(self._reads(some), self.room))
        return [some[0].key for some in groups]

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

    def _tasks_for(
        self, batch: Sequence[Bundle], known: Collection[Any], others: dict[Any, Any] | None = None
    ) -> dict[Any, GraphNode]:
        tasks = dict(others or {})
        for delivery in itertools.chain(*batch):
            name, *place = delivery.key
            blocks = [
                source.block(region, (f"part-{name}", *place, number), tasks)
                for number, (source, region, _) in enumerate(delivery.blocks)
            ]
            tasks[delivery.key] = List(*blocks)
        return self._with_needs(tasks, known, self._layers)

    def _with_needs(
        self, tasks: dict[Any, Any], known: Collection[Any], layers: Sequence[Any]
    ) -> dict[Any, GraphNode]:
        """Add to `tasks` all that they need from `layers`, but for the `known` keys."""
        wanted = {key for key in dependencies(tasks.values()) - tasks.keys() if key not in known}
        for layer in layers:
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


def _run_delegated(
    version: str, named: Sequence[Any], keys: Sequence[Any], planner: WavePlanner, *values: Any
) -> dict[tuple, list[Any]]:
    require_version(version)
    return planner.run_here(named, dict(zip(keys, values, strict=True)))


def _users(tasks: dict[Any, GraphNode]) -> dict[Any, set]:
    users = defaultdict(set)
    for key, task in tasks.items():
        for need in task.dependencies:
            users[need].add(key)
    return users
