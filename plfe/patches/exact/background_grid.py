"""The background grid over a domain. Each level of refinement halves its cells."""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints

#: Cells are numbered with 31 bits along each axis.
MOST_CELLS_A_SIDE = 2**31


@dataclass(frozen=True)
class BackgroundGrid:
    """`counts` = (Kx, Ky) equal cells within `bounds`. A cell is a row (level, column, row)."""

    bounds: tuple[float, float, float, float]
    counts: tuple[int, int]

    @property
    def origin(self) -> Floats:
        return np.array(self.bounds[:2])

    @property
    def extent(self) -> Floats:
        return np.array(self.bounds[2:]) - self.origin

    def divisions(self, level: Ints | int) -> Ints:
        return np.array(self.counts) << np.asarray(level)[..., None]

    def sizes(self, level: Ints | int) -> Floats:
        """The width and height of a cell at each level."""
        return self.extent / self.divisions(level)

    def boxes(self, cells: Ints) -> Floats:
        """The bounds of cells. A shared side has the same value at every level."""
        shares = [(cells[:, 1:] + k) / self.divisions(cells[:, 0]) for k in (0, 1)]
        return np.hstack(
            [np.where(s == 1, self.bounds[2:], self.origin + self.extent * s) for s in shares]
        )

    def cells_over(self, box: Floats, margin: int = 0) -> Ints:
        """The level-0 cells that meet `box`, with `margin` more on every side."""
        corners = np.floor((np.reshape(box, (2, 2)) - self.origin) / self.sizes(0))
        corners += np.array([[-margin], [margin]])
        low, high = np.clip(corners, 0, self.divisions(0) - 1).astype(int)
        row, column = np.mgrid[low[1] : high[1] + 1, low[0] : high[0] + 1].reshape(2, -1)
        return np.column_stack([np.zeros_like(row), column, row])


def children(cells: Ints) -> Ints:
    """The four quarters of each cell, in turn."""
    quarters = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
    return (cells[:, None] * [1, 2, 2] + quarters).reshape(-1, 3)


def cell_keys(column: Ints, row: Ints) -> Ints:
    """One sortable number for each cell of a level."""
    return row.astype(np.int64) * MOST_CELLS_A_SIDE + column


def among(cells: Ints, others: Ints) -> Bools:
    """Whether each cell is one of `others`."""
    found = np.zeros(len(cells), dtype=bool)
    for level in np.unique(others[:, 0]):
        keys = cell_keys(*others[others[:, 0] == level, 1:].T)
        found |= (cells[:, 0] == level) & np.isin(cell_keys(*cells[:, 1:].T), keys)
    return found


def grown(boxes: Floats, margin: Floats | float) -> Floats:
    """Boxes moved outwards by `margin`: one number, or a pair (x, y) for each."""
    return np.hstack([boxes[:, :2] - margin, boxes[:, 2:] + margin])
