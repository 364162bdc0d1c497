"""Lets an array that is made from another one in the same output read that one's finished shards.

An analysis's residuals are such an array. Without this, they would solve the analysis again.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from plfe_pipeline.engine.graph.chunk_plan import Tile
from plfe_pipeline.engine.graph.layer import tile_layers
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.io.shards.shard_files import Position, ShardFiles
from plfe_pipeline.io.shards.shard_table import ArrayShards, ShardTable
from plfe_pipeline.io.shards.sharded_arrays import ShardedArray
from plfe_pipeline.io.shards.sharding import Receipt


def made_from(array: ShardedArray, others: Sequence[ShardedArray]) -> list[ShardedArray]:
    """Those of `others` that take solves, and that `array` is computed from."""
    data = array.variable.data
    return [
        other
        for other in others
        if other.steps is None
        and other.variable.data.name != data.name
        and other.variable.data.name in data.dask.layers
        and tile_layers(other.variable.data.dask)
    ]


def reading_back(
    array: ShardedArray,
    stored: Sequence[ShardedArray],
    shards: ShardTable,
    homes: Mapping[str, ShardFiles],
) -> Any:
    """The data of `array`, with whatever it needs of `stored` read from `homes`.

    Its tasks must not be built until `shards` has all the shards of `stored`.
    """
    data = array.variable.data
    if not (sources := made_from(array, stored)):
        return data
    layers, needs = dict(data.dask.layers), dict(data.dask.dependencies)
    for source in sources:
        graph = _stand_in(source, _StoredTiles(homes[source.path], shards[source.path])).dask
        layers |= graph.layers
        needs |= graph.dependencies
    return da.Array(HighLevelGraph(layers, needs), data.name, data.chunks, dtype=data.dtype)


@dataclass(frozen=True, eq=False)
class _StoredTiles:
    shards: ShardFiles
    entry: ArrayShards

    def __call__(self, region: Region) -> list[Tile]:
        sharding, tiles = self.entry.sharding, []
        spans = [
            range(part.start // step, -(-part.stop // step))
            for part, step in zip(region, sharding.shard, strict=True)
        ]
        for position in itertools.product(*spans):
            if self.entry.sizes[position]:
                shard = sharding.region(position)
                args = (self.shards, position, self.entry.receipt(position), _part(shard, region))
                tiles.append(Tile(_read, args, region=_part(region, shard)))
        return tiles


def _stand_in(array: ShardedArray, plan: _StoredTiles) -> Any:
    """A lazy array with the name and the chunks of `array`."""
    data = array.variable.data
    stored = tiled_array(
        "stored",
        plan,
        chunks=data.chunks,
        dtype=data.dtype,
        identity=None,
        task_bytes=2 * array.sharding.shard_bytes,
        lazy=True,
    )
    axes = tuple(range(data.ndim))
    return da.blockwise(
        np.asarray, axes, stored, axes, name=data.name, meta=np.empty((0,) * data.ndim, data.dtype)
    )


def _part(region: Region, other: Region) -> Region:
    """The part of `region` that lies in `other`, counted from `region`'s corner."""
    return tuple(
        slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start)
        for a, b in zip(region, other, strict=True)
    )


def _read(
    _shared: None,
    _blocks: list,
    out: np.ndarray,
    shards: ShardFiles,
    position: Position,
    receipt: Receipt,
    part: Region,
) -> None:
    try:
        out[...] = shards.values(position, receipt)[part]
    except ValueError:
        name = f"{shards.store}/{shards.name(position)}"
        raise OSError(f"{name} was lost or damaged after it was written.") from None
