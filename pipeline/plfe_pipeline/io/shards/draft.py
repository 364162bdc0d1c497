"""Shards that go straight into the draft of a single file, as plain chunks at fixed addresses.

A shard's own file then holds only the checksums of its chunks. It is written after them, and so
says that they are finished.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any, ClassVar, NamedTuple

import google_crc32c
import numpy as np

from plfe_pipeline.engine.graph.tiles import missing_value
from plfe_pipeline.engine.indexing import Region, shape_of
from plfe_pipeline.io.shards.shard_files import Position, ShardFiles
from plfe_pipeline.io.shards.sharding import Receipt, is_missing, whole_chunk

_LAND = -1  # in place of a checksum
# A network file system sends whole pages, so no two shards share one. Some machines have large
# pages, for which only shards of some size are worth padding.
_PAGE, _LARGE_PAGE, _LARGE_SHARD = 2**12, 2**16, 2**22


class Slot(NamedTuple):
    """A chunk's corner in the array, its address, and whether it has been written there."""

    corner: tuple[int, ...]
    address: int
    is_filled: bool


@dataclass(frozen=True)
class DraftShards(ShardFiles):
    """The shards lie in C order from `start` in `file`, and so do the chunks of each."""

    file: str
    start: int

    holds_values: ClassVar[bool] = False

    @cached_property
    def chunk(self) -> tuple[int, ...]:
        return self.sharding.trimmed_chunk

    @cached_property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self._dtype.itemsize

    @property
    def end(self) -> int:
        last = tuple(size - 1 for size in self.sharding.grid)
        return self._address(last) + math.prod(self._counts(last)) * self.chunk_bytes

    def encode(self, block: np.ndarray) -> list[Any]:
        chunks = (block[region] for region in self._regions(block.shape))
        parts = [None if is_missing(chunk) else chunk for chunk in chunks]
        return parts if any(part is not None for part in parts) else []

    def put(self, position: Position, parts: Sequence[Any]) -> Receipt:
        if not parts:
            return Receipt.of_file(b"")
        checksums, address = np.full(len(parts), _LAND, "<i8"), self._address(position)
        # This never creates the file, which is gone once its run has ended or been replaced.
        with open(self.file, "r+b") as file:
            for rank, part in enumerate(parts):
                if part is not None:
                    data = self._bytes(part)
                    file.seek(address + rank * self.chunk_bytes)
                    file.write(data)
                    checksums[rank] = google_crc32c.value(data)
        self.store.put(self.name(position), [checksums.tobytes()])
        return Receipt.of_file(checksums.tobytes())

    def receipt(self, position: Position) -> Receipt | None:
        with suppress(ValueError):
            if checksums := self._file(position):
                for _ in self._chunks(position, checksums):
                    pass
                return Receipt.of_file(checksums)
        return None

    def values(self, position: Position, receipt: Receipt) -> np.ndarray:
        shape = shape_of(self.sharding.region(position))
        block = np.full(shape, missing_value(self._dtype), self._dtype)
        for region, data in self._chunks(position, self.checked_file(position, receipt)):
            chunk = np.frombuffer(data, self._dtype).reshape(self.chunk)
            block[region] = chunk[tuple(map(slice, block[region].shape))]
        return block

    def slots(self, position: Position, receipt: Receipt) -> Iterator[Slot]:
        whole, address = self.sharding.region(position), self._address(position)
        checksums = np.frombuffer(self.checked_file(position, receipt), "<i8")
        for rank, region in enumerate(self._regions(shape_of(whole))):
            corner = tuple(a.start + b.start for a, b in zip(whole, region, strict=True))
            is_filled = bool(receipt.size and checksums[rank] != _LAND)
            yield Slot(corner, address + rank * self.chunk_bytes, is_filled)

    def fill(self, file: IO[bytes], slots: Sequence[Slot]) -> None:
        """Write out the chunks that were left out, for a reader that would not take them so."""
        blank = self._bytes(np.full(self.chunk, missing_value(self._dtype), self._dtype))
        for slot in slots:
            if not slot.is_filled:
                file.seek(slot.address)
                file.write(blank)

    @cached_property
    def _dtype(self) -> np.dtype:
        return np.dtype(self.sharding.dtype).newbyteorder("<")

    def _bytes(self, part: np.ndarray) -> bytes:
        return whole_chunk(part, self.chunk, self._dtype).tobytes()

    def _receipt_of(self, file: bytes) -> Receipt:
        return Receipt.of_file(file)

    def _regions(self, shape: Sequence[int]) -> Iterator[Region]:
        spans = (
            [slice(start, start + step) for start in range(0, size, step)]
            for size, step in zip(shape, self.chunk, strict=True)
        )
        return itertools.product(*spans)

    def _counts(self, position: Position) -> list[int]:
        """A shard's chunks along each axis. The last shards may have fewer than the others."""
        shape = shape_of(self.sharding.region(position))
        return [-(-size // step) for size, step in zip(shape, self.chunk, strict=True)]

    def _address(self, position: Position) -> int:
        sharding, own, earlier = self.sharding, self._counts(position), 0
        every = [-(-size // step) for size, step in zip(sharding.shape, self.chunk, strict=True)]
        for axis, part in enumerate(sharding.region(position)):
            passed = part.start // self.chunk[axis]
            earlier += math.prod(own[:axis]) * passed * math.prod(every[axis + 1 :])
        page = _LARGE_PAGE if sharding.shard_bytes >= _LARGE_SHARD else _PAGE
        rank = int(np.ravel_multi_index(position, sharding.grid))
        address = self.start + earlier * self.chunk_bytes + rank * page
        return address + -address % page

    def _chunks(self, position: Position, checksums: bytes) -> Iterator[tuple[Region, bytes]]:
        """The chunks that are not land. Raises ValueError if one is lost or damaged."""
        regions = self._regions(shape_of(self.sharding.region(position)))
        listed, address = np.frombuffer(checksums, "<i8").tolist(), self._address(position)
        try:
            with open(self.file, "rb") as file:
                for rank, (region, checksum) in enumerate(zip(regions, listed, strict=True)):
                    if checksum != _LAND:
                        file.seek(address + rank * self.chunk_bytes)
                        if google_crc32c.value(data := file.read(self.chunk_bytes)) != checksum:
                            raise ValueError("a checksum does not match")
                        yield region, data
        except FileNotFoundError:
            raise ValueError("the draft is gone") from None
