"""Nodes that have no position: a fill value, or a dummy that a model stores on land."""

import numpy as np
import xarray as xr

from plfe.arrays import Bools, Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import Frame, embedded

_FAR = 4  # typical steps, beyond which a node does not lie beside its neighbour


def placed_values(x: xr.DataArray, y: xr.DataArray, frame: Frame) -> tuple[Floats, Floats]:
    """2-D coordinates in their own type, with NaN at each node that has no position."""
    xs, ys = x.values, y.values
    if xs.dtype.kind not in "fiu" or ys.dtype.kind not in "fiu":
        return xs, ys
    missing = impossible(xs, ys, frame.spherical)
    filled = np.where(missing, np.nan, xs), np.where(missing, np.nan, ys)
    missing = missing | _dummies(*filled, frame)
    if missing.all():
        raise InputError(
            f"{x.name} and {y.name} give no node a position: they are missing, or the same, "
            "everywhere. Add the positions from the model's grid file."
        )
    return (
        (np.where(missing, np.nan, xs), np.where(missing, np.nan, ys))
        if missing.any()
        else (xs, ys)
    )


def impossible(x: Floats, y: Floats, spherical: bool) -> Bools:
    """Where the coordinates are NaN, or a fill value that was not declared."""
    missing = ~((np.abs(x) < 1e19) & (np.abs(y) < 1e19))
    beyond = ~missing & spherical & ((np.abs(y) > 90 + 1e-4) | (np.abs(x) > 1080))
    # Many different values are no fill. They are in other units, which is refused by name later.
    return missing | beyond if len(np.unique(y[beyond])) <= 2 else missing


def step_lengths(points: Floats, axis: int) -> Floats:
    """The distances between neighbours along an axis, which comes first in the result."""
    steps = np.diff(np.moveaxis(points, axis, 0), axis=0)
    return np.sqrt(np.einsum("...k,...k", steps, steps))


def typical(lengths: Floats) -> float:
    """The median of the lengths that are known and not zero."""
    some = lengths.ravel()[:: max(lengths.size // 100_000, 1)]
    return float(np.median(some[some > 0])) if (some > 0).any() else np.inf


def _dummies(x: Floats, y: Floats, frame: Frame) -> Bools:
    """Nodes that share one position, or have one alone, far from those of their neighbours."""
    points, place = embedded(x, y, frame), x + 1j * y
    lengths = [step_lengths(points, axis) for axis in (0, 1)]
    repeated, stray = np.zeros((2, *x.shape), bool)
    for axis, along in enumerate(lengths):
        line, repeats, strays = (np.moveaxis(a, axis, 0) for a in (place, repeated, stray))
        same = line[1:] == line[:-1]
        repeats[1:] |= same
        repeats[:-1] |= same
        there_and_back = np.minimum(along[1:], along[:-1])
        row, column = np.nonzero(there_and_back > _FAR * typical(along))
        ends = np.moveaxis(points, axis, 0)
        skipped = np.linalg.norm(ends[row + 2, column] - ends[row, column], axis=-1)
        strays[row + 1, column] |= _FAR * skipped < there_and_back[row, column]
    if not repeated.any():
        return stray
    values, group = np.unique(place[repeated], return_inverse=True)
    groups = np.full(x.shape, len(values))
    groups[repeated] = group
    far, near = np.zeros((2, len(values) + 1))
    for axis, along in enumerate(lengths):
        line, is_far = np.moveaxis(groups, axis, 0), along > _FAR * typical(along)
        for side in (line[1:], line[:-1]):
            far += np.bincount(side[is_far], minlength=len(far))
            near += np.bincount(side[(along > 0) & ~is_far], minlength=len(far))
    # A good node between two dummies looks stray too.
    dummy = repeated & (far >= near)[groups]
    if dummy.any() and stray.any() and not dummy.all():
        stray = _dummies(np.where(dummy, np.nan, x), np.where(dummy, np.nan, y), frame)
    return dummy | stray
