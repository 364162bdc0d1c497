"""The interpolators that plfe is measured against, as a careful user would write them."""

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu

from plfe.arrays import Bools, Floats, Ints

# A cubic spline forgets its end condition by 3.7 times with each node.
_WRAPPED_COLUMNS = 16


def bilinear(
    values: Floats, ty: Floats, tx: Floats, *, periodic: bool = False, grid: bool = True
) -> Floats:
    """Interpolate bilinearly from the wet corners alone, with NaN where there is none.

    Parameters
    ----------
    values : ndarray, shape (ny, nx)
        The field, with NaN for land.
    ty, tx : ndarray
        The targets, as fractional node indices. Those past the last node take the edge's value.
    periodic : bool
        Whether the x axis wraps.
    grid : bool
        Whether the targets are the product of `ty` and `tx`, or else pairs.

    Returns
    -------
    ndarray
        The values: (len(ty), len(tx)), or one for each pair.

    Examples
    --------
    >>> import numpy as np
    >>> from plfe import baselines
    >>> values = np.array([[0.0, 1.0], [2.0, 3.0]])
    >>> baselines.bilinear(values, np.array([0.5]), np.array([0.5])).round(9).tolist()
    [[1.5]]
    """
    wet = np.isfinite(values)
    j0, j1, b = _bracket(ty, values.shape[0], False)
    i0, i1, a = _bracket(tx, values.shape[1], periodic)

    def interpolate(field: Floats) -> Floats:
        if grid:
            rows = field[:, i0] * (1 - a) + field[:, i1] * a
            return rows[j0] * (1 - b)[:, None] + rows[j1] * b[:, None]
        low, high = (field[j, i0] * (1 - a) + field[j, i1] * a for j in (j0, j1))
        return low * (1 - b) + high * b

    if wet.all():
        return interpolate(values)
    with np.errstate(invalid="ignore"):
        return interpolate(np.where(wet, values, 0.0)) / interpolate(wet.astype(float))


def nearest_cubic(
    values: Floats, ty: Floats, tx: Floats, *, periodic: bool = False, grid: bool = True
) -> Floats:
    """Fill the land with the nearest wet value, then take a cubic spline. Land is not blanked.

    Parameters
    ----------
    values : ndarray, shape (ny, nx)
        The field, with NaN for land.
    ty, tx : ndarray
        The targets, as fractional node indices. Those past the last node take the edge's value.
    periodic : bool
        Whether the x axis wraps.
    grid : bool
        Whether the targets are the product of `ty` and `tx`, or else pairs.

    Returns
    -------
    ndarray
        The values: (len(ty), len(tx)), or one for each pair.

    Examples
    --------
    >>> import numpy as np
    >>> from plfe import baselines
    >>> values = np.array([[0.0, 1.0], [2.0, 3.0]])
    >>> baselines.nearest_cubic(values, np.array([0.5]), np.array([0.5])).round(9).tolist()
    [[1.5]]
    """
    return _spline(fill_nearest(values, periodic=periodic), ty, tx, periodic, grid)


def laplace_cubic(
    values: Floats, ty: Floats, tx: Floats, *, periodic: bool = False, grid: bool = True
) -> Floats:
    """Fill the land by Laplace's equation, then take a cubic spline. Land is not blanked.

    Parameters
    ----------
    values : ndarray, shape (ny, nx)
        The field, with NaN for land.
    ty, tx : ndarray
        The targets, as fractional node indices. Those past the last node take the edge's value.
    periodic : bool
        Whether the x axis wraps.
    grid : bool
        Whether the targets are the product of `ty` and `tx`, or else pairs.

    Returns
    -------
    ndarray
        The values: (len(ty), len(tx)), or one for each pair.

    Examples
    --------
    >>> import numpy as np
    >>> from plfe import baselines
    >>> values = np.array([[0.0, 1.0], [2.0, 3.0]])
    >>> baselines.laplace_cubic(values, np.array([0.5]), np.array([0.5])).round(9).tolist()
    [[1.5]]
    """
    return _spline(fill_laplace(values, periodic=periodic), ty, tx, periodic, grid)


