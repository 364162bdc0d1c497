"""Depth from the pressure that a profiler measures."""

from typing import Any

import numpy as np


def depth_from_pressure(decibars: Any, latitude: Any) -> Any:
    """Metres in a standard ocean, by Fofonoff and Millard's formula (UNESCO, 1983)."""
    p, x = decibars, np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * p
    return (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity
