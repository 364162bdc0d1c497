"""Where a grid's nodes are, and which of its edges meet."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.surfaces import Surface, length

_SAMPLES = 9


@dataclass(frozen=True, eq=False)
class GridGeometry:
    """The nodes of a grid, or of a part of it. Indices always count from the whole grid's corner.

    Column numbers of a periodic grid may run past either end.
    """

    surface: Surface
    x: Floats  # (1, columns) on a rectilinear grid, else (rows, columns)
    y: Floats  # (rows, 1) on a rectilinear grid, else (rows, columns)
    shape: tuple[int, int]  # of the whole grid
    periodic: bool = False
    # (row, column, row, column) of the nodes that touch across a pole or a fold.
    seams: Ints = field(default_factory=lambda: np.empty((0, 4), dtype=np.int64))
    origin: tuple[int, int] = (0, 0)

    @property
    def rectilinear(self) -> bool:
        return self.x.shape[0] == 1 and self.y.shape[1] == 1

    def held(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """The index of these rows and columns in an array that covers this part of the grid."""
        return np.ix_(rows - self.origin[0], (columns - self.origin[1]) % self.shape[1])  # type: ignore[return-value]

    def points(self, rows: Ints, columns: Ints) -> Floats:
        return self.surface.embed(*self._coordinates(rows, columns))

    def crop(self, rows: range, columns: range) -> "GridGeometry":
        x, y = self._coordinates(np.array(rows), np.array(columns))
        seams = self.seams[(self.seams[:, 0] >= rows.start) & (self.seams[:, 0] < rows.stop)]
        return replace(self, x=x, y=y, seams=seams, origin=(rows.start, columns.start))

    def ball(self, rows: range, columns: range) -> tuple[Floats, float]:
        """The centre and radius of a ball that holds these nodes."""
        pick = _spread if self.rectilinear else np.array
        points = self.points(pick(rows), pick(columns))
        points = points.reshape(-1, points.shape[-1])
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        # A node between the samples can lie a little further out, on a sphere.
        return centre, 1.1 * float(length(points - centre).max())

    def spacings(self, rows: range, columns: range) -> tuple[Floats, Floats]:
        """The typical step between rows, and between columns, at a few places in a box."""
        low_rows, low_columns = _spread(rows[:-1] or rows), _spread(columns[:-1] or columns)
        high_rows = np.minimum(low_rows + 1, rows[-1])
        high_columns = np.minimum(low_columns + 1, columns[-1])
        down = self.points(high_rows, low_columns) - self.points(low_rows, low_columns)
        across = self.points(_spread(rows), high_columns) - self.points(_spread(rows), low_columns)
        return np.median(length(down), axis=1), np.median(length(across), axis=1)

    def typical_steps(self) -> list[float]:
        """The usual step between rows, and between columns."""
        return [float(np.median(s)) for s in self.spacings(*map(range, self.shape))]

    def is_pole(self, row: int, columns: range) -> bool:
        """Whether these nodes of a row are all one place."""
        points = self.points(np.array([row]), _spread(columns))[0]
        spread = length(points - points[0]).max()
        return len(columns) > 1 and bool(spread < 1e-9 * length(points[0]))

    def surroundings(self, rows: range, columns: range, distance: float) -> tuple[range, range]:
        """A box of nodes that reaches `distance` past the given one."""
        wide_rows, wide_columns = rows, columns
        finest = np.full(2, np.inf)
        for _ in range(3):  # The grid may get finer further out.
            finest = np.minimum(finest, [s.min() for s in self.spacings(wide_rows, wide_columns)])
            down, across = (
                size if step * size <= distance else math.ceil(distance / step) + 1
                for step, size in zip(finest, self.shape, strict=True)
            )
            wide_rows, wide_columns = self.clip(
                range(rows.start - down, rows.stop + down),
                range(columns.start - across, columns.stop + across),
            )
        if wide_rows[0] in self.seams[:, 0] or wide_rows[-1] in self.seams[:, 0]:
            wide_columns = range(self.shape[1])
        return wide_rows, wide_columns

    def clip(self, rows: range, columns: range) -> tuple[range, range]:
        """The part of a box that is on the grid, with no column twice."""
        height, width = self.shape
        if not self.periodic:
            columns = range(max(columns.start, 0), min(columns.stop, width))
        elif len(columns) >= width:
            columns = range(width)
        return range(max(rows.start, 0), min(rows.stop, height)), columns

    def _coordinates(self, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        down, across = self.held(rows, columns)
        if self.rectilinear:
            return self.x[0, across], self.y[down, 0]
        return self.x[down, across], self.y[down, across]


def _spread(nodes: range) -> Ints:
    count = min(len(nodes), _SAMPLES)
    return nodes.start + np.arange(count) * (len(nodes) - 1) // max(count - 1, 1)
