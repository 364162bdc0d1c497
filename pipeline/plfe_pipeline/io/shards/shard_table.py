"""Which shards of some arrays are finished, with their lengths and checksums."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from plfe_pipeline.io.shards.sharding import Receipt, Sharding, shard_name

# The version of what plfe stores, which every output and checkpoint carries.
FORMAT = 1
TO_DO = -1


@dataclass(frozen=True)
class ArrayShards:
    """One array. `sizes` is TO_DO for a shard that is not finished, and 0 for one of land."""

    dims: tuple[str, ...]
    sharding: Sharding
    sizes: np.ndarray
    checksums: np.ndarray

    @classmethod
    def blank(cls, dims: Sequence[Any], sharding: Sharding) -> "ArrayShards":
        grid = sharding.grid
        return cls(tuple(map(str, dims)), sharding, np.full(grid, TO_DO), np.zeros(grid, np.uint32))

    def receipt(self, position: tuple[int, ...]) -> Receipt:
        return Receipt(int(self.sizes[position]), int(self.checksums[position]))

    def stored(self) -> list[tuple[int, ...]]:
        """The positions of the finished shards that are not land."""
        return list(map(tuple, np.argwhere(self.sizes > 0).tolist()))

    def enter(self, position: tuple[int, ...], receipt: Receipt) -> None:
        # In this order, a reader in another thread never sees a size without its checksum.
        self.checksums[position] = receipt.checksum
        self.sizes[position] = receipt.size


class ShardTable(dict[str, ArrayShards]):
    """Entries by the array's path in the store."""

    def files(self) -> Iterator[tuple[str, Receipt]]:
        """The name and receipt of each shard that is stored."""
        for path, entry in self.items():
            for position in entry.stored():
                yield f"{path}/{shard_name(position)}", entry.receipt(position)

    def entry_of(self, name: str) -> ArrayShards | None:
        """The entry of the array that a file of this name would be a shard of."""
        path, _, place = name.rpartition("/c/")
        return self.get(path) if place.replace("/", "").isdecimal() else None

    def layout(self) -> dict[str, Sharding]:
        return {path: entry.sharding for path, entry in self.items()}

    def fields(self) -> dict[str, ArrayShards]:
        """The entries of the root group, without the overviews."""
        return {path: entry for path, entry in self.items() if "/" not in path}

    def count(self, size: int | None = None) -> int:
        """The shards of the fields: all of them, or those of one size."""
        entries = self.fields().values()
        if size is None:
            return sum(entry.sizes.size for entry in entries)
        return sum(int(np.count_nonzero(entry.sizes == size)) for entry in entries)

    def to_json(self) -> dict[str, Any]:
        return {
            path: {
                "dims": entry.dims,
                **asdict(entry.sharding),
                "sizes": entry.sizes.ravel().tolist(),
                "crc32": entry.checksums.ravel().tolist(),
            }
            for path, entry in self.items()
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "ShardTable":
        shards = cls()
        for path, entry in record.items():
            if {"", ".", ".."} & {*path.split("/")}:
                raise ValueError(f"{path!r} is not inside the store")
            sharding = Sharding.from_json(entry)
            sizes = np.array(entry["sizes"], np.int64).reshape(sharding.grid)
            checksums = np.array(entry["crc32"], np.uint32).reshape(sharding.grid)
            shards[path] = ArrayShards(tuple(entry["dims"]), sharding, sizes, checksums)
        return shards


# What parsing a damaged or foreign record can raise.
UNREADABLE = (ValueError, KeyError, TypeError, AttributeError, ArithmeticError)


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()
