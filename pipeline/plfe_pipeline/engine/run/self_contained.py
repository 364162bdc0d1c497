"""Which arrays a worker can plan for itself, so that the client only names their shards.

Such a worker computes all that its shard needs and shares nothing with other tasks. That must not
repeat much work, and the arrays' graph must be small enough for every worker to hold.
"""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import cloudpickle

from plfe_pipeline.engine.graph.gather import Gatherer
from plfe_pipeline.engine.graph.layer import TileLayer, tile_layers

# Beside a costly plan, a chunk that takes so few tasks and bytes is cheap enough to make again.
_FEW_TASKS = 16
_SMALL_CHUNK_BYTES = 2**26


def has_costly_plan(arrays: Sequence[Any]) -> bool:
    return any(getattr(layer.plan, "is_costly", False) for layer in _solves(arrays))


def repeats_little(
    arrays: Sequence[Any], others: Sequence[Any], tasks_for: Callable[[tuple], int]
) -> bool:
    """Whether the arrays, which are written together, can do without sharing tasks.

    `tasks_for` counts the tasks behind a key, back to any tiled array.
    """
    solves = _solves(arrays)
    if not solves or {*map(id, solves)} & {*map(id, _solves(others))}:
        return False
    chunks = arrays[0].chunks
    if any(layer.most_joined == 1 or layer.chunks[-len(chunks) :] != chunks for layer in solves):
        return False
    sources = [each for layer in solves for each in layer.sources if isinstance(each, Gatherer)]
    if not has_costly_plan(arrays):
        known = {key for layer in solves for key in (layer.name, layer.shared_key)}
        known |= {key for each in sources if each.file for key in (each.name, each.file.key)}
        rest = [layer for a in arrays for name, layer in a.dask.layers.items() if name not in known]
        elementwise = all(len(layer) == arrays[0].npartitions for layer in rest)
        return elementwise and all(source.file for source in sources)
    derived = [source for source in sources if not source.file]
    # One solve that reads another would be planned and solved again for each neighbour.
    behind = {name for layer in solves for name in _behind(layer.name, arrays)}
    if any(layer.name in behind for layer in solves):
        return False
    firsts = [(each.name, *[0] * len(each.shape)) for each in (*derived, *arrays)]
    small = all(source.chunk_bytes <= _SMALL_CHUNK_BYTES for source in derived)
    return small and all(tasks_for(key) <= _FEW_TASKS for key in firsts)


def can_be_sent(value: Any, most_bytes: int) -> bool:
    """Whether it pickles to no more than so many bytes, and refers to nothing on a cluster."""
    left = most_bytes

    def write(data: Any) -> None:
        nonlocal left
        if (left := left - memoryview(data).nbytes) < 0:
            raise OverflowError

    class Weigher(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> None:
            if type(obj).__name__ == "Future":
                raise TypeError

    try:
        Weigher(SimpleNamespace(write=write)).dump(value)
    except Exception:
        return False
    return True


def _solves(arrays: Sequence[Any]) -> list[TileLayer]:
    return [*{layer.name: layer for array in arrays for layer in tile_layers(array.dask)}.values()]


def _behind(name: str, arrays: Sequence[Any]) -> set[str]:
    """The names of the layers from which a layer is computed."""
    needs = {key: value for array in arrays for key, value in array.dask.dependencies.items()}
    found: set[str] = set()
    stack = list(needs.get(name, ()))
    while stack:
        if (each := stack.pop()) not in found:
            found.add(each)
            stack += needs.get(each, ())
    return found
