"""Decoding a file's variables by CF's rules, as far as its metadata allows."""

import warnings
from typing import Any

import xarray as xr

from plfe_pipeline.cf.model_times import holds_dates, with_cf_calendars, with_model_times
from plfe_pipeline.cf.references import referenced

# The options with which xarray opens a file for `decoded`.
UNDECODED: dict[str, Any] = {"decode_cf": False, "chunks": None, "cache": False}
_MOST_LOADED_TIMES = 2**16


def decoded(stored: xr.Dataset) -> xr.Dataset:
    """Unpack values and decode times, lazily. Times that cannot be decoded stay numbers."""
    mended = with_cf_calendars(stored)
    with warnings.catch_warnings():
        # These say how xarray coped with an ordinary file; the user has nothing to act on.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        keep_numbers: dict[Any, bool] = {}
        for name, variable in mended.variables.items():
            if " since " in str(variable.attrs.get("units")):
                dated = holds_dates(variable)
                keep_numbers |= {} if dated else {name: False}
                # CICE may leave the bounds of a good time unwritten.
                for bounds in {*referenced(variable, "bounds")} & {*mended.variables}:
                    if not (dated and holds_dates(mended.variables[bounds], variable)):
                        keep_numbers[bounds] = False
        dataset = xr.decode_cf(mended, decode_times=keep_numbers or True, decode_timedelta=False)
        for variable in dataset.variables.values():
            if "calendar" in variable.encoding and variable.size <= _MOST_LOADED_TIMES:
                variable.load()  # Or else the warnings come whenever a task reads it.
    dataset = with_model_times(dataset)
    dataset.set_close(stored.close)
    return dataset
