"""How the nodes of an axis are spaced, judged within the rounding of their coordinates."""

from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Floats

_EXACT = 1e-10  # in steps: what float64 arithmetic leaves behind


def rounding_of(values: NDArray[Any], step: float, scale: float = 0.0) -> float:
    """How far storage may have moved coordinates that were computed from numbers up to `scale`."""
    exact = values.astype(float)
    largest = max(float(np.abs(exact).max()), scale)
    single = 4 * float(np.spacing(np.float32(min(largest, 1e38))))
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:
        return min(single, 0.25 * step)
    bound = max(8 * float(np.spacing(largest)), _EXACT * step)
    if np.array_equal(exact, np.round(exact, 2)):
        return bound
    with np.errstate(over="ignore"):
        if np.array_equal(exact, exact.astype(np.float32)):  # float32 once, since widened
            bound = max(bound, min(single, 0.01 * step))
    for digits in range(3, 10):  # printed with few decimals, as 1/12° often is
        if np.array_equal(exact, np.round(exact, digits)):
            return max(bound, min(1.01 * 10.0**-digits, 0.01 * step))
    return bound


def evened(nodes: Floats, rounding: float, step: float | None = None) -> Floats | None:
    """The evenly spaced nodes that were rounded to these ascending ones, if there are any."""
    count = np.arange(len(nodes))

    def between(first: float, last: float) -> Floats:
        return first + count * (step or (last - first) / count[-1])

    plain = between(nodes[0], nodes[-1])
    error = np.abs(plain - nodes).max()
    if error <= max(_EXACT * (plain[1] - plain[0]), 8 * np.spacing(np.abs(nodes).max())):
        return nodes
    # The ends are rounded too. Most often they were short decimals.
    tidy = between(_shortest(nodes[0], rounding / 4), _shortest(nodes[-1], rounding / 4))
    if np.abs(tidy - nodes).max() <= min(rounding, 2 * error):
        return tidy
    return plain if error <= rounding else None


def snapped(t: Floats, tolerance: Floats | float) -> Floats:
    """Move indices onto a node, or a tie between two, that they miss only by rounding."""
    if np.max(tolerance, initial=0.0) < 1e-9:
        return t
    exact = np.round(2 * t) / 2
    return np.where(np.abs(t - exact) <= np.minimum(tolerance, 0.05), exact, t)


def _shortest(value: float, within: float) -> float:
    for digits in range(12):
        short = float(round(Decimal(value), digits)) if abs(value) < 1e15 else value
        if abs(short - value) <= within:
            return short
    return value
