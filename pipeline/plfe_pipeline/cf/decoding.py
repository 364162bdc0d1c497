"""Decoding a file's variables by CF's rules, as far as its metadata allows."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from plfe_pipeline.cf.metadata import FILL_KEYS
from plfe_pipeline.cf.model_times import holds_dates, with_cf_calendars, with_model_times
from plfe_pipeline.cf.references import KEYS, referenced

# The options with which xarray opens a file for `decoded`.
UNDECODED: dict[str, Any] = {"decode_cf": False, "chunks": None, "cache": False}
_MOST_LOADED_TIMES = 2**16
_PIECE = 2**16  # values that are unpacked together, and so stay in the cache

SCALING_KEYS = ("scale_factor", "add_offset")
RANGE_KEYS = ("valid_min", "valid_max", "valid_range")
# The attributes that have a say in how a variable is decoded: its own, and its file's.
DECODING_KEYS = frozenset(
    (*FILL_KEYS, *SCALING_KEYS, *RANGE_KEYS, *KEYS, "_Unsigned", "_Encoding", "dtype")
) | {"units", "unit", "Unit", "Units", "calendar", "calendar_type", "time_origin", "long_name"}
FILE_KEYS = frozenset(("calendar", "origin_date", "coordinates"))


class Unpacking(NamedTuple):
    """What xarray does to decode a field, to the last bit, but without a copy at each step."""

    fills: tuple[Any, ...]
    scale_factor: Any
    add_offset: Any

    @classmethod
    def of(cls, decoded: xr.Variable) -> "Unpacking | None":
        """None unless the variable became floats by fill values, a scale and an offset alone."""
        encoding = decoded.encoding
        fills = [fill for key in FILL_KEYS for fill in np.ravel(encoding.get(key, []))]
        scaling = [encoding.get(key) for key in SCALING_KEYS]
        numbers = [*fills, *(each for each in scaling if each is not None)]
        if not all(isinstance(each, np.integer | np.floating) for each in numbers):
            return None
        if decoded.dtype.kind != "f" or "_Unsigned" in encoding:
            return None
        return cls(tuple({fill for fill in fills if not np.isnan(fill)}), *scaling)

    def apply(self, values: np.ndarray) -> None:
        """Decode, in place, stored values that have been cast to the decoded type."""
        if not self.fills and self.scale_factor is None and self.add_offset is None:
            return
        with np.nditer(
            values, ["external_loop", "buffered", "zerosize_ok"], ["readwrite"], buffersize=_PIECE
        ) as pieces:
            for piece in pieces:
                self._apply(piece)

    def _apply(self, piece: Any) -> None:
        for fill in self.fills:
            if (is_fill := piece == fill).any():
                piece[is_fill] = np.nan
        if self.scale_factor is not None:
            piece *= self.scale_factor
        if self.add_offset is not None:
            piece += self.add_offset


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
