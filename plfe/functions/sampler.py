"""Calls to the user's function, counted and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from plfe.arrays import Floats
from plfe.errors import InputError

Function = Callable[[Floats, Floats], Any]


class Sampler:
    """Calls `f` on flat arrays, and keeps the number of samples and the largest |f| among them."""

    def __init__(self, f: Function, largest: float = 0.0) -> None:
        if not callable(f):
            raise InputError(
                f"f must be a function of (x, y), not {type(f).__name__}. "
                "For values on a grid, use plfe.regrid or plfe.sample."
            )
        self.f, self.count, self.largest = f, 0, largest

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """f at points of any shape, as float64 or complex128."""
        flat_x, flat_y = x.ravel(), y.ravel()
        values = self._call(flat_x, flat_y)
        if values.ndim == 0 and self._is_constant(values, flat_x, flat_y):
            values = np.broadcast_to(values, flat_x.shape)
        if values.shape != flat_x.shape:
            raise InputError(
                f"f returned the shape {values.shape} for x and y of shape {flat_x.shape}, "
                f"{_place(flat_x, flat_y)}. It must return one value for each point."
            )
        sizes = np.abs(values)
        if not np.isfinite(largest := sizes.max(initial=0)):
            bad = np.flatnonzero(~np.isfinite(sizes))
            what = "NaN" if np.isnan(values[bad[0]]) else "an infinite value"
            raise InputError(
                f"f returned {what} at (x, y) = ({flat_x[bad[0]]:.8g}, {flat_y[bad[0]]:.8g}), "
                "inside the domain. Define f there, or leave that place out of the domain."
            )
        self.count += values.size
        self.largest = max(self.largest, float(largest))
        return values.reshape(x.shape)

    def _call(self, x: Floats, y: Floats) -> Floats:
        try:
            values = np.asanyarray(self.f(x.copy(), y.copy()))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"f(x, y) failed {_place(x, y)}: {error}. It must take two arrays; "
                "wrap a function of single numbers in numpy.vectorize."
            ) from error
        if values.dtype.kind not in "biufc":
            raise InputError(f"f returned {values.dtype} {_place(x, y)}. It must return numbers.")
        values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
        return np.ma.filled(values, np.nan)

    def _is_constant(self, value: Floats, x: Floats, y: Floats) -> bool:
        """Tell `lambda x, y: 1` from a function that sums or averages over its points."""
        singles = [self._call(x[[k]], y[[k]]) for k in (0, len(x) // 3, -1)]
        return all(np.array_equal(single, value, equal_nan=True) for single in singles)


def _place(x: Floats, y: Floats) -> str:
    return f"on the points in ({x.min():.6g}, {y.min():.6g}, {x.max():.6g}, {y.max():.6g})"
