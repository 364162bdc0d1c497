"""The box that a source covers, in the coordinates of another CRS."""

import warnings
from collections.abc import Callable

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import (
    GEOGRAPHIC,
    Frame,
    crs_of,
    metres_per_unit,
    same_frame,
    short_way,
    transform,
    unit_vectors,
)
from plfe_pipeline.sources.source import Box, Source

_SIDE = 400  # rows and columns that are looked at first
# No map of the whole Earth is wider, so a projection has diverged where it reaches further.
_WIDEST_MAP = 42e6


def covered_box(grid: Source, frame: Frame, *, cells: bool = False) -> Box:
    """The box of the source's nodes, or of its whole `cells`."""
    if frame.spherical and same_frame(grid.frame, frame) and not (grid.along_frame or cells):
        west, south, east, north = grid.bounds()
        # An orbit leaves a sliver of longitude unseen, which is no place for a map to start.
        return (-180, south, 180, north) if 355 < east - west < 360 else (west, south, east, north)
    x, y = _outline(grid, frame, cells)
    if frame.spherical or same_frame(grid.frame, frame):
        x, y = transform(x, y, grid.frame, frame)
    else:
        x, y = _where_usable(grid, frame, x, y)
    shown = np.isfinite(x + y)
    if not shown.any():
        raise InputError("No part of the source can be shown in that CRS. Check crs.")
    x, y = x[shown], y[shown]
    return _box_on_sphere(grid, frame, x, y) if frame.spherical else _box(x, y)


def _box(x: Floats, y: Floats) -> Box:
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _outline(grid: Source, frame: Frame, cells: bool) -> tuple[Floats, Floats]:
    """Points of the source, in its own frame, among which are its furthest each way in `frame`."""
    x, y = grid.outer_coordinates()
    if x.ndim == 1:  # A list cannot be thinned and still keep its ends.
        return x, y
    strides = [-(-size // _SIDE) for size in x.shape]
    rows, columns = (np.r_[0:n:k, n - 1] for n, k in zip(x.shape, strides, strict=True))
    parts = [np.ix_(rows, columns)]
    east, north = transform(x[parts[0]], y[parts[0]], grid.frame, frame)
    if max(strides) > 1 and np.isfinite(east + north).any():
        if frame.spherical:
            east = short_way(east - np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(east))))))
        for key in (east, -east, north, -north):
            j, i = np.unravel_index(np.nanargmax(key), key.shape)
            near = (
                np.unique(np.linspace(at - 8 * k, at + 8 * k, 257).round().clip(0, n - 1)).astype(
                    int
                )
                for at, k, n in zip((rows[j], columns[i]), strides, x.shape, strict=True)
            )
            parts.append(np.ix_(*near))
    points = [(x[part], y[part]) for part in parts]
    if cells and grid.along_frame:
        ty, tx = (np.linspace(*ends, _SIDE) for ends in grid.extent)
        points.append(grid.position(ty[:, None], tx))
    elif cells:
        quads = grid.cells().quads
        points.append((quads.x, quads.y))
    flat = [[values.ravel() for values in np.broadcast_arrays(*pair)] for pair in points]
    x, y = np.concatenate(flat, axis=1)
    return x, np.clip(y, -90, 90) if grid.frame.spherical else y


def _box_on_sphere(grid: Source, frame: Frame, x: Floats, y: Floats) -> Box:
    """Longitudes run on past 180° in a region that crosses it, and close around a pole."""
    west, south, east, north = _box(x, y)
    poles = _covers(grid, frame)(np.zeros(2), np.array([-90.0, 90.0]))
    own = grid.along_frame and same_frame(grid.frame, frame)
    if grid.axes[1].periodic or (poles.any() and not own):
        west = 0 if west > -10 and east > 190 else -180
        return west, -90 if poles[0] else south, west + 360, 90 if poles[1] else north
    around = np.unique(x)
    gaps = np.diff(around, append=around[0] + 360)
    widest = int(gaps.argmax())
    middle, latitudes = around[widest] + gaps[widest] / 2, np.linspace(south, north, _SIDE)
    if not own and _covers(grid, frame)(np.full(_SIDE, middle), latitudes).any():
        return -180, south, 180, north
    if widest < len(around) - 1:
        west, east = around[widest + 1], around[widest] + 360
    return (west - 360, south, east - 360, north) if east > 360 else (west, south, east, north)


def _covers(grid: Source, frame: Frame) -> Callable[[Floats, Floats], Bools]:
    return lambda x, y: grid.covers(*grid.locate(*transform(x, y, frame, grid.frame)))


def _where_usable(grid: Source, frame: Frame, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The projected points; if the projection cannot show them all, those where it is meant for."""
    lon, lat = transform(x, y, grid.frame, GEOGRAPHIC)
    lon, lat = lon[np.isfinite(lon + lat)], lat[np.isfinite(lon + lat)]
    x, y = _projected(lon, lat, frame)
    widest = _WIDEST_MAP / metres_per_unit(frame)
    if not len(x) or np.ptp([x, y], axis=1).max() <= widest:  # NaN fails this too.
        return x, y
    if area := crs_of(frame).area_of_use:
        span = (area.east - area.west) % 360 or 360
        inside = ((lon - area.west) % 360 <= span) & (area.south <= lat) & (lat <= area.north)
        # A coarse source's own nodes may lie well inside the area's edge.
        more = np.meshgrid(
            area.west + np.linspace(0, span, 361), np.linspace(area.south, area.north, 181)
        )
        covered = _covers(grid, GEOGRAPHIC)(*more)
        lon, lat = np.r_[lon[inside], more[0][covered]], np.r_[lat[inside], more[1][covered]]
        x, y = _projected(lon, lat, frame)
    elif np.isfinite(x).any():
        far = np.maximum(*(abs(values - np.nanmedian(values)) for values in (x, y))) > widest / 2
        x = np.where(far, np.nan, x)
    if np.isfinite(x).any():
        part = "the area that the CRS is meant for" if area else "the part that it can"
        warnings.warn(
            f"The CRS cannot show the whole source, so the grid covers {part}. "
            "Choose another extent with bounds= (--bounds).",
            PlfeWarning,
            stacklevel=2,
        )
    return x, y


def _projected(lon: Floats, lat: Floats, frame: Frame) -> tuple[Floats, Floats]:
    """NaN where the way back leads elsewhere, as far from a transverse Mercator's meridian."""
    x, y = transform(lon, lat, GEOGRAPHIC, frame)
    back = transform(x, y, frame, GEOGRAPHIC)
    astray = np.linalg.norm(unit_vectors(*back) - unit_vectors(lon, lat), axis=-1) > 1e-3
    return np.where(astray, np.nan, x), np.where(astray, np.nan, y)
