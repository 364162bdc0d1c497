"""Zarr 3 shards: how an array is cut into them, and their bytes.

plfe encodes shards itself, in the format that zarr reads. That is four to five times as fast as
zarr's own pipeline, and it leaves the bytes in hand for a checksum.
"""

import itertools
import math
import operator
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import blosc

from plfe_pipeline.engine.graph.tiles import missing_value
from plfe_pipeline.engine.indexing import Region, shape_of

# LZ4 after a byte shuffle: on geophysical fields both faster and smaller than zarr's default.
COMPRESSION = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle"}
_CHUNK_POINTS = 512 * 512
_SHARD_POINTS = 2**22
# Chunks are joined into larger shards only while this many remain to share out and to resume from.
_FEWEST_SHARDS = 32
_MOST_JOINED = 64
_ABSENT = np.iinfo(np.uint64).max


class Receipt(NamedTuple):
    """A file's length and checksum. A shard of nothing but land has no file, and a length of 0."""

    size: int
    checksum: int

    @classmethod
    def of_file(cls, data: bytes) -> "Receipt":
        return cls(len(data), zlib.crc32(data))

    @classmethod
    def of_shard(cls, parts: Sequence[bytes]) -> "Receipt":
        """From what `Sharding.encode` gives. Its CRC-32Cs stand for the bytes that they cover."""
        return cls(sum(map(len, parts)), zlib.crc32(b"".join(parts[1::2])))


