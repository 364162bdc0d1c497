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
MOSTLY_UNUSABLE = "Most observations are not used"
MISFITS = ("innovation", "residual", "held_out")


def observation_statistics(result: xr.Dataset) -> pd.DataFrame:
    """Summarise the innovations and residuals of the observations that an analysis used.

    Parameters
    ----------
    result : Dataset
        What `assimilate` or `grid` returned, or a store of it. A lazy one is computed as far as
        these statistics need.

    Returns
    -------
    pandas.DataFrame
        A row for each of `innovation`, `residual` and `held_out` that the result has, by variable
        if several were observed. The columns are `count`, `mean`, `std`, `rms`, `largest` (the
        greatest magnitude) and `rms_over_error`, for which each is divided by its observation's
        error first.

    Examples
    --------
    >>> import plfe
    >>> background = plfe.demo_ocean().ssh
    >>> obs = {"lon": [-45.0, -44.0], "lat": [30.0, 30.5], "value": [0.1, 0.2]}
    >>> out = plfe.assimilate(background, obs, error=0.02, length_scale=100, background_error=0.1)
    >>> plfe.observation_statistics(out)["count"].tolist()
    [2, 2]
    """
    needed = {"status", "obs_error"}
    if not isinstance(result, xr.Dataset) or not needed <= set(result.variables):
        raise InputError("Give the whole Dataset that plfe.assimilate or plfe.grid returned.")
    wanted = (*MISFITS, *needed, "obs_variable")
    loaded = xr.Dataset({n: result.variables[n] for n in wanted if n in result.variables}).compute()
    return summarise({str(name): column.to_numpy() for name, column in loaded.items()})


def summarise(columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    if "obs_variable" in columns:
        names, rest = columns["obs_variable"], columns.keys() - {"obs_variable"}
        own = {
            n: summarise({c: columns[c][names == n] for c in rest}) for n in pd.unique(names) if n
        }
        return pd.concat(own)
    used, error = columns["status"] == "used", columns["obs_error"]
    table = pd.DataFrame({name: columns[name][used] for name in MISFITS if name in columns})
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


def warn_of_unused(status: np.ndarray, values: Floats) -> bool:
    """Warn, and say so, if no row is used or if most that have a value fail for one reason."""
    if "used" not in status:
        reasons = count_statuses(status) or "the table is empty"
        message = f"{NONE_USABLE} ({reasons}), so nothing corrects the background."
    else:
        measured = status[np.isfinite(values)]
        failures = Counter(measured[measured != "used"]).most_common(1)
        reason, count = failures[0] if failures else ("", 0)
        if 2 * count <= len(measured):
            return False
        message = f"{MOSTLY_UNUSABLE}: {count:,} of {len(measured):,} have the status {reason!r}."
    warnings.warn(message, PlfeWarning, stacklevel=6)
    return True
