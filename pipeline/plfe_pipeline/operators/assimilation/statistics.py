"""Summaries of what became of the observations."""

import warnings
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError, PlfeWarning

NONE_USABLE = "No observation is usable"
MISFITS = ("innovation", "residual")


def observation_statistics(result: xr.Dataset) -> pd.DataFrame:
    """Summarise the innovations and residuals of the observations that an analysis used.

    Parameters
    ----------
    result : Dataset
        What `assimilate` returned, or a store of it. A lazy one is computed as far as these
        statistics need.

    Returns
    -------
    pandas.DataFrame
        The rows `innovation` and `residual`, with the columns `count`, `mean`, `std`, `rms`,
        `largest` (the greatest magnitude) and `rms_over_error`, for which each is divided by its
        observation's error first.

    Examples
    --------
    >>> import plfe
    >>> background = plfe.demo_ocean().ssh
    >>> obs = {"lon": [-45.0, -44.0], "lat": [30.0, 30.5], "value": [0.1, 0.2]}
    >>> out = plfe.assimilate(background, obs, error=0.02, length_scale=100, background_error=0.1)
    >>> plfe.observation_statistics(out)["count"].tolist()
    [2, 2]
    """
    needed = {"innovation", "status", "obs_error"}
    if not isinstance(result, xr.Dataset) or not needed <= set(result.variables):
        raise InputError("Give the whole Dataset that plfe.assimilate returned.")
    names = [name for name in (*MISFITS, "status", "obs_error") if name in result.variables]
    loaded = xr.Dataset({name: result.variables[name] for name in names}).compute()
    *misfits, status, error = (loaded[name].to_numpy() for name in names)
    return summarise(dict(zip(names, misfits, strict=False)), error, status)


def summarise(misfits: Mapping[str, Floats], error: Floats, status: np.ndarray) -> pd.DataFrame:
    used = status == "used"
    table = pd.DataFrame({name: values[used] for name, values in misfits.items()})
    return pd.DataFrame(
        {
            "count": table.count(),
            "mean": table.mean(),
            "std": table.std(),
            "rms": table.pow(2).mean() ** 0.5,
            "largest": table.abs().max(),
            "rms_over_error": table.div(error[used], axis=0).pow(2).mean() ** 0.5,
        }
    )


def count_statuses(status: np.ndarray) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in Counter(status).most_common())


def warn_of_no_observations(status: np.ndarray) -> None:
    reasons = count_statuses(status) or "the table is empty"
    message = f"{NONE_USABLE} ({reasons}), so nothing corrects the background."
    warnings.warn(message, PlfeWarning, stacklevel=4)
