"""Checking stored coordinates, and putting an axis into canonical order."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.names import units_of
from plfe_pipeline.sources.grids.coordinate_axis import CoordinateAxis
from plfe_pipeline.sources.grids.gaps import spread_axis
from plfe_pipeline.sources.grids.spacing import evened, rounding_of

Angle = Literal["longitude", "latitude"] | None
# A closed longitude starts at its first node east of this. No ordinary grid has a node near it.
SEAM = -0.00137


def angles_of(frame: Frame) -> tuple[Angle, Angle]:
    """What kind of angle a frame's x and y are, if any."""
    return ("longitude", "latitude") if frame.spherical else (None, None)


def checked_values(coordinate: xr.DataArray, angle: Angle) -> NDArray[Any]:
    """The coordinate's values, which are numbers that are possible for their kind."""
    name, values = coordinate.name, np.asarray(coordinate.values)
    if values.dtype.kind not in "fiu" or values.size == 0:
        raise InputError(f"The axis {name!r} must hold numbers, not {values.size} {values.dtype}.")
    if values.ndim == 1 and not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(
            f"The axis {name!r} is NaN or infinite at index {where}. Every row and column needs "
            "a position: fill or drop those that have none."
        )
    if angle and units_of(coordinate.attrs).startswith("rad"):
        raise InputError(f"The axis {name!r} is in radians. Convert it to degrees.")
    largest = float(np.nanmax(np.abs(values.astype(float))))
    if angle and largest > (90 + 1e-4 if angle == "latitude" else 1080):
        raise InputError(
            f"The axis {name!r} reaches {largest:g}, which is no {angle}. If it is not in degrees, "
            "rename it or give it its units."
        )
    return values


def unwrapped(coordinate: xr.DataArray, values: NDArray[Any], angle: Angle) -> Floats:
    """The values without the jump at which longitudes start again. They must run one way."""
    exact = values.astype(float)
    steps = np.diff(exact)
    if (steps > 0).all() or (steps < 0).all():
        return exact
    for direction in (1, -1) if angle == "longitude" else ():
        if _starts_again(direction * steps):
            return exact + 360 * direction * np.r_[0, np.cumsum(direction * steps < 0)]
    at = int(np.flatnonzero(steps * (np.median(np.sign(steps)) or 1) <= 0)[0])
    fault = "repeats a value" if steps[at] == 0 else "is out of order"
    raise InputError(
        f"The axis {coordinate.name!r} {fault} at index {at + 1} ({exact[at]:g}, then "
        f"{exact[at + 1]:g}). Use sortby and drop_duplicates to make it run one way."
    )


def coordinate_axis(coordinate: xr.DataArray, angle: Angle = None) -> CoordinateAxis:
    """The canonical form of a 1-D coordinate."""
    values = checked_values(coordinate, angle)
    if len(values) < 2:
        raise InputError(f"The axis {coordinate.name!r} has one node, and a grid needs two.")
    nodes = unwrapped(coordinate, values, angle)
    descending = bool(nodes[1] < nodes[0])
    stored: Ints = np.arange(len(nodes))[:: -1 if descending else 1]
    nodes = nodes[stored]
    scale = {"longitude": 360.0, "latitude": 90.0, None: 0.0}[angle]
    rounding = rounding_of(values, float(np.diff(nodes).min()), scale)
    periodic = False
    if angle == "longitude":
        nodes, stored, periodic = _around_the_globe(nodes, stored, rounding)
    labels = values[stored].astype(float)
    opened, gaps = spread_axis(nodes)
    if gaps.empty.any():
        labels = labels[gaps.stored] + (opened - nodes[gaps.stored])
        return CoordinateAxis(
            opened,
            stored[gaps.stored],
            labels,
            descending,
            False,
            angle,
            0.0,
            periodic,
            empty=gaps.empty,
        )
    even = evened(nodes, rounding, 360 / len(nodes) if periodic else None)
    if even is None:
        return CoordinateAxis(nodes, stored, labels, descending, False, angle, 0.0, periodic)
    noise = float(np.abs(even - nodes).max())
    if noise:
        labels = even + 360 * np.round((labels - even) / 360)
        even, labels = (np.clip(v, -90, 90) if angle == "latitude" else v for v in (even, labels))
    return CoordinateAxis(even, stored, labels, descending, True, angle, 1.5 * noise, periodic)


def closed_at_poles(line: CoordinateAxis) -> CoordinateAxis:
    """Continue a latitude across each pole that its last row is within one step of."""
    nodes, last = line.nodes, len(line) - 1
    gaps, steps = (nodes[0] + 90, 90 - nodes[-1]), (nodes[1] - nodes[0], nodes[-1] - nodes[-2])
    mirrors: list[int | None] = []
    even = line.even
    for gap, step, end, outward in zip(gaps, steps, (0, last), (-1, 1), strict=True):
        slack = line.noise + 1e-9 * step
        if gap > step + slack + 1e-5:
            mirrors.append(None)
            continue
        on_pole = gap <= slack + 1e-5
        mirrors.append(2 * end if on_pole else 2 * end + outward)
        even = even and min(gap, abs(gap - step / 2)) <= slack
    return replace(line, mirrors=(mirrors[0], mirrors[1]), even=bool(even))


def _starts_again(steps: Floats) -> bool:
    """Whether the backward steps of some longitudes are only their convention's seam."""
    back = steps < 0
    onward = steps + 360 * back
    if back.all() or onward.min() <= 0:
        return False
    if np.ptp(onward) < 0.5 * onward.min() and onward.max() < 90:  # Even, perhaps with repeats.
        return True
    ordinary = onward[back].max() <= 3 * onward[~back].max()
    return bool(back.sum() == 1 and ordinary and onward.sum() < 360 + 1e-3)


def _around_the_globe(nodes: Floats, stored: Ints, rounding: float) -> tuple[Floats, Ints, bool]:
    """Drop repeated columns, and start a circle at the seam or a region at its western edge."""
    slack = 2 * rounding + 1e-9
    repeats = int((nodes >= nodes[0] + 360 - slack).sum())
    if repeats:
        if len(nodes) - repeats < 2 or abs(nodes[-repeats] - nodes[0] - 360) > slack:
            return nodes, stored, False
        kept = (stored >= repeats // 2) & (stored < len(nodes) - (repeats + 1) // 2)
        nodes, stored = nodes[kept], stored[kept]
    gaps = np.diff(nodes, append=nodes[0] + 360)
    excess = gaps / np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    widest = int(excess.argmax())
    # Even nodes close only with one more step. Uneven ones have no step to hold them to.
    drift = max(2 * slack, min(len(nodes) * rounding / 8, gaps[0] / 2))  # A rounded step adds up.
    misfit = np.ptp(gaps[:-1]) <= slack and abs(gaps[-1] - gaps[0]) > drift
    periodic = bool(repeats or (excess[widest] < 1.5 and gaps.max() <= 180 and not misfit))
    if periodic:
        start = int(((nodes - SEAM) % 360).argmin())
    else:
        start = widest + 1 if gaps[widest] > 1.5 * gaps[-1] and excess[widest] >= 1.5 else 0
    nodes = np.r_[nodes[start:], nodes[:start] + 360]
    if periodic:
        nodes = nodes - 360 * np.floor((nodes[0] - SEAM) / 360)
    return nodes, np.roll(stored, -start), periodic
