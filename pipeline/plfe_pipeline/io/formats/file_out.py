"""Single-file formats, which are assembled from staged shards once all of them are there."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Protocol, TypeAlias

import numpy as np

from plfe_pipeline.engine.graph.indexing import Region, shape_of
from plfe_pipeline.io.resume.ledger import TO_DO
from plfe_pipeline.io.write.contents import Sharded
from plfe_pipeline.io.write.shards import shard_name
from plfe_pipeline.io.write.stage import Stage

Blocks: TypeAlias = Iterator[tuple[Region, np.ndarray]]


class FileFormat(Protocol):
    def write(self, file: str, blocks: dict[str, Blocks]) -> None:
        """Create `file`, given the blocks of each sharded array; those of land may be left out."""


class FileOut:
    """Writes the file beside the shards, or in a temporary folder for an object store."""

    def __init__(self, format: FileFormat, arrays: Sequence[Sharded]) -> None:
        self._format, self._arrays = format, arrays

    def finish(self, stage: Stage) -> int:
        """Write the file, put it in place and return its size."""
        local = stage.output.place.is_local
        with (
            nullcontext(stage.folder.place.url) if local else tempfile.TemporaryDirectory() as where
        ):
            file = os.path.join(where, "output.draft")
            try:
                self._format.write(file, {a.path: _blocks(a, stage) for a in self._arrays})
                size = os.path.getsize(file)
                stage.install_file(file)
            finally:
                if os.path.exists(file):
                    os.unlink(file)
        return size


def _blocks(array: Sharded, stage: Stage) -> Blocks:
    if not array.is_lazy:
        yield from ((region, block) for _, region, block in array.blocks())
        return
    account, sharding = stage.journal.ledger[array.path], array.sharding
    for position in sharding.positions():
        region = sharding.region(position)
        if account.sizes[position]:
            name = f"{array.path}/{shard_name(position)}"
            data = stage.store.get(name) or b""
            if sharding.receipt(data) != account.receipt(position):
                account.sizes[position] = TO_DO
                stage.store.remove_file(name)
                raise OSError(f"{stage.store}/{name} was damaged after it was written.")
            yield region, sharding.decode(data, position)
        elif array.variable.dtype.kind not in "fc":  # Only NaN is what a file holds unwritten.
            yield region, np.zeros(shape_of(region), sharding.dtype)
