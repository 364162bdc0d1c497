"""The header of a group or a dataset: a list of messages."""

import struct
from collections import defaultdict
from typing import NamedTuple

from plfe_pipeline.io.hdf5.blocks import NOWHERE, Blocks, Unfamiliar, number
from plfe_pipeline.io.hdf5.heaps import FractalHeap, tree_records

# The kinds of message.
DATASPACE, DATATYPE, FILL, EXTERNAL, LAYOUT, FILTERS = 0x01, 0x03, 0x05, 0x07, 0x08, 0x0B
_LINK_INFO, _LINK, _ATTRIBUTE, _CONTINUATION, _ATTRIBUTE_INFO = 0x02, 0x06, 0x0C, 0x10, 0x15
_SYMBOL_TABLE = 0x11
_SHARED = 2
_PREFIX = struct.Struct("<BHB")


class Message(NamedTuple):
    """A message's bytes and their address, with the address and size of the block that has it."""

    data: bytes
    address: int
    block: tuple[int, int]


class ObjectHeader:
    """A header of version 2, which every object has that remembers the order of its attributes."""

    def __init__(self, blocks: Blocks, address: int) -> None:
        self._blocks = blocks
        self._messages: dict[int, list[Message]] = defaultdict(list)
        head = blocks.read(address, 34, b"OHDR\x02")
        flags = head[5]
        at, width = 6 + 16 * bool(flags & 0x20) + 4 * bool(flags & 0x10), 1 << (flags & 3)
        prefix = 6 if flags & 4 else 4
        parts = [(address, at + width + number(head, at, width) + 4, at + width)]
        for start, size, at in parts:
            block = blocks.checked(start, size)
            while at + prefix <= size - 4:
                kind, length, marks = _PREFIX.unpack_from(block, at)
                at += prefix + length
                if marks & _SHARED or kind == _SYMBOL_TABLE:
                    raise Unfamiliar("a shared message, or a group of the old kind")
                if kind == _CONTINUATION:
                    parts.append((number(block, at - length), number(block, at - length + 8), 4))
                elif kind:
                    message = Message(block[at - length : at], start + at - length, (start, size))
                    self._messages[kind].append(message)

    def __contains__(self, kind: int) -> bool:
        return bool(self._messages.get(kind))

    def __getitem__(self, kind: int) -> Message:
        return self._messages[kind][0]

    def amend(self, kind: int, start: int, data: bytes) -> None:
        """Change a message's bytes in the file, from `start` on."""
        self._blocks.amend(self[kind].block, self[kind].address + start, data)

    def links(self) -> dict[str, int]:
        """The address of each member of a group."""
        return dict(map(_link, self._listed(_LINK, _LINK_INFO, 8, slice(4, None))))

    def attributes(self) -> list[bytes]:
        """The message of each attribute, in no order."""
        return self._listed(_ATTRIBUTE, _ATTRIBUTE_INFO, 2, slice(8))

    def _listed(self, kind: int, info_kind: int, counter_width: int, key: slice) -> list[bytes]:
        """A few are in the header itself. More are in a heap, to which a tree has the keys."""
        found = [message.data for message in self._messages[kind]]
        for info, _, _ in self._messages[info_kind]:
            address, tree = struct.unpack_from("<QQ", info, 2 + counter_width * (info[1] & 1))
            if address != NOWHERE:
                heap = FractalHeap(self._blocks, address)
                found += [heap[record[key]] for record in tree_records(self._blocks, tree)]
        return found


def _link(data: bytes) -> tuple[str, int]:
    flags = data[1]
    if flags & 8 and data[2]:
        raise Unfamiliar("a symbolic link")
    at, width = 2 + bool(flags & 8) + 8 * bool(flags & 4) + bool(flags & 16), 1 << (flags & 3)
    end = at + width + number(data, at, width)
    return data[at + width : end].decode(), number(data, end)
