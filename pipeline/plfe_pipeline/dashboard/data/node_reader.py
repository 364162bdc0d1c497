"""Read the nodes of one horizontal slice, of any size, no more finely than a screen needs."""

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints

ShowProgress = Callable[[float], None]

_MOST_KEPT = 2**22
_NODES_PER_BAND = 2**25


class NodeReader:
    """A NumPy or Dask array (y, x). `overviews[k]`, where a store has it, is every k-th node.

    The first wide view makes a thinned copy in memory, from which later wide views are drawn.
    """

    def __init__(self, data: Any, overviews: Mapping[int, Any] | None = None) -> None:
        self._levels = {1: data, **(overviews or {})}
        self._kept_step = max(2 ** math.ceil(math.log2(data.size / _MOST_KEPT) / 2), *self._levels)
        self._kept: Floats | None = None
        self._lock = threading.Lock()

    def at(
        self,
        rows: Ints,
        columns: Ints,
        spacing: float = 1.0,
        report: ShowProgress = lambda share: None,
    ) -> Floats:
        """The values at indices that broadcast, or at nodes about `spacing` or less from them."""
        # A level a little coarser than the pixels looks the same, and is far less to read.
        coarsest = max(1.0, 1.35 * spacing)
        if self._kept_step <= coarsest:
            step, level = self._kept_step, self._thinned(report)
        else:
            step = max(step for step in self._levels if step <= coarsest)
            level = self._levels[step]
        stride = 1 if isinstance(level, np.ndarray) else max(1, int(spacing / step))
        j, i = (
            stride * np.minimum((index + step * stride // 2) // (step * stride), (n - 1) // stride)
            for index, n in zip((rows, columns), level.shape, strict=True)
        )
        return _gather(level, j, i, stride)

    def _thinned(self, report: ShowProgress) -> Floats:
        with self._lock:
            if self._kept is None:
                step = max(step for step in self._levels if self._kept_step % step == 0)
                self._kept = _scan(self._levels[step], self._kept_step // step, report)
            return self._kept


def _scan(level: Any, stride: int, report: ShowProgress) -> Floats:
    """Every `stride`-th node, read in bands so that progress can be told."""
    thinned = level[::stride, ::stride]
    if isinstance(thinned, np.ndarray):
        return thinned
    count = len(thinned.chunks[0])
    per_band = math.ceil(count * _NODES_PER_BAND / level.size)
    bands = []
    for start in range(0, count, per_band):
        report(start / count)
        bands.append(thinned.blocks[start : start + per_band].compute())
    return np.concatenate(bands)


def _gather(level: Any, j: Ints, i: Ints, stride: int) -> Floats:
    if isinstance(level, np.ndarray):
        return level[j, i]
    (rows, j), (columns, i) = _to_read(j, stride), _to_read(i, stride)
    return np.asarray(level[rows][:, columns])[j, i]


def _to_read(index: Ints, stride: int) -> tuple[slice | Ints, Ints]:
    """What to read along an axis, and where each index lies in that."""
    wanted, place = np.unique(index, return_inverse=True)
    first, last = int(wanted[0]), int(wanted[-1])
    if last - first > 4 * stride * len(wanted):  # The two ends of a closed axis.
        return wanted, place.reshape(index.shape)
    return slice(first, last + 1, stride), (index - first) // stride
