"""Compiled intersections of axis-parallel lines with a boundary's monotone arcs."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, stage, step
from plfe.arrays import Floats, Ints


class Arcs(NamedTuple):
    """Stretches of boundary along which neither x nor y turns back. The domain is on their left."""

    start: Floats  # (arcs, 2)
    end: Floats  # (arcs, 2)
    panel: Ints  # into series; -1 for a straight arc
    span: Floats  # (arcs, 2) the panel's parameter at the start and at the end
    series: Floats  # (panels, 2, terms) Chebyshev coefficients of x and y


class Slabs(NamedTuple):
    """The arcs that reach into each of many equal strips of one axis."""

    origin: float
    density: float  # strips per unit
    offsets: Ints
    members: Ints


@step
def _value_and_slope(series: Floats, t: float) -> tuple[float, float]:
    value = before = slope = slope_before = 0.0
    for k in range(len(series) - 1, 0, -1):
        slope, slope_before = 2 * value + 2 * t * slope - slope_before, slope
        value, before = series[k] + 2 * t * value - before, value
    return series[0] + t * value - before, value + t * slope - slope_before


@stage
def _crossing(arcs: Arcs, arc: int, axis: int, at: float) -> float:
    """The other coordinate of the point of `arc` whose coordinate `axis` is `at`."""
    first, last = arcs.start[arc, axis], arcs.end[arc, axis]
    from_, to = arcs.start[arc, 1 - axis], arcs.end[arc, 1 - axis]
    share = (at - first) / (last - first)
    if arcs.panel[arc] < 0:
        return from_ + share * (to - from_)
    series = arcs.series[arcs.panel[arc]]
    low, high = arcs.span[arc, 0], arcs.span[arc, 1]
    t = low + share * (high - low)
    for _ in range(60):  # Newton, kept inside a shrinking bracket.
        value, slope = _value_and_slope(series[axis], t)
        if abs(value - at) <= 1.2e-16 * abs(at):
            break
        if (value < at) == (first < last):
            low = t
        else:
            high = t
        step = t - (value - at) / slope
        if abs(step - t) < 1e-9:  # The step leaves the square of this.
            t = step
            break
        t = step if (step - low) * (step - high) < 0 else (low + high) / 2
    other = _value_and_slope(series[1 - axis], t)[0]
    return min(max(other, min(from_, to)), max(from_, to))


@kernel
def crossings(arcs: Arcs, which: Ints, axis: int, at: Floats, out: Floats) -> None:
    for k in range(len(which)):
        out[k] = _crossing(arcs, which[k], axis, at[k])


@kernel
def cast(
    arcs: Arcs, slabs: Slabs, axis: int, at: Floats, level: Floats, slack: float, out: Floats
) -> None:
    """Follow the line on which coordinate `axis` is `at`, both ways from the point at `level`.

    The rows of `out` get the next crossing below, the next above, the distance to the nearest arc
    that comes within `slack` of the line, and 1 where the point is inside.
    """
    start, end, panel = arcs.start, arcs.end, arcs.panel
    offsets, members = slabs.offsets, slabs.members
    for k in range(len(at)):
        below, above, clearance, inside = -np.inf, np.inf, np.inf, False
        place = (at[k] - slabs.origin) * slabs.density
        if 0 <= place < len(offsets) - 1:
            for member in range(offsets[int(place)], offsets[int(place) + 1]):
                arc = members[member]
                first, last = start[arc, axis], end[arc, axis]
                low, high = min(first, last), max(first, last)
                if low == high or not low - slack <= at[k] <= high + slack:
                    continue
                share = min(max((at[k] - first) / (last - first), 0.0), 1.0)
                found = start[arc, 1 - axis] + share * (end[arc, 1 - axis] - start[arc, 1 - axis])
                if panel[arc] >= 0 and 0 < share < 1:
                    found = _crossing(arcs, arc, axis, at[k])
                clearance = min(clearance, abs(found - level[k]))
                if not low <= at[k] < high:  # Half open, so that a shared vertex counts once.
                    continue
                if found > level[k]:
                    above, inside = min(above, found), not inside
                else:
                    below = max(below, found)
        out[0, k], out[1, k], out[2, k], out[3, k] = below, above, clearance, inside
