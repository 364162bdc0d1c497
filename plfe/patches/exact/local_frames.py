"""The kinds of patch on an exact domain, and the local coordinates that all of them share.

A patch is a bundle of parallel lines that rise from a straight base. `along` runs across the
bundle, from -1 to 1, and `height` is the distance from the base. Rectangles and cut patches stand
on their lower side, as a top patch does.
"""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.boundary import Boundary
from plfe.patches.exact.background_grid import grown

KINDS = ("rect", "left", "right", "top", "bottom", "cut")
RECT, LEFT, RIGHT, TOP, BOTTOM, CUT = range(len(KINDS))
CURVED = (LEFT, RIGHT, TOP, BOTTOM)
ALONG_AXIS = np.array([0, 1, 1, 0, 0, 0])
RISE = np.array([1.0, -1.0, 1.0, 1.0, -1.0, 1.0])

#: The part of an overlapping window that gives output: three of 24 spacings go at each end.
INNER = 0.75
#: A curved side is known by its heights at this many Chebyshev points, and its cover is a cubic.
SIDE_TERMS, COVER_TERMS = 33, 4
#: Samples keep this many tolerances clear of a window's sides, and of its curved side, so that
#: rounding never takes one out of the domain.
INSET, CURVED_INSET = 4, 16


@dataclass(frozen=True)
class LocalFrames:
    """The local coordinates of some patches. Each field is a column, to broadcast over lines."""

    axis: Ints  # the coordinate that `along` follows
    rise: Floats  # the sign of the other coordinate's change with height
    middle: Floats
    half_width: Floats
    base: Floats
    depth: Floats  # of the window

    @classmethod
    def of(cls, kind: Ints, window: Floats, tolerance: float) -> "LocalFrames":
        axis, rise = ALONG_AXIS[kind], RISE[kind]
        sides = grown(window, -INSET * tolerance)
        start, low, stop, high = np.where(axis[:, None] == 0, sides, sides[:, [1, 0, 3, 2]]).T
        base = np.where(rise > 0, low, high)
        columns = axis, rise, (start + stop) / 2, (stop - start) / 2, base, high - low
        return cls(*(column[:, None] for column in columns))

    def __getitem__(self, rows: Ints | Bools) -> "LocalFrames":
        return LocalFrames(*(column[rows] for column in vars(self).values()))

    def to_plane(self, along: Floats, height: Floats) -> tuple[Floats, Floats]:
        """x and y (patches, lines, nodes), for `along` (patches or 1, lines)."""
        first = (self.middle + self.half_width * along)[:, :, None]
        second = self.base[:, None] + self.rise[:, None] * height
        swapped = self.axis[:, None] == 1
        return np.where(swapped, second, first), np.where(swapped, first, second)

    def to_local(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """`along` and `height` of points (patches, n)."""
        first, second = np.where(self.axis == 1, y, x), np.where(self.axis == 1, x, y)
        return (first - self.middle) / self.half_width, self.rise * (second - self.base)

    def line_lengths(self, boundary: Boundary, along: Floats) -> Floats:
        """How far each line rises before it meets the boundary; NaN if it starts outside."""
        at = self.middle + self.half_width * along
        lengths = np.empty_like(at)
        for axis in (0, 1):
            rows = self.axis[:, 0] == axis
            base, rise = self.base[rows], self.rise[rows]
            found = boundary.cast(axis, at[rows], base)
            reach = np.where(rise > 0, found.above - base, base - found.below)
            lengths[rows] = np.where(found.inside, reach, np.nan)
        return lengths - CURVED_INSET * boundary.tolerance
