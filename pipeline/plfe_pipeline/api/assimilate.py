"""`plfe.assimilate`: combine a background, or an ensemble, with observations."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.operators.assimilation import options
from plfe_pipeline.operators.assimilation.operator import Assimilation, Measured
from plfe_pipeline.operators.operator import run
from plfe_pipeline.options import checked_columns, checked_prior
from plfe_pipeline.sources.survey import take_inventory


def assimilate(
    background: xr.DataArray | xr.Dataset,
    obs: Any,
    *,
    method: str = "oi",
    value: str = "value",
    error: str | float = "error",
    observed: Hashable = None,
    length_scale: float | None = None,
    background_error: float | xr.DataArray | None = None,
    covariance: str = "gaussian",
    member_dim: Hashable = None,
    localization: float | None = None,
    inflation: float = 1.0,
    relaxation: float = 0.0,
    barriers: bool = False,
    reject: float | None = None,
    tolerance: Any = None,
    columns: Mapping[str, str] | None = None,
    prior: Any = None,
    mask: Any = None,
    domain: Any = None,
    x: Hashable = None,
    y: Hashable = None,
    chunks: Any = None,
) -> xr.Dataset:
    """Correct a background field, or an ensemble, with a table of observations.

    Lengths are in kilometres on geographic grids, where distance is the chord, and in the
    coordinates' units elsewhere. NaN is land, and stays NaN. The result is lazy if the background
    is.

    Parameters
    ----------
    background : DataArray or Dataset
        A field, or a Dataset of them.
    obs : table or path
        A DataFrame, Dataset or dict, or the path of a CSV, Parquet or NetCDF file. It has the
        horizontal coordinates, and a column for each other dimension of the observed field that
        has several slices.
    method : {"oi", "letkf"}
        "oi" for optimal interpolation, which analyses each slice apart. "letkf" for the local
        ensemble transform Kalman filter, which analyses each time apart and updates all its levels
        and variables together.
    value : str
        The column of measurements.
    error : str or float
        The column of their standard deviations, or one number for all.
    observed : str, optional
        The variable of a Dataset that is measured. Optimal interpolation updates it alone, and the
        LETKF every variable that has the members' dimension. The others pass through.
    length_scale : float
        Optimal interpolation's correlation length L.
    background_error : float or DataArray
        The standard deviation of the background's error in optimal interpolation: a number, or a
        field with some or all of the background's dimensions.
    covariance : str
        "gaussian", exp(−d²/2L²); or "matern12", "matern32" or "matern52", the Matérn forms in
        √(2ν)·d/L.
    member_dim : str, optional
        The dimension of the ensemble's members. Usual names are found.
    localization : float, optional
        The distance at which the LETKF's Gaspari–Cohn taper reaches zero, or None for no taper.
    inflation : float
        Multiplies the ensemble's covariance before the analysis.
    relaxation : float
        From 0 to 1, how far the spread is moved back to that (inflated) prior spread.
    barriers : bool
        Keep each observation from correcting water that land cuts off from it, within a patch and
        its halo.
    reject : float, optional
        Reject observations further from the background than this many standard deviations of the
        innovation, √(background error² + error²). By default, none is.
    tolerance : str, float or dict, optional
        How far an observation may be from its slice: a duration such as "3h" for times, a number
        for levels, or a dict by coordinate. By default, half a step.
    columns : dict, optional
        Says which column holds a coordinate, as in {"lon": "easting", "depth": "z"}.
    prior : str or Matern, optional
        The spectrum with which fields are sampled at the observations, as in `sample`. By default
        "auto" for optimal interpolation, and Matern(2, 0.05) for the LETKF.
    mask : DataArray or str, optional
        True where the background is wet, if its land is not NaN.
    domain : Domain, optional
        A `Domain`, outside which the background counts as land.
    x : str, optional
        The name of the horizontal x coordinate, if it is not found.
    y : str, optional
        The same for y.
    chunks : int or dict, optional
        Nodes in a chunk of the result, by dimension. This makes the result lazy.

    Returns
    -------
    Dataset
        `analysis`, `increment` and `analysis_error` on the grid, each prefixed with `<name>_` for
        a Dataset. An ensemble's analysis keeps its members; its increment is the mean's, and its
        error is the spread. Along `obs`, in the order given, are `innovation`, `residual` and
        `status`, with the table's own numbers in `obs_x`, `obs_y`, `obs_value` and `obs_error`.

    Examples
    --------
    >>> import plfe
    >>> background = plfe.demo_ocean().ssh
    >>> obs = {"lon": [-45.0, -44.0], "lat": [30.0, 30.5], "value": [0.1, 0.2]}
    >>> out = plfe.assimilate(background, obs, error=0.02, length_scale=100, background_error=0.1)
    >>> out.status.values.tolist()
    ['used', 'used']
    """
    own: dict[str, Any] = {
        "length_scale": length_scale,
        "background_error": background_error,
        "covariance": covariance,
        "member_dim": member_dim,
        "localization": localization,
        "inflation": inflation,
        "relaxation": relaxation,
    }
    own = options.of_method(method, own)
    if reject is not None:
        reject = options.positive("reject", reject, "a number of standard deviations")
    prior = prior if prior is None else checked_prior(prior)
    barriers = options.flag("barriers", barriers)
    chosen = {name: str(column) for name, column in checked_columns(columns).items()}
    if not isinstance(background, xr.DataArray | xr.Dataset):
        raise InputError(
            f"The background must be a DataArray or a Dataset, not a {type(background).__name__}."
        )

    inventory = take_inventory(background, x, y, mask=mask)
    measured = Measured(obs, value, error, observed, chosen, tolerance)
    shared = {"reject": reject, "barriers": barriers, "prior": prior, "chunks": chunks}
    return run(Assimilation(inventory, measured, method, own, domain=domain, **shared))