def fill_nearest(values: Floats, *, periodic: bool = False) -> Floats:
    """Give each land node the value of the nearest wet one.

    Parameters
    ----------
    values : ndarray, shape (ny, nx)
        The field, with NaN for land.
    periodic : bool
        Whether the x axis wraps.

    Returns
    -------
    ndarray
        The field without land.

    Examples
    --------
    >>> import numpy as np
    >>> from plfe import baselines
    >>> baselines.fill_nearest(np.array([[1, np.nan, np.nan, 4]])).round(9).tolist()
    [[1.0, 1.0, 4.0, 4.0]]
    """
    if np.isfinite(values).all():
        return values
    pad = _WRAPPED_COLUMNS if periodic else 0
    wide = np.pad(values, ((0, 0), (pad, pad)), mode="wrap")
    j, i = ndimage.distance_transform_edt(
        ~np.isfinite(wide), return_distances=False, return_indices=True
    )
    return wide[j, i][:, pad : pad + values.shape[1]]


def fill_laplace(values: Floats, *, periodic: bool = False) -> Floats:
    """Make each land node the mean of its neighbours, by one sparse direct solve.

    Parameters
    ----------
    values : ndarray, shape (ny, nx)
        The field, with NaN for land.
    periodic : bool
        Whether the x axis wraps.

    Returns
    -------
    ndarray
        The field without land.

    Examples
    --------
    >>> import numpy as np
    >>> from plfe import baselines
    >>> baselines.fill_laplace(np.array([[1, np.nan, np.nan, 4]])).round(9).tolist()
    [[1.0, 2.0, 3.0, 4.0]]
    """
    land = ~np.isfinite(values).ravel()
    if land.all() or not land.any():
        return values
    ny, nx = values.shape
    laplacian = sparse.kronsum(_second_difference(nx, periodic), _second_difference(ny, False))
    rows = laplacian.tocsr()[land]
    filled = values.astype(float).ravel()
    factors = splu(
        rows[:, land].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    filled[land] = factors.solve(-(rows[:, ~land] @ filled[~land]))
    return filled.reshape(ny, nx)


def near_land(wet: Bools, cells: int = 2) -> Bools:
    """Mark the wet nodes that are close to land.

    Parameters
    ----------
    wet : ndarray of bool, shape (ny, nx)
        True in the water.
    cells : int
        How many nodes away the land may be, along both axes.

    Returns
    -------
    ndarray of bool
        True at those nodes.

    Examples
    --------
    >>> import numpy as np
    >>> from plfe import baselines
    >>> baselines.near_land(np.array([[False, True, True]]), cells=1).tolist()
    [[False, True, False]]
    """
    return wet & ndimage.maximum_filter(~wet, size=2 * cells + 1, mode="nearest")


def _bracket(t: Floats, size: int, periodic: bool) -> tuple[Ints, Ints, Floats]:
    """The nodes on either side of each target, and the weight of the second."""
    t = np.asarray(t, dtype=float) % size if periodic else np.clip(t, 0.0, size - 1.0)
    low = np.minimum(t.astype(int), size - 1)
    return low, (low + 1) % size if periodic else np.minimum(low + 1, size - 1), t - low


def _second_difference(size: int, periodic: bool) -> sparse.csr_array:
    """The graph Laplacian of a line of nodes, or of a ring."""
    edges = np.arange(size if periodic else size - 1)
    identity = sparse.eye_array(size, format="csr")
    difference = identity[(edges + 1) % size] - identity[edges]
    return difference.T @ difference


def _spline(filled: Floats, ty: Floats, tx: Floats, periodic: bool, grid: bool) -> Floats:
    ny, nx = filled.shape
    pad = _WRAPPED_COLUMNS if periodic else 0
    if periodic:
        filled, tx = np.pad(filled, ((0, 0), (pad, pad)), mode="wrap"), np.mod(tx, nx)
    spline = RectBivariateSpline(
        np.arange(ny), np.arange(-pad, nx + pad), filled, kx=min(3, ny - 1), ky=min(3, nx - 1)
    )
    if not grid or all((np.diff(t) >= 0).all() for t in (ty, tx)):
        return spline(ty, tx, grid=grid)
    (y, rows), (x, columns) = (np.unique(t, return_inverse=True) for t in (ty, tx))
    return spline(y, x)[np.ix_(rows, columns)]
