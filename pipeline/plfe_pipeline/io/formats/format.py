"""Single-file formats, which are assembled from staged shards once all of them are there."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Protocol, TypeAlias

import numpy as np

from plfe_pipeline.engine.indexing import Region, shape_of
from plfe_pipeline.io.resume.staging import Staging
from plfe_pipeline.io.shards.shard_table import TO_DO
from plfe_pipeline.io.shards.sharding import shard_name
from plfe_pipeline.io.write.contents import ShardedArray

Blocks: TypeAlias = Iterator[tuple[Region, np.ndarray]]


class FileFormat(Protocol):
    def write(self, file: str, blocks: dict[str, Blocks]) -> None:
        """Create `file`, given the blocks of each sharded array; those of land may be left out."""


class FileOut:
    """Writes the file beside the shards, or in a temporary folder for an object store."""

    def __init__(self, format: FileFormat, arrays: Sequence[ShardedArray]) -> None:
        self._format, self._arrays = format, arrays

    def finish(self, staging: Staging) -> int:
        """Write the file, put it in place and return its size."""
        local = staging.output.place.is_local
        with (
            nullcontext(staging.folder.place.url)
            if local
            else tempfile.TemporaryDirectory() as where
        ):
            file = os.path.join(where, "output.draft")
            try:
                self._format.write(file, {a.path: _blocks(a, staging) for a in self._arrays})
                size = os.path.getsize(file)
                staging.install_file(file)
            finally:
                if os.path.exists(file):
                    os.unlink(file)
        return size


def _blocks(array: ShardedArray, staging: Staging) -> Blocks:
    if not array.is_lazy:
        yield from ((region, block) for _, region, block in array.blocks())
        return
    entry, sharding = staging.checkpoint.shards[array.path], array.sharding
    for position in sharding.positions():
        region = sharding.region(position)
        if entry.sizes[position]:
            name = f"{array.path}/{shard_name(position)}"
            data = staging.store.get(name) or b""
            if sharding.receipt(data) != entry.receipt(position):
                entry.sizes[position] = TO_DO
                staging.store.remove_file(name)
                raise OSError(f"{staging.store}/{name} was damaged after it was written.")
            yield region, sharding.decode(data, position)
        elif array.variable.dtype.kind not in "fc":  # Only NaN is what a file holds unwritten.
            yield region, np.zeros(shape_of(region), sharding.dtype)
