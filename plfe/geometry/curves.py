"""Parametric curves, resolved to rounding as piecewise Chebyshev series.

The series stand in for the caller's function, so a curved domain can be sent to workers, hashed
and stored like any other array.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError
from plfe.geometry.boundary import ROUNDING, SERIES_TERMS, Boundary
from plfe.geometry.ragged import offsets, runs
from plfe.reference.chebyshev_series import chebyshev_fit, chebyshev_points

Curve = Callable[[Floats], Any]

MOST_PANELS = 200_000
_FIRST_PANELS = 64
_HALVINGS = 44  # By then a panel spans only a few floating-point values of t.
_SAG = 2e-6  # of the curve's size: how closely the outline follows it
_JUMP = 1e-3  # of the curve's size
_NODES = chebyshev_points(SERIES_TERMS)


class Ring(NamedTuple):
    """One closed ring of a Boundary, before its direction is settled."""

    vertices: Floats
    panel: Ints
    span: Floats
    series: Floats
    tolerance: float
    sag: float


def curve_ring(curve: Curve, name: str) -> Ring:
    series, tolerance = _resolve(curve, name)
    size = float(np.ptp(series[:, :, 0], axis=0).max())
    if size <= 1e3 * tolerance:
        raise InputError(f"The domain is empty: {name} stays at one point. Check its radius.")
    panel, span = _monotone_arcs(series, _SAG * size)
    ends = _evaluate(series[panel], span[:, 1])
    # Arcs at the level of rounding have no direction, and would make the outline cross itself.
    travelled = np.cumsum(np.abs(ends - np.roll(ends, 1, axis=0)).max(axis=1))
    moves = np.diff(travelled // (tolerance / 8), prepend=0) > 0
    moves &= np.abs(ends - np.roll(ends, 1, axis=0)).max(axis=1) > tolerance / 32
    ends, panel, span = ends[moves], panel[moves], span[moves]
    vertices = np.concatenate([ends[-1:], ends])
    return Ring(vertices, np.append(panel, -1), np.vstack([span, [0, 0]]), series, tolerance,
                _SAG * size)  # fmt: skip


def straight_ring(vertices: Floats) -> Ring:
    count, series = len(vertices), np.zeros((0, 2, SERIES_TERMS))
    return Ring(vertices, np.full(count, -1), np.zeros((count, 2)), series, 0.0, 0.0)


def boundary_of_rings(shell: Ring, holes: Sequence[Ring]) -> Boundary:
    rings = [_directed(shell, anticlockwise=True), *(_directed(hole, False) for hole in holes)]
    first_panel = offsets(np.array([len(ring.series) for ring in rings]))[:-1]
    panels = [
        np.where(ring.panel < 0, -1, ring.panel + first)
        for ring, first in zip(rings, first_panel, strict=True)
    ]
    return Boundary(
        vertices=np.concatenate([ring.vertices for ring in rings]),
        rings=offsets(np.array([len(ring.vertices) for ring in rings])),
        parts=np.array([0, len(rings)]),
        panel=np.concatenate(panels),
        span=np.concatenate([ring.span for ring in rings]),
        series=np.concatenate([ring.series for ring in rings]),
        tolerance=max(ring.tolerance for ring in rings),
        sag=max(ring.sag for ring in rings),
    )


def _directed(ring: Ring, anticlockwise: bool) -> Ring:
    x, y = (ring.vertices - ring.vertices[0]).T
    if (x[:-1] @ y[1:] > x[1:] @ y[:-1]) == anticlockwise:
        return ring
    return ring._replace(
        vertices=ring.vertices[::-1],
        panel=np.roll(ring.panel[::-1], -1),
        span=np.roll(ring.span[::-1, ::-1], -1, axis=0),
    )


def _sample(curve: Curve, t: Floats, name: str) -> tuple[Floats, float]:
    """The points (panels, 2, nodes) at `t`, and the precision in which the curve gave them."""
    flat = np.minimum(t, np.nextafter(2 * np.pi, 0)).ravel()
    try:
        x, y = (np.asarray(values) for values in curve(flat.copy()))
        if x.dtype.kind not in "fiu" or x.shape != flat.shape or y.shape != flat.shape:
            raise ValueError(f"it gave {x.dtype} {x.shape} and {y.shape} for {flat.shape}")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name.capitalize()} must take an array t and return two real arrays (x, y) of the "
            f"same shape; build it from NumPy's functions. ({error})"
        ) from error
    broken = ~(np.isfinite(x) & np.isfinite(y))
    if broken.any():
        raise InputError(
            f"{name.capitalize()} is not finite at t = {flat[broken][0]:.6g}. "
            "It must be defined on all of [0, 2π)."
        )
    precision = float(np.finfo(np.float32 if x.dtype == np.float32 else np.float64).eps)
    return np.stack([x.reshape(t.shape), y.reshape(t.shape)], axis=1).astype(float), precision


def _resolve(curve: Curve, name: str) -> tuple[Floats, float]:
    """Halve panels until each one's series ends in rounding. Gives them in order of t."""
    width = 2 * np.pi / _FIRST_PANELS
    index: Ints = np.arange(_FIRST_PANELS)
    inherited: Floats = np.full(_FIRST_PANELS, np.inf)
    starts, kept, noise = [], [], 0.0
    for halving in range(_HALVINGS + 1):
        points, precision = _sample(curve, width * (index[:, None] + (_NODES + 1) / 2), name)
        if halving == 0:
            scale, size = np.abs(points).max(), np.ptp(points, axis=(0, 2)).max()
            closing = np.column_stack([points[-1, :, -1], points[0, :, 0]])[None]
            _refuse_jumps(closing, np.array([2 * np.pi]), size, name)
        series = (points - points[:, :, :1]) @ chebyshev_fit(SERIES_TERMS).T
        tail = np.abs(series[:, :, -3:]).max(axis=(1, 2))
        series[:, :, 0] += points[:, :, 0]
        speed = np.ptp(points, axis=2).max(axis=1) / width
        # Rounding in t moves a point by its speed; but a jump must not pass for a high speed.
        done = tail <= precision * (1.5 * scale + 2 * np.minimum(speed, 1e4 * size))
        # Where the speed is unbounded, rounding in t would make a series run back and forth.
        straight = _is_straight(points, precision * scale)
        series[straight], done = _chords(points[straight]), done | straight
        # Noise shows in both halves of a panel, but a corner in only one.
        noisy = np.repeat((tail > inherited / 4).reshape(-1, 2).all(axis=1), 2) & ~done
        noisy &= tail < 1e-12 * scale
        noise = max(noise, tail[noisy].max(initial=0))
        done |= noisy
        if halving == _HALVINGS:
            _refuse_jumps(points[~done], width * index[~done], size, name)
            series[~done], done = _chords(points[~done]), np.ones_like(done)
        starts.append(width * index[done])
        kept.append(series[done])
        index = np.add.outer(2 * index[~done], np.arange(2)).ravel()
        inherited, width = np.repeat(tail[~done], 2), width / 2
        if not len(index):
            break
        if len(index) + sum(map(len, kept)) > MOST_PANELS:
            raise InputError(
                f"{name.capitalize()} is too rough or noisy to resolve in {MOST_PANELS:,} panels. "
                "Give its points to Domain.from_polygon instead."
            )
    ordered = np.concatenate(kept)[np.argsort(np.concatenate(starts))]
    tolerance = max(ROUNDING * scale, 8 * precision * scale, 16 * noise)
    return np.concatenate([ordered, _chords(closing)]), float(tolerance)