@dataclass(frozen=True)
class Sharding:
    """An array's shards, each one file, and the chunks in a shard, each compressed on its own."""

    shape: tuple[int, ...]
    dtype: str
    shard: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def for_tasks(
        cls, shape: Sequence[int], dtype: Any, task: Sequence[int], map_axes: Sequence[int]
    ) -> "Sharding":
        """Shards that hold whole results of tasks, which have the shape `task`."""
        chunk = _inner_chunk(shape, task, map_axes)
        shard = list(_padded(task, chunk))
        joined = 1
        while joined < _MOST_JOINED and 2 * math.prod(shard) <= _SHARD_POINTS:
            grid = [-(-size // step) for size, step in zip(shape, shard, strict=True)]
            axis = min(
                reversed(range(len(grid))), key=lambda a: (grid[a] == 1, shard[a] // task[a])
            )
            if math.prod(grid) // grid[axis] * -(-grid[axis] // 2) < _FEWEST_SHARDS:
                break
            shard[axis] *= 2
            joined *= 2
        return cls(tuple(shape), np.dtype(dtype).name, tuple(shard), chunk)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Sharding":
        shape, shard, chunk = (tuple(map(int, record[key])) for key in ("shape", "shard", "chunk"))
        return cls(shape, np.dtype(record["dtype"]).name, shard, chunk)

    def thinned(self, steps: Sequence[int]) -> "Sharding | None":
        """The same shards for every `steps`-th element, if each shard starts on one of those."""
        axes = list(zip(self.shape, self.shard, steps, strict=True))
        if any(shard % step and shard < size for size, shard, step in axes):
            return None
        shape = tuple(-(-size // step) for size, _, step in axes)
        shard = tuple(-(-shard // step) for _, shard, step in axes)
        chunk = _inner_chunk(shape, shard, [a for a, step in enumerate(steps) if step > 1])
        return Sharding(shape, self.dtype, _padded(shard, chunk), chunk)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.shard, strict=True))

    @property
    def trimmed_chunk(self) -> tuple[int, ...]:
        """A chunk that is nowhere longer than the array, as NetCDF needs it."""
        return tuple(map(min, self.chunk, self.shape))

    @property
    def shard_bytes(self) -> int:
        return math.prod(map(min, self.shard, self.shape)) * np.dtype(self.dtype).itemsize

    def positions(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.grid))

    def region(self, position: Sequence[int]) -> Region:
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(position, self.shard, self.shape, strict=True)
        )

    def encode(self, block: np.ndarray) -> list[bytes]:
        """The parts of a shard's file, each followed by its CRC-32C; none if all is missing."""
        dtype = np.dtype(self.dtype).newbyteorder("<")
        parts: list[bytes] = []
        index, offset = [], 0
        for region in self._chunk_regions():
            values = block[region]
            if is_missing(values):
                index.append((_ABSENT, _ABSENT))
                continue
            packed = _compress(np.ascontiguousarray(whole_chunk(values, self.chunk, dtype)))
            parts += [packed, _crc32c(packed)]
            index.append((offset, len(packed) + 4))
            offset += len(packed) + 4
        table = np.array(index, "<u8").tobytes()
        return [*parts, table, _crc32c(table)] if parts else []

    def decode(self, data: bytes, position: Sequence[int]) -> np.ndarray:
        """The values of the shard at `position`. Raises ValueError if its bytes are damaged."""
        dtype = np.dtype(self.dtype).newbyteorder("<")
        block = np.full(shape_of(self.region(position)), missing_value(dtype), dtype)
        for region, packed, _ in self._unpack(data):
            values = np.frombuffer(blosc.decompress(packed), dtype).reshape(self.chunk)
            block[region] = values[tuple(map(slice, block[region].shape))]
        return block

    def chunks_in(
        self, data: bytes, position: Sequence[int]
    ) -> Iterator[tuple[tuple[int, ...], bytes | None]]:
        """Each chunk of a shard: its position in the array, and its compressed bytes if stored."""
        stored = (
            {_corner(region): packed for region, packed, _ in self._unpack(data)} if data else {}
        )
        whole = self.region(position)
        for corner in map(_corner, self._chunk_regions()):
            starts = [part.start + start for part, start in zip(whole, corner, strict=True)]
            if all(start < part.stop for start, part in zip(starts, whole, strict=True)):
                yield tuple(map(operator.floordiv, starts, self.chunk)), stored.get(corner)

    def blank(self) -> bytes:
        """The compressed bytes of a chunk that a shard leaves out."""
        dtype = np.dtype(self.dtype).newbyteorder("<")
        return _compress(np.full(self.chunk, missing_value(dtype), dtype))

    def receipt(self, data: bytes) -> Receipt | None:
        """The receipt of a shard's file, or None if it disagrees with the checksums inside it."""
        try:
            checksums = b"".join(checksum for *_, checksum in self._unpack(data))
        except ValueError:
            return None
        return Receipt(len(data), zlib.crc32(checksums + data[-4:])) if checksums else None

    def _chunk_regions(self) -> Iterator[Region]:
        return itertools.product(
            *(
                [slice(start, start + step) for start in range(0, size, step)]
                for size, step in zip(self.shard, self.chunk, strict=True)
            )
        )

    def _unpack(self, data: bytes) -> Iterator[tuple[Region, bytes, bytes]]:
        regions = list(self._chunk_regions())
        table, _ = _checked(data, len(data) - 16 * len(regions) - 4, len(data))
        index = np.frombuffer(table, "<u8").reshape(-1, 2)
        for region, (offset, length) in zip(regions, index.tolist(), strict=True):
            if offset != _ABSENT:
                yield region, *_checked(data, offset, offset + length)


def shard_name(position: Sequence[int]) -> str:
    """A shard's file, within its array's folder."""
    return "/".join(["c", *map(str, position)])


def _corner(region: Region) -> tuple[int, ...]:
    return tuple(part.start for part in region)


def _padded(shard: Sequence[int], chunk: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-size // step) * step for size, step in zip(shard, chunk, strict=True))


def _inner_chunk(
    shape: Sequence[int], task: Sequence[int], map_axes: Sequence[int]
) -> tuple[int, ...]:
    """Chunks that are quick to read as a map: about 512 by 512, and thin in other dimensions."""
    chunk = [1] * len(task)
    others = [axis for axis in reversed(range(len(task))) if axis not in map_axes]
    room = _CHUNK_POINTS
    order = [*sorted(map_axes, key=task.__getitem__), *others]
    for count, axis in enumerate(order):
        wanted = math.isqrt(room) if count == 0 and len(order) > 1 else room
        chunk[axis] = _part(task[axis], wanted, may_pad=task[axis] >= shape[axis])
        room = max(room // chunk[axis], 1)
    return tuple(chunk)


def _part(size: int, wanted: int, may_pad: bool) -> int:
    """A length near `wanted` that divides `size`, or nearly does if the shard may be padded."""
    if may_pad:
        return -(-size // max(round(size / wanted), 1))
    small = [n for n in range(1, math.isqrt(size) + 1) if size % n == 0]
    divisors = [*small, *(size // n for n in small)]
    return min(divisors, key=lambda n: max(n / wanted, wanted / n))


def whole_chunk(values: np.ndarray, chunk: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """The values, with missing ones after them where the array ends within their chunk."""
    if values.shape == chunk:
        return np.asarray(values, dtype)
    padded = np.full(chunk, missing_value(dtype), dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded


def is_missing(values: np.ndarray) -> bool:
    """Whether all are NaN, or zero in a type that has no NaN."""
    if values.dtype.kind not in "fc":
        return not values.any()
    # One look settles most chunks.
    return not values.size or bool(np.isnan(values.flat[0]) and np.isnan(values).all())


def _compress(values: np.ndarray) -> bytes:
    return blosc.compress(values, b"lz4", COMPRESSION["clevel"], blosc.SHUFFLE)


def _crc32c(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")


def _checked(data: bytes, start: int, stop: int) -> tuple[bytes, bytes]:
    """The part of `data` from `start` to `stop`, and apart from it the CRC-32C that ends it."""
    body, checksum = data[start : stop - 4], data[stop - 4 : stop]
    if not 0 <= start < stop - 4 or _crc32c(body) != checksum:
        raise ValueError("a checksum does not match")
    return body, checksum
