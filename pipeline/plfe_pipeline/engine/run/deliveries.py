"""What a worker runs as one task: a few deliveries, with all the work that only they need."""

import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, Protocol

from dask.task_spec import GraphNode, List, Task, TaskRef

from plfe.version import __version__
from plfe_pipeline.engine.memory.buffers import reuse_memory_in_thread, reusing_memory
from plfe_pipeline.engine.run.read_ahead import ReadAhead, ReadBox
from plfe_pipeline.engine.versions import require_version

_THREAD = threading.local()


class Sink(Protocol):
    """Takes one finished block, on a worker, and returns a small receipt."""

    def __call__(self, block: Any) -> Any: ...

    def recall(self) -> Any | None:
        """The receipt, if an earlier attempt has already delivered the block."""


@dataclass(frozen=True)
class DeliverySteps:
    """One delivery: `blocks` give what goes to `sinks`, from `tasks` and from `inputs`."""

    key: tuple
    tasks: dict[Any, GraphNode]
    blocks: Sequence[GraphNode]
    sinks: Sequence[Sink]

    @property
    def nodes(self) -> list[GraphNode]:
        return [*self.tasks.values(), *self.blocks]

    @property
    def inputs(self) -> set[Any]:
        return dependencies(self.nodes) - self.tasks.keys()

    def run(self, values: dict[Any, Any]) -> list[Any]:
        """Compute what each block needs first, and free it after its last use."""
        # A worker can die after its writes and before its report, and the task then runs again.
        receipts = [sink.recall() for sink in self.sinks]
        if None not in receipts:
            return receipts
        uses = Counter(key for node in self.nodes for key in node.dependencies)
        pairs = zip(self.sinks, self.blocks, strict=True)
        return [sink(self._evaluate(block, values, uses)) for sink, block in pairs]

    def _evaluate(self, node: GraphNode, values: dict[Any, Any], uses: Counter) -> Any:
        for key in node.dependencies:
            if key not in values:
                values[key] = self._evaluate(self.tasks[key], values, uses)
        result = node(values)
        for key in node.dependencies:
            uses[key] -= 1
            if not uses[key]:
                del values[key]
        return result


def dependencies(nodes: Iterable[GraphNode]) -> set[Any]:
    return {key for node in nodes for key in node.dependencies}


def as_task(programs: Sequence[DeliverySteps], boxes: Sequence[ReadBox]) -> Task:
    """A task with the first program's key, whose result has the receipts of each, by key."""
    inputs = list(set().union(*(program.inputs for program in programs)))
    work = _Work(programs, [box for box in boxes if len(box.spans) > 1], inputs)
    return Task(programs[0].key, _deliver, __version__, work, List(*map(TaskRef, inputs)))


def dedicate_thread(stop: threading.Event) -> None:
    """Set up a thread that ends with the run. Once `stop` is set, it starts no more programs."""
    _THREAD.stop = stop
    reuse_memory_in_thread()


@dataclass(frozen=True)
class _Work:
    programs: Sequence[DeliverySteps]
    boxes: Sequence[ReadBox]
    inputs: Sequence[Any]

    def run(self, inputs: Sequence[Any]) -> dict[tuple, list[Any]]:
        values = dict(zip(self.inputs, inputs, strict=True))
        for key in {box.file.key for box in self.boxes}:
            values[key] = ReadAhead(values[key], [b for b in self.boxes if b.file.key == key])
        receipts = {}
        for program in self.programs:
            if hasattr(_THREAD, "stop") and _THREAD.stop.is_set():
                raise CancelledError
            receipts[program.key] = program.run(dict(values))
        return receipts


def _deliver(version: str, work: _Work, inputs: Sequence[Any]) -> dict[tuple, list[Any]]:
    require_version(version)
    with reusing_memory():
        return work.run(inputs)
