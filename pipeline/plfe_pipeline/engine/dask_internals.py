"""All that plfe uses of Dask beyond its documented interface. Each part has a test of its own."""

import logging
from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager
from typing import Any

from dask._task_spec import convert_legacy_graph
from dask.base import get_scheduler
from dask.blockwise import Blockwise, optimize_blockwise
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph, Layer
from dask.task_spec import GraphNode, Task


class TaskLayer(Layer):
    """A layer of `Task` objects, which Dask need not build all of just to convert them."""

    has_legacy_tasks = False


class SeparateTask(Task):
    """A task that is never fused into the one that uses its result."""

    __slots__ = ()
    block_fusion = True


def stays_separate(node: GraphNode) -> bool:
    """Whether a node asks not to be fused."""
    return bool(node.block_fusion)


def as_nodes(key: Any, task: Any, all_keys: Container[Any]) -> list[GraphNode]:
    """A graph's entry in Dask's present form. A future gives nothing: the scheduler has it."""
    return list(convert_legacy_graph({key: task}, all_keys).values())


def with_blockwise_fused(graph: HighLevelGraph, names: Sequence[str]) -> HighLevelGraph:
    """The graph with each chain of elementwise layers as one, keeping the layers `names`."""
    return optimize_blockwise(graph, keys=names)


def block_function(layer: Any) -> Any:
    """The function that a blockwise layer applies to each block; None for any other layer."""
    return layer.task.func if isinstance(layer, Blockwise) else None


def block_axes(layer: Any) -> tuple[Any, Sequence[tuple[Any, Any]]]:
    """A blockwise layer's axes, and each argument's name and axes; a constant's axes are None."""
    return layer.output_indices, layer.indices


def wrapped_object(array: Any) -> tuple[str, Any] | None:
    """The key and the object from which `from_array` made `array`, if reads of it need no lock."""
    key, layers = f"original-{array.name}", getattr(array.dask, "layers", {})
    if key not in layers or not isinstance(layers.get(array.name), Blockwise):
        return None
    if layers[array.name].task.kwargs.get("lock"):
        return None
    stored = layers[key][key]
    return key, getattr(stored, "value", stored)


def after_each_task(function: Callable[..., None]) -> list[Any]:
    """A local scheduler's `callbacks`: the user's, and one that is given each key and result."""
    return [*Callback.active, (None, None, None, function, None)]


def scheduler_owner() -> Any:
    """The object, such as a `Client`, whose method is the scheduler in use; or None."""
    return getattr(get_scheduler(), "__self__", None)


def logs_silenced() -> AbstractContextManager[None]:
    """Within the block, `distributed` logs only what is critical."""
    from distributed.utils import silence_logging_cmgr

    return silence_logging_cmgr(logging.CRITICAL)
