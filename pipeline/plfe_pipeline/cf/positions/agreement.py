"""Whether a grid's 1-D axes agree with the 2-D longitudes and latitudes of the same nodes."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import (
    EARTH_RADIUS,
    GEOGRAPHIC,
    Frame,
    metres_per_unit,
    transform,
    unit_vectors,
)
from plfe_pipeline.cf.names import units_of
from plfe_pipeline.cf.positions.candidates import PositionPair
from plfe_pipeline.cf.positions.missing import impossible

_SIDE = 48  # nodes a side that are compared
_LARGEST_READ = 2**22
_ROUNDING = 5.0  # metres, by which degrees in float32 may be out


class Misfit(NamedTuple):
    """How far most nodes may be from where they are said to be."""

    metres: float
    cells: float

    def exceeds(self, cells: float) -> bool:
        return self.cells > cells and self.metres > _ROUNDING


def misfit(axes: PositionPair, frame: Frame, degrees: PositionPair) -> Misfit | None:
    """The distance between the two, or None if the axes cannot be put on the Earth.

    Rotated axes without a pole are given the rotation that suits them best.
    """
    if not (frame.spherical or frame.placed):
        return None
    if frame.kind != "geographic" and frame.placed and not find_spec("pyproj"):
        return None
    rows, columns, lon, lat = _sample(degrees, (axes.y.dims[0], axes.x.dims[0]))
    if not len(lon) or min(len(axes.x), len(axes.y)) < 2:
        return Misfit(0.0, 0.0)
    x, y = np.asarray(axes.x, float), np.asarray(axes.y, float)
    beside = np.abs(columns - 1), np.abs(rows - 1)
    try:
        here, *others = (
            unit_vectors(
                *(transform(x[i], y[j], frame, GEOGRAPHIC) if frame.placed else (x[i], y[j]))
            )
            for i, j in ((columns, rows), (beside[0], rows), (columns, beside[1]))
        )
    except InputError:
        return None
    cell, true = (
        np.fmax(*(np.linalg.norm(other - here, axis=1) for other in others)),
        unit_vectors(lon, lat),
    )
    if not frame.placed and np.isfinite(here).all():
        left, _, right = np.linalg.svd(here.T @ true)
        here = here @ left @ right
    gaps = np.linalg.norm(here - true, axis=1)
    if np.isnan(gaps + cell).mean() > 0.5:  # The mapping puts most nodes off the Earth.
        return Misfit(2 * EARTH_RADIUS, np.inf)
    # A few nodes may be garbage, or at the limb of a satellite's view.
    metres, cells = np.nanpercentile(
        [gaps * EARTH_RADIUS, gaps / np.maximum(cell, 1e-12)], 98, axis=1
    )
    return Misfit(float(metres), float(cells))


def are_indices(axes: PositionPair, frame: Frame) -> bool:
    """Whether axes that are labelled as a projection's only count or name the nodes."""
    if frame.kind != "projected" or metres_per_unit(frame):
        return False
    counting = all((np.abs(np.diff(axis)) == 1).all() for axis in (axes.x, axes.y))
    return counting or units_of(axes.x.attrs).startswith(("1", "deg", "index", "count"))


def is_blank(pair: PositionPair) -> bool:
    """Whether 2-D positions were never filled in."""
    if pair.x.ndim != 2 or not _is_at_hand(pair.x):
        return False
    return not (_is_placed_at_centre(pair) or len(_sample(pair, pair.x.dims)[0]))


def _is_placed_at_centre(pair: PositionPair) -> bool:
    """Whether the central nodes all have positions of their own, which is quick to see."""
    centre = {dim: slice(size // 2, size // 2 + 2) for dim, size in pair.x.sizes.items()}
    x, y = (c.variable.isel(centre).transpose(*centre).values for c in (pair.x, pair.y))
    own = len(np.unique(x + 1j * y)) == 4
    return own and not impossible(x, y, pair.kind == "geographic").any()


def _is_at_hand(position: xr.DataArray) -> bool:
    """Whether it is in memory or in a file, and not the result of work that is yet to be done."""
    return position.chunks is None or "source" in position.encoding


def _sample(pair: PositionPair, dims: tuple) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
    """The rows, columns, x and y of some nodes that have a position of their own."""
    side = _SIDE if pair.x.chunks is None or pair.x.size <= _LARGEST_READ else 5
    side *= _is_at_hand(pair.x)
    picks = {d: np.unique(np.linspace(0, pair.x.sizes[d] - 1, side).astype(int)) for d in dims}
    x, y = (np.asarray(c.isel(picks).transpose(*dims), float).ravel() for c in (pair.x, pair.y))
    _, group, counts = np.unique(x + 1j * y, return_inverse=True, return_counts=True)
    kept = ~impossible(x, y, pair.kind == "geographic") & (counts[group] <= 2)
    rows, columns = (index.ravel()[kept] for index in np.meshgrid(*picks.values(), indexing="ij"))
    return rows, columns, x[kept], y[kept]