def _is_straight(points: Floats, within: float) -> Bools:
    dx, dy = (points - points[:, :, :1]).transpose(1, 0, 2)
    chord = np.hypot(dx[:, -1:], dy[:, -1:])
    beside = np.abs(dx * dy[:, -1:] - dy * dx[:, -1:]) <= within * chord
    between = np.hypot(dx, dy) <= chord + within
    no_jump = np.hypot(np.diff(dx), np.diff(dy)) <= chord / 2 + within
    return (beside & between).all(axis=1) & no_jump.all(axis=1)


def _chords(points: Floats) -> Floats:
    series = np.zeros((len(points), 2, SERIES_TERMS))
    series[:, :, 0] = (points[:, :, -1] + points[:, :, 0]) / 2
    series[:, :, 1] = (points[:, :, -1] - points[:, :, 0]) / 2
    return series


def _refuse_jumps(points: Floats, t: Floats, size: float, name: str) -> None:
    for jump in np.flatnonzero(np.ptp(points, axis=2).max(axis=1, initial=0) > _JUMP * size)[:1]:
        (x0, x1), (y0, y1) = points[jump][:, [0, -1]]
        raise InputError(
            f"{name.capitalize()} is not closed: at t = {t[jump]:.6g} it jumps from "
            f"({x0:.6g}, {y0:.6g}) to ({x1:.6g}, {y1:.6g}). It must make one loop over [0, 2π)."
        )


def _evaluate(series: Floats, t: Floats) -> Floats:
    """Each of the series (n, ..., terms) at its own parameter."""
    return chebyshev.chebval(t, series.T, tensor=False).T


def _monotone_arcs(series: Floats, sag: float) -> tuple[Ints, Floats]:
    """Cut the panels into arcs within `sag` of their chords, and again where x or y turns."""
    bend = np.hypot(*np.abs(chebyshev.chebder(series, 2, axis=2)).sum(axis=2).T)
    counts = 1 + np.sqrt(bend / (2 * sag)).astype(np.int64)
    panel, rank = runs(counts)
    low, high = (2 * (rank + k) / counts[panel] - 1 for k in (0, 1))
    velocity = chebyshev.chebder(series, axis=2)[panel]
    leaving = _evaluate(velocity, low)
    arc, axis = np.nonzero(leaving * _evaluate(velocity, high) < 0)
    before, after, turning = low[arc], high[arc], velocity[arc, axis]
    for _ in range(32):  # The coordinate is stationary, so half the digits of t give all of its.
        middle = (before + after) / 2
        early = _evaluate(turning, middle) * leaving[arc, axis] > 0
        before, after = np.where(early, middle, before), np.where(early, after, middle)
    panel, low = np.append(panel, panel[arc]), np.append(low, before)
    order = np.lexsort((low, panel))
    panel, low = panel[order], low[order]
    high = np.where(np.diff(panel, append=-1) == 0, np.roll(low, -1), 1.0)
    return panel, np.column_stack([low, high])
