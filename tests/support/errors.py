"""Measures of error that a hole cannot pass. `nanmax`, and xarray's own `max`, skip holes."""

import numpy as np


def largest(error, where=True):
    """The largest magnitude where there must be a value. It is NaN if one of those is missing."""
    error = np.asarray(error)
    return float(np.abs(error[np.broadcast_to(where, error.shape)]).max())
