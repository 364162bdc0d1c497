"""Where an array's shards go. By default each is a compressed file of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from plfe_pipeline.engine.memory.budget import active_client
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.shards.sharding import Receipt, Sharding, shard_name

Position: TypeAlias = tuple[int, ...]

_BYTES_A_TASK = 2**28


@dataclass(frozen=True)
class ShardFiles:
    """The shards of the array at `path` in `store`."""

    store: Folder
    path: str
    sharding: Sharding

    # Whether a shard is as it was for as long as its file is.
    holds_values: ClassVar[bool] = True

    def name(self, position: Position) -> str:
        return f"{self.path}/{shard_name(position)}"

    def encode(self, block: np.ndarray) -> list[Any]:
        """What `put` takes; nothing if the block is all land."""
        return self.sharding.encode(block)

    def put(self, position: Position, parts: Sequence[Any]) -> Receipt:
        if parts:
            self.store.put(self.name(position), parts)
        return Receipt.of_shard(parts)

    def receipt(self, position: Position) -> Receipt | None:
        """The receipt of what is stored, or None if that is missing or damaged."""
        return self.sharding.receipt(self._file(position))

    def values(self, position: Position, receipt: Receipt) -> np.ndarray:
        """Raises ValueError unless the shard is the one that `receipt` was given for."""
        return self.sharding.decode(self.checked_file(position, receipt), position)

    def checked_file(self, position: Position, receipt: Receipt) -> bytes:
        """The bytes of the shard's file, with the same proviso. Land has none."""
        data = self._file(position) if receipt.size else b""
        if receipt.size and self._receipt_of(data) != receipt:
            raise ValueError("it does not match its receipt")
        return data

    def receipts(self, positions: Sequence[Position]) -> list[Receipt | None]:
        """As `receipt`. If there is much to read and there are workers, they do it."""
        step = max(_BYTES_A_TASK // self.sharding.shard_bytes, 1)
        if len(positions) <= step or not (client := active_client()):
            return _receipts(positions, self)
        batches = [positions[first : first + step] for first in range(0, len(positions), step)]
        found = client.gather(client.map(_receipts, batches, shards=self, pure=False))
        return [receipt for batch in found for receipt in batch]

    def _file(self, position: Position) -> bytes:
        return self.store.get(self.name(position)) or b""

    def _receipt_of(self, file: bytes) -> Receipt | None:
        return self.sharding.receipt(file)


def _receipts(positions: Sequence[Position], shards: ShardFiles) -> list[Receipt | None]:
    return [shards.receipt(position) for position in positions]
