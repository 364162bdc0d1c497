"""Joins a task's reads of a file, so that the stored chunks that they share are decoded once.

A block that is one stored chunk and a halo lies in nine of them. Sixteen such blocks lie in 36.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe_pipeline.engine.graph.file_variables import FileVariable
from plfe_pipeline.engine.indexing import Region, shape_of


@dataclass(frozen=True)
class ReadBox:
    """The smallest region of a file's variable that holds all of `spans`."""

    file: FileVariable
    region: Region
    spans: tuple[Region, ...]

    @classmethod
    def around(cls, file: FileVariable, span: Region) -> "ReadBox":
        return cls(file, span, (span,))

    @property
    def nbytes(self) -> int:
        return math.prod(shape_of(self.region)) * self.file.itemsize

    @property
    def decoded(self) -> int:
        """The bytes that reading it decodes."""
        return self.file.decoded(self.region) * self.file.itemsize

    def joined(self, other: "ReadBox") -> "ReadBox":
        region = tuple(
            slice(min(a.start, b.start), max(a.stop, b.stop))
            for a, b in zip(self.region, other.region, strict=True)
        )
        return ReadBox(self.file, region, self.spans + other.spans)

    def read(self, variable: Any) -> np.ndarray:
        values = np.empty(shape_of(self.region), variable.dtype)
        for slab in self._slabs():
            values[_within(slab, self.region)] = np.asarray(variable[slab])
        return values

    def _slabs(self) -> Iterator[Region]:
        """Parts that each decode about as much as one span, since a reader holds all of that."""
        stored = self.file.stored_chunk
        counts = [
            -(-part.stop // size) - part.start // size
            for part, size in zip(self.region, stored, strict=True)
        ]
        axis = counts.index(max(counts))
        share = max(map(self.file.decoded, self.spans)) / self.file.decoded(self.region)
        step, whole = math.ceil(share * counts[axis]) * stored[axis], self.region[axis]
        cuts = range(whole.start - whole.start % stored[axis] + step, whole.stop, step)
        for ends in itertools.pairwise([whole.start, *cuts, whole.stop]):
            yield (*self.region[:axis], slice(*ends), *self.region[axis + 1 :])


def join_reads(reads: Iterable[ReadBox], room: float) -> list[ReadBox]:
    """Join reads wherever less is then decoded, and the joined ones fit in `room` bytes."""
    boxes: list[ReadBox] = []
    for read in reads:
        for number, box in enumerate(boxes):
            if box.file != read.file:
                continue
            both = box.joined(read)
            more = both.nbytes - (box.nbytes if len(box.spans) > 1 else 0)
            if more <= room and both.decoded < box.decoded + read.decoded:
                boxes[number], room = both, room - more
                break
        else:
            boxes.append(read)
    return boxes


class ReadAhead:
    """Stands in for a file's variable, and reads a whole box when a part of a span is asked for."""

    def __init__(self, variable: Any, boxes: Sequence[ReadBox]) -> None:
        self._variable, self._boxes = variable, boxes
        self._values: dict[int, np.ndarray] = {}

    def __getitem__(self, span: Region) -> Any:
        for number, box in enumerate(self._boxes):
            if any(_holds(own, span) for own in box.spans):
                if number not in self._values:
                    self._values[number] = box.read(self._variable)
                return self._values[number][_within(span, box.region)]
        return self._variable[span]


def _holds(whole: Region, part: Region) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(whole, part, strict=True))


def _within(part: Region, whole: Region) -> Region:
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole, strict=True)
    )
