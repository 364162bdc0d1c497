"""Arrays over a grid that are a function of its rows and columns, made at once or on demand."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from plfe.arrays import Ints
from plfe.errors import PlfeWarning

Part: TypeAlias = Callable[[slice, slice], NDArray[Any]]
_SIDE = 1024


def tabulated(
    label: str,
    part: Part,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    *,
    identity: Any,
    chunks: Any = None,
) -> Any:
    """The array whose blocks are `part(rows, columns)`: lazy if there are `chunks` or "auto"."""
    if chunks is None:
        whole, step = np.empty(shape, dtype), max(_SIDE**2 // shape[1], 1)
        for row in range(0, shape[0], step):  # A part may need far more memory than it returns.
            whole[row : row + step] = part(
                slice(row, min(row + step, shape[0])), slice(0, shape[1])
            )
        return whole
    import dask
    import dask.array as da
    from dask.base import tokenize

    sizes = (_SIDE, _SIDE) if chunks == "auto" else chunks
    rows, columns = (da.arange(n, chunks=(size,)) for n, size in zip(shape, sizes, strict=True))
    token = tokenize(identity, shape, sizes)
    # One key holds the function, so that what it carries is not copied into every task.
    shared = dask.delayed(part, name=f"{label}-function-{token}", traverse=False)
    inputs = (shared, None, rows, "y", columns, "x")
    return da.blockwise(
        _block,
        "yx",
        *inputs,
        name=f"{label}-{token}",
        align_arrays=False,
        meta=np.empty((0, 0), dtype),
    )


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and array.__dask_graph__() is not None


def chunks_over(array: Any) -> Any:
    """The chunks of an array's last two axes, or None if it is in memory."""
    return array.chunks[-2:] if is_lazy(array) else None


def warn_from_task(message: str) -> None:
    """Warn here, or from a worker in its client."""
    if sys.modules.get("distributed"):
        from distributed import warn

        warn(message, PlfeWarning)
    else:
        warnings.warn(message, PlfeWarning, stacklevel=2)


def _block(part: Part, rows: Ints, columns: Ints) -> NDArray[Any]:
    return part(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))
