"""An HDF5 file's superblock, and the checked blocks of metadata that it leads to."""

import os
from typing import IO

from numcodecs.jenkins import jenkins_lookup3

NOWHERE = 2**64 - 1
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# By the superblock's version: where it has the widths of numbers, the base address, the end of
# the file and the root group.
_FIELDS = {0: (13, 24, 40, 64), 2: (9, 12, 28, 36), 3: (9, 12, 28, 36)}
_CHECKED_LENGTH = 48


class Unfamiliar(Exception):
    """The bytes are damaged, or use a part of the format that only the library knows."""


class CutShort(Unfamiliar):
    """The file is shorter than the `needed` bytes that its superblock states."""

    def __init__(self, needed: int) -> None:
        super().__init__(needed)
        self.needed = needed


def number(data: bytes, start: int, width: int = 8) -> int:
    return int.from_bytes(data[start : start + width], "little")


def checksum(data: bytes) -> bytes:
    return int(jenkins_lookup3(data)).to_bytes(4, "little")


class Blocks:
    """An open file. `root` is the address of its root group."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.size = file, file.seek(0, os.SEEK_END)
        head = self.read(0, 72, _SIGNATURE)
        self._version = head[8]
        if self._version not in _FIELDS:
            raise Unfamiliar(f"a superblock of version {self._version}")
        widths, base, self._end, root = _FIELDS[self._version]
        if self._version and self.checked(0, _CHECKED_LENGTH)[11]:
            raise Unfamiliar("a file that is open for writing")
        if head[widths : widths + 2] != b"\x08\x08" or number(head, base):
            raise Unfamiliar("short or shifted addresses")
        if number(head, self._end) > self.size:
            raise CutShort(number(head, self._end))
        self.root = number(head, root)

    def read(self, address: int, size: int, signature: bytes = b"") -> bytes:
        if address + size > self.size:
            raise Unfamiliar("an address beyond the end of the file")
        self.file.seek(address)
        if not (data := self.file.read(size)).startswith(signature):
            raise Unfamiliar(f"a block that does not begin with {signature!r}")
        return data

    def checked(self, address: int, size: int, signature: bytes = b"") -> bytes:
        """A block without the checksum that ends it, which `size` includes."""
        data = self.read(address, size, signature)
        if checksum(body := data[:-4]) != data[-4:]:
            raise Unfamiliar("a checksum that does not match")
        return body

    def amend(self, block: tuple[int, int], address: int, data: bytes) -> None:
        """Change some bytes of the checked block that has this address and size."""
        self._write(address, data)
        start, size = block
        self._write(start + size - 4, checksum(self.read(start, size - 4)))

    def end_at(self, size: int) -> None:
        """State the length of the file."""
        if self._version:
            self.amend((0, _CHECKED_LENGTH), self._end, size.to_bytes(8, "little"))
        else:
            self._write(self._end, size.to_bytes(8, "little"))

    def _write(self, address: int, data: bytes) -> None:
        self.file.seek(address)
        self.file.write(data)
