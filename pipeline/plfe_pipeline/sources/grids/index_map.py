"""The smooth map from a curvilinear grid's indices to points in space, and its inverse.

`points` is (rows, columns, 3), with ghost nodes already around it. The map is Lagrange
interpolation on 6 × 6 nodes. It drops to 2 × 2 where the coordinates are not smooth, as beside
land on which a model has stored none.
"""

import numpy as np

from plfe._jit.decorators import kernel, stage, step
from plfe.arrays import Floats, Ints

WIDTH = 6
_MOST_STEPS = 150  # of at most a cell each
_SMOOTH = 0.02  # the most, in cells, by which the map may differ from that on 4 × 4 nodes


@step
def _weights(t: float, size: int, width: int, out: Floats) -> int:
    """Fill `out` with weights and their slopes, and return the first node. Linear past the ends."""
    inner = min(max(t, 0.0), size - 1.0)
    first = min(max(int(inner) - (width // 2 - 1), 0), size - width)
    for a in range(width):
        value, slope, scale = 1.0, 0.0, 1.0
        for b in range(width):
            if b != a:
                slope = slope * (inner - first - b) + value
                value *= inner - first - b
                scale *= a - b
        out[0, a] = (value + (t - inner) * slope) / scale
        out[1, a] = slope / scale
    return first


@stage
def _evaluate(points: Floats, ty: float, tx: float, width: int, work: Floats, out: Floats) -> None:
    """Fill the rows of `out` with the point, and its change per row and per column."""
    tall, wide = min(width, points.shape[0]), min(width, points.shape[1])
    row = _weights(ty, points.shape[0], tall, work[0])
    column = _weights(tx, points.shape[1], wide, work[1])
    for c in range(3):
        value, per_row, per_column = 0.0, 0.0, 0.0
        for j in range(tall):
            line, slope = 0.0, 0.0
            for i in range(wide):
                line += work[1, 0, i] * points[row + j, column + i, c]
                slope += work[1, 1, i] * points[row + j, column + i, c]
            value += work[0, 0, j] * line
            per_row += work[0, 1, j] * line
            per_column += work[0, 0, j] * slope
        out[0, c], out[1, c], out[2, c] = value, per_row, per_column


@step
def _step(at: Floats, goal: Floats, spherical: bool) -> tuple[float, float]:
    """Newton's step from the evaluated point `at` to `goal`; on a sphere, to its ray."""
    yy = yx = xx = ry = rx = along_y = along_x = along = 0.0
    for c in range(3):
        miss = goal[c] - at[0, c]
        yy += at[1, c] * at[1, c]
        yx += at[1, c] * at[2, c]
        xx += at[2, c] * at[2, c]
        ry += at[1, c] * miss
        rx += at[2, c] * miss
        if spherical:
            along_y += at[1, c] * goal[c]
            along_x += at[2, c] * goal[c]
            along += miss * goal[c]
    yy, yx, xx = yy - along_y * along_y, yx - along_y * along_x, xx - along_x * along_x
    ry, rx = ry - along_y * along, rx - along_x * along
    determinant = yy * xx - yx * yx
    return (ry * xx - rx * yx) / determinant, (rx * yy - ry * yx) / determinant


@stage
def _width(points: Floats, ty: float, tx: float, work: Floats, at: Floats) -> int:
    """The stencil that can be trusted here. `at` is left holding the widest one's result."""
    _evaluate(points, ty, tx, WIDTH - 2, work, at)
    a, b, c = at[0, 0], at[0, 1], at[0, 2]
    _evaluate(points, ty, tx, WIDTH, work, at)
    change = (at[0, 0] - a) ** 2 + (at[0, 1] - b) ** 2 + (at[0, 2] - c) ** 2
    row = int(min(max(ty, 0.0), points.shape[0] - 2.0))
    column = int(min(max(tx, 0.0), points.shape[1] - 2.0))
    sides = 0.0
    for k in range(3):
        sides += (points[row + 1, column, k] - points[row, column, k]) ** 2
        sides += (points[row, column + 1, k] - points[row, column, k]) ** 2
    return WIDTH if change <= _SMOOTH**2 * sides else 2


@kernel
def forward(points: Floats, ty: Floats, tx: Floats, out: Floats) -> None:
    """For each index pair, the point and its change per row and per column: (n, 3, 3)."""
    work = np.empty((2, 2, WIDTH))
    for n in range(len(ty)):
        if not (np.isfinite(ty[n]) and np.isfinite(tx[n])):
            out[n] = np.nan
            continue
        width = _width(points, ty[n], tx[n], work, out[n])
        if width < WIDTH:
            _evaluate(points, ty[n], tx[n], width, work, out[n])


def area_densities(points: Floats, ty: Floats, tx: Floats, spherical: bool) -> Floats:
    """The area for a unit of index space on the product of `ty` and `tx`, with a unit radius.

    It is NaN where the widest stencil cannot be trusted, which `forward` then has to deal with.
    """
    out, firsts = np.empty((len(ty), len(tx))), np.empty((len(tx), 2), np.int64)
    across, lines = np.empty((len(tx), 2, 2, WIDTH)), np.empty((points.shape[1], 4, 3))
    _area_densities(points, ty, tx, spherical, firsts, across, lines, out)
    return out


@kernel
def _area_densities(
    points: Floats,
    ty: Floats,
    tx: Floats,
    spherical: bool,
    firsts: Ints,
    across: Floats,
    lines: Floats,
    out: Floats,
) -> None:
    """Each row's line of points is summed once, for all the columns."""
    tall, wide, down, at = (
        points.shape[0],
        points.shape[1],
        np.empty((2, 2, WIDTH)),
        np.empty((3, 3)),
    )
    low, high = wide, 0
    for i in range(len(tx)):
        for k in range(2):
            firsts[i, k] = _weights(tx[i], wide, WIDTH - 2 * k, across[i, k])
        low, high = min(low, firsts[i, 0]), max(high, firsts[i, 0] + WIDTH)
    for j in range(len(ty)):
        top, narrow = (
            _weights(ty[j], tall, WIDTH, down[0]),
            _weights(ty[j], tall, WIDTH - 2, down[1]),
        )
        row = int(min(max(ty[j], 0.0), tall - 2.0))
        for i in range(low, high):
            for c in range(3):
                value = slope = rough = 0.0
                for a in range(WIDTH):
                    value += down[0, 0, a] * points[top + a, i, c]
                    slope += down[0, 1, a] * points[top + a, i, c]
                for a in range(WIDTH - 2):
                    rough += down[1, 0, a] * points[narrow + a, i, c]
                lines[i, 0, c], lines[i, 1, c], lines[i, 2, c] = value, slope, rough
                lines[i, 3, c] = (points[row + 1, i, c] - points[row, i, c]) ** 2
                lines[i, 3, c] += (points[row, min(i + 1, wide - 1), c] - points[row, i, c]) ** 2
        for i in range(len(tx)):
            change = sides = 0.0
            for c in range(3):
                value = per_row = per_column = rough = 0.0
                for a in range(WIDTH):
                    value += across[i, 0, 0, a] * lines[firsts[i, 0] + a, 0, c]
                    per_row += across[i, 0, 0, a] * lines[firsts[i, 0] + a, 1, c]
                    per_column += across[i, 0, 1, a] * lines[firsts[i, 0] + a, 0, c]
                for a in range(WIDTH - 2):
                    rough += across[i, 1, 0, a] * lines[firsts[i, 1] + a, 2, c]
                at[0, c], at[1, c], at[2, c] = value, per_row, per_column
                change += (value - rough) ** 2
                sides += lines[int(min(max(tx[i], 0.0), wide - 2.0)), 3, c]
            area = at[2, 0] * at[1, 1] - at[2, 1] * at[1, 0]
            if spherical:
                area = area * at[0, 2] + at[0, 0] * (at[2, 1] * at[1, 2] - at[2, 2] * at[1, 1])
                area += at[0, 1] * (at[2, 2] * at[1, 0] - at[2, 0] * at[1, 2])
                area /= np.sqrt(at[0, 0] ** 2 + at[0, 1] ** 2 + at[0, 2] ** 2)
            out[j, i] = abs(area) if change <= _SMOOTH**2 * sides else np.nan


@kernel
def invert(points: Floats, goals: Floats, spherical: bool, ty: Floats, tx: Floats) -> None:
    """Move each index pair from its first guess to its goal, or to NaN if it gets nowhere."""
    work, at = np.empty((2, 2, WIDTH)), np.empty((3, 3))
    for n in range(len(ty)):
        y, x = ty[n], tx[n]
        ty[n] = tx[n] = np.nan
        for width in range(2, WIDTH + 1, WIDTH - 2):
            size = np.inf
            for _ in range(_MOST_STEPS):
                _evaluate(points, y, x, width, work, at)
                dy, dx = _step(at, goals[n], spherical)
                size = abs(dy) + abs(dx)
                if not size < np.inf:
                    break
                y, x = y + dy / max(size, 1.0), x + dx / max(size, 1.0)
                if size < 1e-7:  # Convergence is quadratic, so that step reached rounding.
                    break
            if not size < 1e-4:
                break
            ty[n], tx[n] = y, x
            if width == 2 and _width(points, y, x, work, at) == 2:
                break
