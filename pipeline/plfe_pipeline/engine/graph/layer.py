"""The Dask graph layer of a tiled array, which builds a chunk's tasks only when asked for."""

import itertools
import math
import uuid
from collections.abc import Collection, Iterator, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.tokenize import tokenize
from dask.utils import funcname

from plfe.version import __version__
from plfe_pipeline.engine.blas import one_blas_thread
from plfe_pipeline.engine.dask_internals import SeparateTask, TaskLayer
from plfe_pipeline.engine.graph.chunk_plan import Plan, Shared, Tile, covers_chunk, most_joined
from plfe_pipeline.engine.graph.file_variables import FileVariable, file_variable
from plfe_pipeline.engine.graph.gather import Gatherer
from plfe_pipeline.engine.graph.tokens import stable_token
from plfe_pipeline.engine.indexing import (
    Chunks,
    Region,
    edges_of,
    region_of,
    shape_of,
    take,
    view,
)
from plfe_pipeline.engine.memory.buffers import empty
from plfe_pipeline.engine.versions import require_version


@dataclass(eq=False, repr=False)
class TileLayer(TaskLayer):
    """One key for each chunk, with the halo pieces and the parts that go into it."""

    label: str
    token: str
    plan: Plan
    chunks: Chunks
    dtype: np.dtype
    sources: Sequence[Gatherer | np.ndarray]
    shared_key: str | None
    fill_value: Any
    task_bytes: int
    # A chunk with no more tiles than this is one task.
    most_joined: int
    # What determines the values apart from the Dask sources, whatever the chunking.
    # None if that cannot be told again in another process.
    values_token: str | None
    edges: list[Any] = field(init=False)

    def __post_init__(self) -> None:
        super().__init__()
        self.name = f"{self.label}-{self.token}"
        self.edges = edges_of(self.chunks)

    def tasks_of(self, position: tuple[int, ...]) -> dict[Any, Task]:
        """Every task that makes the chunk at `position`."""
        key, graph = (self.name, *position), dict[Any, Task]()
        region = region_of(self.edges, position)
        shape, tiles = shape_of(region), self.plan(region)
        fill = () if covers_chunk(tiles, shape) else (self.fill_value,)
        if len(tiles) <= self.most_joined:
            # Nested tasks run in turn, so only one tile's blocks are in memory at a time.
            chunk = Task(key, _blank, shape, self.dtype, *fill)
            for number, tile in enumerate(tiles):
                inputs = self._inputs(tile, shape, (*position, number), graph)
                chunk = Task(key, _run, chunk, tile.region, *inputs)
            return {**graph, key: chunk}
        parts = []
        for number, tile in enumerate(tiles):
            part: Any = (f"{self.label}-patch-{self.token}", *position, number)
            out = Task(None, _blank, shape_of(tile.region or (), shape), self.dtype)
            inputs = self._inputs(tile, shape, part[1:], graph)
            graph[part] = SeparateTask(part, _run, out, None, *inputs)
            parts.append(TaskRef(part))
        chunk = Task(None, _blank, shape, self.dtype, *fill)
        graph[key] = Task(key, _assemble, chunk, List(*parts), [tile.region for tile in tiles])
        return graph

    def _inputs(self, tile: Tile, chunk: tuple[int, ...], place: tuple, graph: dict) -> tuple:
        blocks: list[Any] = []
        produces = math.prod(shape_of(tile.region or (), chunk))
        for number, read in enumerate(tile.reads):
            source = self.sources[read.source]
            if isinstance(source, Gatherer):
                halo = (f"halo-{self.token}", *place, number)
                blocks.append(source.block(read.index, halo, graph, produces, read.deferred))
            else:
                blocks.append(DataNode(None, take(source, read.index)))
        shared = TaskRef(self.shared_key) if self.shared_key else None
        return __version__, tile.function, shared, List(*blocks), tile.args

    def cull(self, keys: set, all_hlg_keys: Collection) -> tuple[Layer, dict]:
        tasks: dict[Any, Task] = {}
        needs = {}
        for key in sorted(key for key in keys if self._is_output(key)):
            own = self.tasks_of(key[1:])
            needs[key] = {need for task in own.values() for need in task.dependencies} - own.keys()
            tasks.update(own)
        return MaterializedLayer(tasks, annotations=self.annotations), needs

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Set:
        return {(self.name, *position) for position in self._positions()}

    def _is_output(self, key: Any) -> bool:
        return isinstance(key, tuple) and key[0] == self.name

    def _positions(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*(range(len(sizes)) for sizes in self.chunks))

    @cached_property
    def _everything(self) -> dict[Any, Task]:
        return {k: t for position in self._positions() for k, t in self.tasks_of(position).items()}

    def __getitem__(self, key: Any) -> Task:
        if not (isinstance(key, tuple) and str(key[0]).endswith(self.token)):
            raise KeyError(key)
        return self._everything[key]

    def __iter__(self) -> Iterator:
        return iter(self._everything)

    def __len__(self) -> int:
        return len(self._everything)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_everything"}


