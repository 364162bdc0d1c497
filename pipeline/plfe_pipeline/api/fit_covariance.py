"""`plfe.fit_covariance`: the statistics of an analysis, to be used again."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from plfe.assimilation.covariance import Covariance
from plfe.errors import InputError
from plfe_pipeline.operators.assimilation.field_analysis import FieldAnalysis
from plfe_pipeline.operators.assimilation.gridding import Gridding
from plfe_pipeline.operators.assimilation.operator import Assimilation
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.options import opened_mesh
from plfe_pipeline.sources.survey import take_inventory
from plfe_pipeline.targets.grids import GridChoice


def fit_covariance(
    obs: Any,
    background: xr.DataArray | xr.Dataset | None = None,
    *,
    value: str = "value",
    error: str | float = "error",
    observed: Hashable = None,
    length_scale: float | None = None,
    background_error: float | xr.DataArray | None = None,
    covariance: str | None = None,
    vertical_scale: float | None = None,
    time_scale: Any = None,
    covariates: Sequence[str] | None = None,
    reject: float | None = None,
    buddy_check: float | None = None,
    barriers: bool = False,
    tolerance: Any = None,
    columns: Mapping[str, str] | None = None,
    extend: int = 0,
    prior: Any = None,
    mask: Any = None,
    domain: Any = None,
    x: Hashable = None,
    y: Hashable = None,
    mesh: Any = None,
) -> Covariance:
    """Fit the statistics that `assimilate` or `grid` would, without making the analysis.

    Give the result as `covariance=` to either, and they fit nothing more. What is given here is
    held fixed. The fit's cost is bounded however large the table is.

    Parameters
    ----------
    obs : table or path
        A DataFrame, Dataset or dict, a gridded field with gaps, or the path of a CSV, Parquet,
        NetCDF or ODV file. It has the horizontal coordinates, and a column for each other
        dimension of the grid that has several slices.
    background : DataArray or Dataset, optional
        With it, the statistics are those of the innovations, as for `assimilate`. Without it they
        are the values' own, as for `grid`.
    value : str
        The column of measurements. A single gridded field needs no naming.
    error : str or float
        The column of their standard deviations, or one number for all. It is fitted if the table
        has no column "error".
    observed : str, optional
        The variable of a Dataset that is measured.
    length_scale : float, optional
        The correlation length L. By default it is fitted.
    background_error : float or DataArray, optional
        The standard deviation of the background's error in optimal interpolation: a number, or a
        field with some or all of the background's dimensions. By default it is fitted.
    covariance : str, optional
        "gaussian", "matern12", "matern32" or "matern52". By default the best is chosen.
    vertical_scale : float, optional
        The scale s of a Gaussian correlation exp(−d²/2s²) between levels, in their units. By
        default levels are independent.
    time_scale : str or timedelta, optional
        The same between times, such as "5D".
    covariates : list of str, optional
        Columns of the table, and variables of any background, whose fitted linear function is
        taken out first.
    reject : float, optional
        Reject observations further from the background than this many standard deviations of the
        innovation, √(background error² + error²).
    buddy_check : float, optional
        Reject observations whose `held_out` exceeds this many times `held_out_error`, worst first.
    barriers : bool
        Keep each observation from correcting water that land cuts off from it, within a patch and
        its halo.
    tolerance : str, float or dict, optional
        How far an observation may be from its nearest slice: a duration such as "3h" for times, a
        number for levels, or a dict by coordinate. By default it may be half a step past the ends.
    columns : dict, optional
        Says which column holds a coordinate, as in {"lon": "easting", "depth": "z"}.
    extend : int
        Also use observations on land that are within this many cells of a wet node.
    prior : str or Matern, optional
        The spectrum with which fields are sampled at the observations, as in `sample`. By default
        it is "auto" for optimal interpolation, and Matern(2, 0.05) for an ensemble.
    mask : DataArray or str, optional
        True where the background is wet, if its land is not NaN.
    domain : Domain, optional
        Everything outside it counts as land.
    x : str, optional
        The name of the grid's x or longitude, if it is not found.
    y : str, optional
        The name of its y or latitude.
    mesh : xarray.Dataset or str, optional
        For data on an unstructured mesh that it does not describe itself: the Dataset or the path
        of the file that does, or "healpix-nested" or "healpix-ring".

    Returns
    -------
    Covariance
        The scales, the anisotropy and the observations' error.

    Examples
    --------
    >>> import numpy as np, plfe
    >>> x, y = np.random.default_rng(0).uniform(0, 10, (2, 60))
    >>> obs = {"x": x, "y": y, "value": np.sin(x / 2) + np.cos(y / 3)}
    >>> covariance = plfe.fit_covariance(obs)
    >>> covariance.family
    'gaussian'
    >>> out = plfe.grid(obs, resolution=0.5, covariance=covariance)
    """
    settings = Settings.of(locals())
    if len(settings.observed_names) > 1:
        raise InputError("fit_covariance fits one variable at a time. Give observed= one name.")
    if background is None:
        operator: Assimilation = Gridding(obs, GridChoice(), None, mask, (x, y), settings)
    else:
        operator = Assimilation(
            take_inventory(background, x, y, mask=mask, mesh=opened_mesh(mesh)), obs, settings
        )
    found = FieldAnalysis(operator.observed[0], operator.method).outcome(None).covariance
    assert found is not None
    return found
