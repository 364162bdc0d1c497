"""The part of the plane that a map shows, in pixels."""

import math
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats

Bounds = tuple[float, float, float, float]

_MOST_PIXELS = 1200


@dataclass(frozen=True)
class Viewport:
    """`width` by `height` pixels that cover `bounds`."""

    bounds: Bounds
    width: int
    height: int

    @property
    def x(self) -> Floats:
        """The pixels' centres."""
        return np.linspace(*self._centres(0))

    @property
    def y(self) -> Floats:
        """The pixels' centres."""
        return np.linspace(*self._centres(1))

    @property
    def calls(self) -> tuple[str, str]:
        """Python for `x` and `y`."""
        return f"np.linspace{self._centres(0)}", f"np.linspace{self._centres(1)}"

    def within(self, extent: Bounds) -> "Viewport | None":
        """The pixels that lie on `extent`, or None if there are too few to draw."""
        low = np.maximum(self.bounds[:2], extent[:2])
        high = np.minimum(self.bounds[2:], extent[2:])
        share = (high - low) / np.subtract(self.bounds[2:], self.bounds[:2])
        pixels = np.minimum(np.rint(share * (self.width, self.height)), _MOST_PIXELS)
        resolved = high - low > 1e-9 * np.maximum(abs(low), abs(high))
        if not ((pixels >= 2) & resolved).all():
            return None
        xmin, ymin, xmax, ymax = map(float, (*low, *high))
        return Viewport((xmin, ymin, xmax, ymax), int(pixels[0]), int(pixels[1]))

    def _centres(self, axis: int) -> tuple[float, float, int]:
        low, high = self.bounds[axis::2]
        count = (self.width, self.height)[axis]
        step = (high - low) / count
        # Rounded to a hundredth of a pixel, so that the Python shown is both short and exact.
        digits = 2 - math.floor(math.log10(step))
        return round(low + step / 2, digits), round(high - step / 2, digits), count


def framed(extent: Bounds, aspect: float) -> Bounds:
    """`extent`, widened about its centre until its width is `aspect` times its height."""
    xmin, ymin, xmax, ymax = map(float, extent)
    half = max(xmax - xmin, (ymax - ymin) * aspect) / 2
    x, y = (xmin + xmax) / 2, (ymin + ymax) / 2
    return x - half, y - half / aspect, x + half, y + half / aspect


def overlap(one: Bounds, other: Bounds) -> float:
    """The area that two boxes share, over that of the larger."""
    shared = np.minimum(one[2:], other[2:]) - np.maximum(one[:2], other[:2])
    larger = max(np.prod(np.subtract(box[2:], box[:2])) for box in (one, other))
    return float(shared.clip(min=0).prod() / larger)


def inside(box: Bounds, x: Floats, y: Floats) -> Bools:
    return (x >= box[0]) & (y >= box[1]) & (x <= box[2]) & (y <= box[3])
