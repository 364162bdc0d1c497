"""`plfe.assimilate`: combine a background, or an ensemble, with observations."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from plfe.assimilation.covariance import Covariance
from plfe.errors import InputError
from plfe_pipeline.operators.assimilation.operator import Assimilation
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.operators.operator import run
from plfe_pipeline.options import opened_mesh
from plfe_pipeline.sources.survey import take_inventory


def assimilate(
    background: xr.DataArray | xr.Dataset,
    obs: Any,
    *,
    method: str = "oi",
    value: str = "value",
    error: str | float | Mapping[Hashable, float] = "error",
    observed: Hashable | Sequence[Hashable] = None,
    length_scale: float | Mapping[Hashable, float] | None = None,
    background_error: float | xr.DataArray | Mapping[Hashable, Any] | None = None,
    covariance: str | Covariance | Mapping[Hashable, Any] | None = None,
    vertical_scale: float | None = None,
    time_scale: Any = None,
    covariates: Sequence[str] | None = None,
    ensemble: xr.DataArray | xr.Dataset | None = None,
    member_dim: Hashable = None,
    localization: float | None = None,
    vertical_localization: float | None = None,
    inflation: float = 1.0,
    relaxation: float = 0.0,
    barriers: bool = False,
    reject: float | None = None,
    cross_validate: bool = False,
    buddy_check: float | None = None,
    tolerance: Any = None,
    columns: Mapping[str, str] | None = None,
    extend: int = 0,
    limits: Any = None,
    prior: Any = None,
    mask: Any = None,
    domain: Any = None,
    x: Hashable = None,
    y: Hashable = None,
    mesh: Any = None,
    chunks: Any = None,
) -> xr.Dataset:
    """Correct a background field, or an ensemble, with a table of observations.

    Statistics that are left out are fitted to the observations by maximum likelihood. Lengths are
    in kilometres on geographic grids, where distance is the chord, and in the coordinates' units
    elsewhere. NaN is land, and stays NaN. The result is lazy if the background is, though a fit,
    `cross_validate` and `buddy_check` sample the background at once.

    Parameters
    ----------
    background : DataArray or Dataset
        A field, or a Dataset of them.
    obs : table or path
        A DataFrame, Dataset or dict, a gridded field with gaps, or the path of a CSV, Parquet,
        NetCDF or ODV file. It has the horizontal coordinates, and a column for each other
        dimension of the grid that has several slices.
    method : {"oi", "letkf", "enoi"}
        "oi" is optimal interpolation. "letkf" is the local ensemble transform Kalman filter, which
        updates every level and variable of an ensemble together. "enoi" corrects one background
        with the covariances of a fixed `ensemble`.
    value : str
        The column of measurements. A single gridded field needs no naming.
    error : str or float
        The column of their standard deviations, or one number for all. It is fitted if the table
        has no column "error".
    observed : str or list of str, optional
        The variable of a Dataset that is measured. With several, the column `variable` says which
        each row is, and `error`, `length_scale`, `background_error`, `covariance` and `limits` may
        be dicts by variable.
    length_scale : float, optional
        The correlation length L of optimal interpolation. By default it is fitted.
    background_error : float or DataArray, optional
        The standard deviation of the background's error in optimal interpolation: a number, or a
        field with some or all of the background's dimensions. By default it is fitted.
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
        Columns of the table that are also variables of the background. A linear function of them
        is fitted, and joins the mean.
    ensemble : DataArray or Dataset, optional
        EnOI's members, on the background's grid and levels.
    member_dim : str, optional
        The dimension of the ensemble's members. Usual names are found.
    localization : float, optional
        The distance at which an ensemble's Gaspari–Cohn taper reaches zero. By default there is no
        taper.
    vertical_localization : float, optional
        The same in depth, in the levels' units.
    inflation : float
        Multiplies the ensemble's covariance before the analysis.
    relaxation : float
        From 0 to 1, how far the LETKF's spread is moved back to the (inflated) prior spread.
    barriers : bool
        Keep each observation from correcting water that land cuts off from it, within a patch and
        its halo.
    reject : float, optional
        Reject observations further from the background than this many standard deviations of the
        innovation, √(background error² + error²).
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
    chunks : int or dict, optional
        Nodes in a chunk of the result, by dimension. This makes the result lazy.

    Returns
    -------
    Dataset
        `analysis`, `increment` and `analysis_error` on the grid, each prefixed with `<name>_` for
        a Dataset. The LETKF's analysis keeps its members; its increment is the mean's, and its
        error is the spread. Along `obs`, in the order given, are `innovation`, `residual` and
        `status`, with the table's own numbers in `obs_x`, `obs_y`, `obs_value` and `obs_error`.
        Where there are several times or levels, `obs_<dim>_index` says which each is nearest to.
        The attributes `length_scale`, `background_error`, `error` and `covariance` hold what was
        given or fitted. With several scales, `length_scales` lists them, and `length_scale` is only
        their mean.

    Examples
    --------
    >>> import plfe
    >>> background = plfe.demo_ocean().ssh
    >>> obs = {"lon": [-45.0, -44.0], "lat": [30.0, 30.5], "value": [0.1, 0.2]}
    >>> out = plfe.assimilate(background, obs, error=0.02, length_scale=100, background_error=0.1)
    >>> out.status.values.tolist()
    ['used', 'used']
    """
    settings = Settings.of(locals())
    if not isinstance(background, xr.DataArray | xr.Dataset):
        raise InputError(
            f"The background must be a DataArray or a Dataset, not a {type(background).__name__}. "
            "To map observations with no background, use plfe.grid."
        )
    return run(
        Assimilation(
            take_inventory(background, x, y, mask=mask, mesh=opened_mesh(mesh)), obs, settings
        )
    )