def lazy_array(
    label: str,
    plan: Plan,
    chunks: Chunks,
    dtype: np.dtype,
    sources: Sequence[Any],
    shared: Shared | None,
    identity: Any,
    task_bytes: int,
    fill_value: Any,
    tiling: Any,
) -> da.Array:
    """The lazy form of `tiled_array`, whose arguments these are."""
    lazy: list[Any] = [source for source in sources if isinstance(source, da.Array)]
    readers = [Gatherer(s) if isinstance(s, da.Array) else np.asarray(s) for s in sources]
    shared_key = None
    if shared:
        shared_key = f"{funcname(shared.function)}-{tokenize(shared.function, shared.args)}"
    in_memory = [None if isinstance(reader, Gatherer) else reader for reader in readers]
    values_token = None
    if identity is not None:
        values_token = stable_token(label, identity, dtype, fill_value, shared_key, in_memory)
    names = [source.name for source in lazy]
    token = tokenize(values_token or uuid.uuid4().hex, chunks, names, task_bytes, tiling)
    layer = TileLayer(
        label,
        token,
        plan,
        chunks,
        dtype,
        readers,
        shared_key,
        fill_value,
        task_bytes,
        most_joined(chunks, tiling),
        values_token,
    )
    graph = HighLevelGraph.from_collections(layer.name, layer, dependencies=lazy)
    layers, needs = dict(graph.layers), dict(graph.dependencies)
    if shared and shared_key:
        task = Task(shared_key, _share, shared.function, shared.args)
        layers[shared_key], needs[shared_key] = MaterializedLayer({shared_key: task}), set()
        needs[layer.name] = {*needs[layer.name], shared_key}
    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(HighLevelGraph(layers, needs), layer.name, chunks, meta=meta)


def tile_layers(graph: HighLevelGraph) -> list[TileLayer]:
    """The tiled arrays within a graph."""
    return [layer for layer in graph.layers.values() if isinstance(layer, TileLayer)]


def files_read(arrays: Sequence[Any]) -> set[FileVariable]:
    """The variables in files that these arrays are, or that their tiles may read directly."""
    sources = [s for array in arrays for layer in tile_layers(array.dask) for s in layer.sources]
    files = [source.file for source in sources if isinstance(source, Gatherer)]
    return {file for file in (*files, *map(file_variable, arrays)) if file}


def _share(function: Any, args: tuple) -> Any:
    with one_blas_thread():
        return function(*args)


def _blank(shape: tuple[int, ...], dtype: np.dtype, *fill_value: Any) -> np.ndarray:
    chunk = empty(shape, dtype)
    if fill_value:
        chunk.fill(fill_value[0])
    return chunk


def _run(
    out: np.ndarray,
    region: Region | None,
    version: str,
    function: Any,
    shared: Any,
    blocks: list,
    args: tuple,
) -> np.ndarray:
    require_version(version)
    with one_blas_thread():
        function(shared, blocks, view(out, region), *args)
    return out


def _assemble(chunk: np.ndarray, parts: list, regions: list[Region | None]) -> np.ndarray:
    for part, region in zip(parts, regions, strict=True):
        chunk[region or ()] = part
    return chunk
