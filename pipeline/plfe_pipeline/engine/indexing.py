"""Arithmetic on chunk grids, and outer indexing."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from plfe.arrays import Ints

Region: TypeAlias = tuple[slice, ...]
Index: TypeAlias = tuple[slice | Ints, ...]
Chunks: TypeAlias = tuple[tuple[int, ...], ...]

_FEW_RUNS = 8


def regular_chunks(shape: Sequence[int], chunk: Sequence[int]) -> Chunks:
    """Cut `shape` into chunks of the shape `chunk`, with the remainders last."""
    return tuple(
        (step,) * (size // step) + ((size % step,) if size % step else ()) if size else (0,)
        for size, step in zip(shape, chunk, strict=True)
    )


def edges_of(chunks: Chunks) -> list[Ints]:
    """Where the chunks along each dimension start, and where the last one stops."""
    return [np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]) for sizes in chunks]


def region_of(edges: Sequence[Ints], position: Sequence[int]) -> Region:
    """The elements of the chunk at `position` in the grid of chunks."""
    return tuple(slice(int(e[i]), int(e[i + 1])) for e, i in zip(edges, position, strict=True))


def shape_of(region: Region, within: Sequence[int] | None = None) -> tuple[int, ...]:
    """The shape of a region. Open or missing slices need the shape that they lie `within`."""
    if within is None:
        return tuple(part.stop - part.start for part in region)
    sizes = [len(range(*part.indices(size))) for part, size in zip(region, within, strict=False)]
    return (*sizes, *within[len(sizes) :])


def view(array: np.ndarray, region: Region | None) -> np.ndarray:
    """A region of an array, or all of it. It can be written to even if it has no dimensions."""
    index: Any = (*(region or ()), ...)
    return array[index]


def as_slice(index: slice | Ints) -> slice | Ints:
    """Turn a run of consecutive positions, rising or falling, into a slice."""
    if isinstance(index, slice) or not len(index) or index.min() < 0:
        return index
    first, last = int(index[0]), int(index[-1])
    step = 1 if last >= first else -1
    if abs(last - first) + 1 != len(index) or (np.diff(index) != step).any():
        return index
    return slice(first, last + step if last + step >= 0 else None, step)


def take(array: Any, index: Index, concatenate: Any = np.concatenate) -> np.ndarray:
    """Index each dimension on its own. The result is a view wherever it can be."""
    parts = [as_slice(part) for part in index]
    narrow = list(parts)
    for axis, part in enumerate(parts):
        if not isinstance(part, slice):
            # Narrowing first keeps each copy near the size of the result.
            part = np.where(part < 0, part + array.shape[axis], part)
            start, stop = (int(part.min()), int(part.max()) + 1) if len(part) else (0, 0)
            narrow[axis], parts[axis] = slice(start, stop), part - start
    block = np.asarray(array[tuple(narrow)])
    scattered = [(axis, part) for axis, part in enumerate(parts) if not isinstance(part, slice)]
    scattered.sort(key=lambda pair: len(pair[1]) / max(block.shape[pair[0]], 1))
    for axis, part in scattered:
        block = _gathered(block, axis, part, concatenate)
    return block


def _gathered(block: np.ndarray, axis: int, index: Ints, concatenate: Any) -> np.ndarray:
    """An index that is a few runs, as one that goes round the globe is, is copied run by run."""
    breaks = np.flatnonzero(np.abs(np.diff(index)) != 1) + 1
    before: Any = (slice(None),) * axis
    if not 0 < len(breaks) < _FEW_RUNS:
        return block[(*before, index)]
    runs = [block[(*before, as_slice(run))] for run in np.split(index, breaks)]
    return concatenate(runs, axis)
