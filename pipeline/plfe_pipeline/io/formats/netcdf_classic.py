"""The length that a NetCDF 3 file must have, from its header.

The NetCDF library reads the missing end of such a file as zeros, with no error.
"""

import math
from typing import IO

# Bytes in a value, by the number of its type.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def proper_length(file: IO[bytes]) -> int:
    """Where the last value ends. Raises EOFError if the header is itself cut short."""
    header = _Header(file)
    records = header.count()
    if records == 256**header.width - 1:  # The file was streamed, and does not say.
        records = 0
    dimensions = [header.dimension() for _ in header.entries()]
    header.skip_attributes()
    ends, in_records = [file.tell()], []
    for _ in header.entries():
        header.skip(header.count())
        shape = [dimensions[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = _SIZES[header.number(4)] * math.prod(filter(None, shape))
        header.count()  # The size again, which overflows for a large variable.
        start = header.number(4 if header.version == 1 else 8)
        if shape and not shape[0]:
            in_records.append((start, size))
        else:
            ends.append(start + size)
    # Each variable's part of a record is padded to whole words, unless it is the only one.
    record = sum(size + (-size % 4 if len(in_records) > 1 else 0) for _, size in in_records)
    ends += [start + (records - 1) * record + size for start, size in in_records if records]
    return max(ends)


class _Header:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.version = self.number(4) % 256
        self.width = 8 if self.version == 5 else 4

    def number(self, width: int) -> int:
        if len(data := self._file.read(width)) < width:
            raise EOFError("it is cut short within its header")
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.number(self.width)

    def skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def entries(self) -> range:
        self.number(4)  # The kind of list.
        return range(self.count())

    def dimension(self) -> int:
        """Its length, which is 0 for the dimension of records."""
        self.skip(self.count())
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.count())
            self.skip(_SIZES[self.number(4)] * self.count())
