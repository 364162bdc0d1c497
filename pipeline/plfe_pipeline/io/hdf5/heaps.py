"""Where HDF5 keeps what does not fit in a header: many links or attributes, and ragged values."""

import bisect
import struct
from collections.abc import Iterator

from plfe_pipeline.io.hdf5.blocks import NOWHERE, Blocks, Unfamiliar, checksum, number

_NODE_OVERHEAD = 10  # A signature, a version, a type and a checksum.
_MANAGED, _HUGE = 0x00, 0x10


def tree_records(blocks: Blocks, address: int) -> Iterator[bytes]:
    """The records of a B-tree of version 2, in no order."""
    head = blocks.checked(address, 38, b"BTHD")
    node_size, size, depth, root, count = struct.unpack_from("<IHH2xQH", head, 6)
    most = (node_size - _NODE_OVERHEAD) // size
    count_width = _width(most)
    pointers = [0, 8 + count_width]  # The bytes that point to a child, by the parent's depth.
    while len(pointers) <= depth:
        own = (node_size - _NODE_OVERHEAD - pointers[-1]) // (size + pointers[-1])
        most += own * (most + 1)
        pointers.append(8 + count_width + _width(most))
    nodes = [(root, count, depth)] if count else []
    for address, count, depth in nodes:
        end, pointer = 6 + count * size, pointers[depth]
        length = end + (count + 1) * pointer + 4
        node = blocks.checked(address, length, b"BTIN" if depth else b"BTLF")
        yield from (node[at : at + size] for at in range(6, end, size))
        for at in range(end, len(node), pointer) if depth else ():
            nodes.append((number(node, at), number(node, at + 8, count_width), depth - 1))


def _width(most: int) -> int:
    return (most.bit_length() + 7) // 8


class FractalHeap:
    """The links or the attributes of an object that has more than eight."""

    def __init__(self, blocks: Blocks, address: int) -> None:
        self._blocks = blocks
        head = blocks.checked(address, 146, b"FRHP")
        columns, size, largest, bits, root, rows = struct.unpack_from("<HQQH2xQH", head, 110)
        self._huge, self._width, self._has_checksums = number(head, 22), -(-bits // 8), head[9] & 2
        sizes = [size << max(row - 1, 0) for row in range(rows) for _ in range(columns)] or [size]
        if sizes[-1] > largest:
            raise Unfamiliar("a heap of several levels")
        addresses, prefix = [root], 13 + self._width
        if rows:
            table = blocks.checked(root, prefix + 8 * len(sizes) + 4, b"FHIB")
            addresses = list(struct.unpack_from(f"<{len(sizes)}Q", table, prefix))
        pairs = zip(addresses, sizes, strict=True)
        self._parts = [self._part(*pair) for pair in pairs if pair[0] != NOWHERE]
        self._starts = [number(part, 13, self._width) for part in self._parts]

    def _part(self, address: int, size: int) -> bytes:
        part, at = self._blocks.read(address, size, b"FHDB"), 13 + self._width
        blanked = part[:at] + bytes(4) + part[at + 4 :]
        if self._has_checksums and checksum(blanked) != part[at : at + 4]:
            raise Unfamiliar("a checksum that does not match")
        return part

    def __getitem__(self, key: bytes) -> bytes:
        if key[0] == _MANAGED:
            start, size = number(key, 1, self._width), number(key, 1 + self._width)
            part = bisect.bisect(self._starts, start) - 1
            start -= self._starts[part]
            return self._parts[part][start : start + size]
        for record in tree_records(self._blocks, self._huge) if key[0] == _HUGE else ():
            address, size, serial = struct.unpack("<QQQ", record)
            if serial == number(key, 1):
                return self._blocks.read(address, size)
        raise Unfamiliar("an object that is not in its heap")


class GlobalHeap:
    """The values that have a length of their own, such as strings."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._collections: dict[int, dict[int, bytes]] = {}

    def values(self, references: bytes) -> list[bytes]:
        return [
            self._collection(address)[index] if length else b""
            for length, address, index in struct.iter_unpack("<IQI", references)
        ]

    def _collection(self, address: int) -> dict[int, bytes]:
        if address not in self._collections:
            data = self._blocks.read(address, number(self._blocks.read(address, 16, b"GCOL"), 8))
            found, at = {}, 16
            while at + 16 <= len(data):
                index, size = struct.unpack_from("<H6xQ", data, at)
                if not index:  # The rest is free.
                    break
                found[index] = data[at + 16 : at + 16 + size]
                at += 16 + size + -size % 8
            self._collections[address] = found
        return self._collections[address]
