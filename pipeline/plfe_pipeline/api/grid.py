"""`plfe.grid`: from observations to a map with error bars."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from plfe.assimilation.covariance import Covariance
from plfe.errors import InputError
from plfe_pipeline.operators.assimilation.gridding import Gridding
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.operators.operator import run
from plfe_pipeline.targets.grids import GridChoice


def grid(
    obs: Any,
    *,
    like: Any = None,
    resolution: Any = None,
    crs: Any = None,
    bounds: Sequence[float] | None = None,
    at: Any = None,
    value: str = "value",
    error: str | float = "error",
    length_scale: float | None = None,
    background_error: float | None = None,
    covariance: str | Covariance | None = None,
    vertical_scale: float | None = None,
    time_scale: Any = None,
    covariates: Sequence[str] | None = None,
    barriers: bool = False,
    cross_validate: bool = False,
    buddy_check: float | None = None,
    tolerance: Any = None,
    columns: Mapping[str, str] | None = None,
    extend: int = 0,
    limits: Any = None,
    mask: Any = None,
    domain: Any = None,
    x: Hashable = None,
    y: Hashable = None,
    chunks: Any = None,
) -> xr.Dataset:
    """Map observations, with error bars, where there is no background.

    This is ordinary kriging: optimal interpolation about an unknown local mean. Statistics that are
    left out are fitted by maximum likelihood. Lengths are in kilometres for longitudes and
    latitudes, and in the coordinates' units otherwise. A map is lazy if it is very large, if
    `chunks` is given, or if a `distributed.Client` is active.

    Parameters
    ----------
    obs : table or path
        A DataFrame, Dataset or dict, a gridded field with gaps, or the path of a CSV, Parquet,
        NetCDF or ODV file. It has the horizontal coordinates, and a column for each other
        dimension of the grid that has several slices.
    like : DataArray, Dataset or path, optional
        The map takes its horizontal grid, and those of its levels and times that the observations
        have a column for. A field with gaps is its own grid by default.
    resolution : float, (float, float) or str, optional
        The step of a grid that covers the observations, such as 0.1 or "25km".
    crs : str, optional
        The CRS of that grid, and of a table that has only x and y.
    bounds : sequence of float, optional
        (xmin, ymin, xmax, ymax), to limit that grid.
    at : table or path, optional
        Points at which to give the results, in place of a map.
    value : str
        The column of measurements. A single gridded field needs no naming.
    error : str or float
        The column of their standard deviations, or one number for all. It is fitted if the table
        has no column "error".
    length_scale : float, optional
        The correlation length L. By default it is fitted.
    background_error : float, optional
        The standard deviation of the field about its mean. By default it is fitted.
    covariance : str or Covariance, optional
        "gaussian", exp(−d²/2L²); "matern12", "matern32" or "matern52", the Matérn forms in
        √(2ν)·d/L; or what `fit_covariance` returned. By default it is fitted along with anything
        else that is, and is Gaussian if nothing is.
    vertical_scale : float, optional
        The scale s of a Gaussian correlation exp(−d²/2s²) between levels, in their units. By
        default levels are independent.
    time_scale : str or timedelta, optional
        The same between times, such as "5D".
    covariates : list of str, optional
        Columns of the table that are also variables of `like` or columns of `at`. A linear
        function of them is fitted, and joins the mean.
    barriers : bool
        Keep each observation from correcting water that land cuts off from it, within a patch and
        its halo.
    cross_validate : bool
        Add `held_out`, each observation minus the analysis made without it, and `held_out_error`,
        its expected standard deviation.
    buddy_check : float, optional
        Reject observations whose `held_out` exceeds this many times `held_out_error`, worst first.
    tolerance : str, float or dict, optional
        How far an observation may be from its nearest slice: a duration such as "3h" for times, a
        number for levels, or a dict by coordinate. By default it may be half a step past the ends.
    columns : dict, optional
        Says which column holds a coordinate, as in {"lon": "easting", "depth": "z"}.
    extend : int
        Also use observations on land that are within this many cells of a wet node.
    limits : (float or None, float or None), optional
        (low, high) to keep the analysis within.
    mask : DataArray or str, optional
        True where the map is wet, or the name of such a variable of `like`. Land is NaN, and
        observations there are not used.
    domain : Domain, optional
        Everything outside it counts as land.
    x : str, optional
        The name of the x or longitude of `like`, of a field or else of a table, if it is not found.
    y : str, optional
        The name of its y or latitude.
    chunks : int or dict, optional
        Nodes in a chunk of the result, by dimension. This makes the result lazy.

    Returns
    -------
    Dataset
        `analysis` and `analysis_error` on the grid, or along `point`. Along `obs` are `residual`
        and `status`, as for `assimilate`. The attributes `length_scale`, `background_error`,
        `error` and `covariance` hold what was given or fitted. With several scales,
        `length_scales` lists them, and `length_scale` is only their mean. A new measurement would
        differ from the analysis by about `hypot(analysis_error, error)`.

    Examples
    --------
    >>> import numpy as np, plfe
    >>> x, y = np.random.default_rng(0).uniform(0, 10, (2, 60))
    >>> obs = {"x": x, "y": y, "value": np.sin(x / 2) + np.cos(y / 3)}
    >>> out = plfe.grid(obs, resolution=0.5)
    >>> round(float(out.analysis.sel(x=3, y=3)), 2)  # sin(1.5) + cos(1)
    1.54
    """
    settings = Settings.of(locals())
    choice = GridChoice.of(None, like, resolution, crs, bounds, required=False)
    gridding = Gridding(obs, choice, at, mask, (x, y), settings)
    if at is None and not gridding.has_grid:
        raise InputError("Say where the results are wanted: give resolution, like or at.")
    return run(gridding)
