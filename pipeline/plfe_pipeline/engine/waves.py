"""Cuts a job of any size into small task graphs, so that no scheduler ever holds all of it."""

import graphlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dask._task_spec import convert_legacy_graph
from dask.blockwise import optimize_blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from plfe.version import __version__
from plfe_pipeline.engine.gather import Gatherer
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.layer import tile_layers
from plfe_pipeline.engine.versions import require_version

# The inputs of a wider task, such as a step of a reduction, are worth computing in parallel.
_WIDEST_ABSORBED = 3
_MOST_ABSORBED = 400


class Sink(Protocol):
    """Takes one finished block, on a worker, and returns a small receipt."""

    def __call__(self, block: Any) -> Any: ...

    def recall(self) -> Any | None:
        """The receipt, if an earlier attempt has already delivered the block."""


@dataclass(frozen=True)
class Delivery:
    """Blocks that come from the same solves, and go to their sinks in one task."""

    key: tuple
    blocks: Sequence[tuple[Gatherer, Region, Sink]]


@dataclass(frozen=True)
class Wave:
    """A graph whose results are `outputs`.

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


class Cutter:
    """Finds the tasks that a few deliveries need, without building any others."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        graph = HighLevelGraph.merge(*(array.dask for array in arrays))
        graph = optimize_blockwise(graph, keys=[array.name for array in arrays])
        order = graphlib.TopologicalSorter(graph.dependencies).static_order()
        self._layers = [graph.layers[name] for name in order if name in graph.layers][::-1]
        self._keys: Any = _AllKeys(graph)
        self._shared = {layer.shared_key for layer in tile_layers(graph)}

    def waves(self, deliveries: Iterator[Delivery], size: Iterator[int]) -> Iterator[Wave]:
        """Group the deliveries. Whatever two waves in a row need is computed once, and kept."""
        held: set[Any] = set()
        batch = list(itertools.islice(deliveries, next(size)))
        tasks = self._tasks_for(batch, held)
        while batch:
            next_batch = list(itertools.islice(deliveries, next(size)))
            known = held | tasks.keys()
            next_tasks = self._tasks_for(next_batch, known)
            keep = known & (_dependencies(next_tasks.values()) | self._shared)
            yield Wave(_fused(tasks, batch, keep), [delivery.key for delivery in batch], keep)
            batch, tasks, held = next_batch, next_tasks, keep

    def count_tasks(self, deliveries: Sequence[Delivery]) -> int:
        """The tasks of these deliveries, apart from those that the whole job shares."""
        tasks = _fused(self._tasks_for(deliveries, self._shared), deliveries, set())
        return sum(not isinstance(task, DataNode) for task in tasks.values())

    def _tasks_for(self, batch: Sequence[Delivery], known: Collection[Any]) -> dict[Any, GraphNode]:
        tasks: dict[Any, GraphNode] = {}
        for delivery in batch:
            steps = []
            for number, (source, region, sink) in enumerate(delivery.blocks):
                name, *place = delivery.key
                block = source.block(region, (f"part-{name}", *place, number), tasks)
                steps.append(Task(None, _send, sink, block))
            tasks[delivery.key] = List(*steps)
        wanted = {key for key in _dependencies(tasks.values()) - tasks.keys() if key not in known}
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
                # A future converts to nothing: the scheduler has it already.
                for task in convert_legacy_graph({key: layer[key]}, self._keys).values():
                    tasks[key] = task
                    for need in task.dependencies:
                        if need not in tasks and need not in known:
                            (stack.append if need in layer else wanted.add)(need)
        return tasks


def _dependencies(tasks: Iterable[GraphNode]) -> set[Any]:
    return {key for task in tasks for key in task.dependencies}


def _fused(tasks: dict[Any, Any], batch: Sequence[Delivery], keep: set[Any]) -> dict[Any, Any]:
    """Make one task of each delivery and the work that only it needs.

    Then no block ever waits in a worker's memory or moves between workers.
    """
    users = defaultdict(set)
    for key, task in tasks.items():
        for need in task.dependencies:
            users[need].add(key)
    fused = dict(tasks)
    for delivery in batch:
        inside, stack = {delivery.key}, list(tasks[delivery.key].dependencies)
        own = {}
        while stack:
            key = stack.pop()
            if key in inside or key in keep or key not in fused or not users[key] <= inside:
                continue
            if not (tasks[key].block_fusion or isinstance(tasks[key], DataNode)):
                inside.add(key)
                own[key] = fused.pop(key)
                if len(own[key].dependencies) <= _WIDEST_ABSORBED and len(own) < _MOST_ABSORBED:
                    stack.extend(own[key].dependencies)
        program = _Program(own, tasks[delivery.key].args, [sink for *_, sink in delivery.blocks])
        inputs = List(*map(TaskRef, program.inputs))
        fused[delivery.key] = Task(delivery.key, _deliver, __version__, program, inputs)
    return fused


class _Program:
    """Runs steps in turn, computing what each needs first and freeing it after its last use."""

    def __init__(self, tasks: dict[Any, Any], steps: Sequence[Any], sinks: Sequence[Sink]) -> None:
        self.tasks, self.steps, self.sinks = tasks, steps, sinks
        self.inputs = list(_dependencies([*tasks.values(), *steps]) - tasks.keys())

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        values = dict(zip(self.inputs, inputs, strict=True))
        uses = Counter(k for task in (*self.tasks.values(), *self.steps) for k in task.dependencies)
        return [self._evaluate(step, values, uses) for step in self.steps]

    def _evaluate(self, task: Any, values: dict[Any, Any], uses: Counter) -> Any:
        for key in task.dependencies:
            if key not in values:
                values[key] = self._evaluate(self.tasks[key], values, uses)
        result = task(values)
        for key in task.dependencies:
            uses[key] -= 1
            if not uses[key]:
                del values[key]
        return result


def _send(sink: Sink, block: Any) -> Any:
    return sink(block)


def _deliver(version: str, program: _Program, inputs: Sequence[Any]) -> list[Any]:
    require_version(version)
    # A worker can die after its writes and before its report, and the task then runs again.
    receipts = [sink.recall() for sink in program.sinks]
    return program.run(inputs) if None in receipts else receipts
