"""Argo's and SeaDataNet's profile files, put in the terms of any other CF file of points."""

from collections.abc import Hashable

import cftime
import numpy as np
import xarray as xr

from plfe_pipeline.cf.units import UnitError, convert
from plfe_pipeline.io.tables.column_names import key
from plfe_pipeline.io.tables.quality_flags import BAD_CODES
from plfe_pipeline.io.tables.sea_pressure import depth_from_pressure

#: The attribute that says what to warn of when a variable is used as the measurements.
CAUTION = "plfe_caution"

_ARGO_NAMES = {"PRES": "pressure", "TEMP": "temperature", "PSAL": "salinity", "DOXY": "oxygen"}
_JULIAN_DAY_OF_1970 = 2_440_588


def as_cf_profiles(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with `time` and `depth` where it has them in other forms, and with CF flags."""
    if {"JULD", "LATITUDE", "PRES"} <= set(dataset.variables) and "N_PROF" in dataset.dims:
        dataset = _argo(dataset.copy())
    elif "seadatanet" in str(dataset.attrs.get("Conventions", "")).lower():
        dataset = _seadatanet(dataset.copy())
    elif "profile" not in str(dataset.attrs.get("featureType", "")).lower():
        return dataset
    return _with_depth(_with_alias(_with_alias(dataset, "time"), "depth"))


def _argo(dataset: xr.Dataset) -> xr.Dataset:
    """Argo's flags are tied to their variables by name alone."""
    codes = sorted(BAD_CODES["ARGO"])
    flags = {"flag_values": " ".join(codes), "flag_meanings": " ".join(["bad"] * len(codes))}
    for name, variable in dataset.variables.items():
        judge = "POSITION_QC" if name in ("LATITUDE", "LONGITUDE") else f"{name}_QC"
        if judge in dataset.variables:
            variable.attrs["ancillary_variables"] = judge
            dataset.variables[judge].attrs.update(flags)
    for code, name in _ARGO_NAMES.items():
        if code in dataset.variables and name not in dataset.variables:
            dataset = _with_best_values(dataset, code, name)
    return dataset.assign(time=dataset["JULD"].variable) if "time" not in dataset else dataset


def _with_best_values(dataset: xr.Dataset, code: str, name: str) -> xr.Dataset:
    """Adjusted values in the profiles that have been adjusted, and the raw ones in the rest."""
    variables, raw = dataset.variables, dataset.variables[code]
    if (adjusted := variables.get(f"{code}_ADJUSTED")) is None:
        return dataset.assign({name: raw})
    is_adjusted = adjusted.notnull().any("N_LEVELS").compute()
    if "DATA_MODE" in variables and variables["DATA_MODE"].dims == ("N_PROF",):
        # Where every adjusted value was withdrawn as bad, the raw ones are no better.
        modes = variables["DATA_MODE"].compute()
        is_adjusted |= modes.copy(data=np.isin(modes.values.astype("S"), [b"A", b"D"]))

    def best(suffix: str) -> xr.Variable:
        first, other = (variables[f"{code}{kind}{suffix}"].compute() for kind in ("_ADJUSTED", ""))
        return other.copy(data=xr.where(is_adjusted, first, other).transpose(*other.dims).data)

    new = {name: best("")}
    if {f"{code}_QC", f"{code}_ADJUSTED_QC"} <= set(variables):
        new[f"{name}_qc"] = best("_QC")
        new[name].attrs["ancillary_variables"] = f"{name}_qc"
    error = variables.get(f"{code}_ADJUSTED_ERROR", xr.zeros_like(raw)).fillna(0)
    if (raw.notnull() & ~(abs(new[name] - raw) <= error)).any():
        raw.attrs[CAUTION] = (
            f"{code} holds Argo's raw values, some of which have since been adjusted or withdrawn. "
            f"For the best values use the column {name!r}."
        )
    return dataset.assign(new)


def _seadatanet(dataset: xr.Dataset) -> xr.Dataset:
    """Its times count Julian days. Named in the Julian calendar, they would be 13 days early."""
    for name, variable in list(dataset.variables.items()):
        units = str(variable.attrs.get("units", variable.encoding.get("units", "")))
        if units.startswith("days since -4713"):
            days = np.vectorize(_julian_day, otypes=[float])(variable.values)
            days = np.where((days > 2e6) & (days < 3e6), days, np.nan)
            times = np.round((days - _JULIAN_DAY_OF_1970) * 86_400).astype("m8[s]")
            attrs = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
            dataset[name] = xr.Variable(variable.dims, times + np.datetime64("1970-01-01"), attrs)
    return dataset


def _julian_day(time: object) -> float:
    """A chronological Julian day starts at midnight, and the astronomers' at noon."""
    if isinstance(time, cftime.datetime):
        return float(time.toordinal(fractional=True)) + 0.5
    return float(time) if isinstance(time, float | int) else np.nan


def _standard(dataset: xr.Dataset, standard_name: str) -> list[Hashable]:
    found = dataset.variables.items()
    return [name for name, v in found if v.attrs.get("standard_name") == standard_name]


def _has(dataset: xr.Dataset, name: str) -> bool:
    return any(key(str(other)) == name for other in dataset.variables)


def _with_alias(dataset: xr.Dataset, name: str) -> xr.Dataset:
    found = _standard(dataset, name)
    if _has(dataset, name) or len(found) != 1:
        return dataset
    return dataset.assign({name: dataset.variables[found[0]].to_base_variable()})


def _with_depth(dataset: xr.Dataset) -> xr.Dataset:
    # The last pressure is Argo's best one.
    pressures, latitudes = (_standard(dataset, n) for n in ("sea_water_pressure", "latitude"))
    if _has(dataset, "depth") or not pressures or not latitudes:
        return dataset
    pressure = dataset.variables[pressures[-1]].to_base_variable()
    try:
        scale = convert(np.ones(1), str(pressure.attrs.get("units", "")), "dbar")[0]
    except UnitError:
        return dataset
    latitude = dataset.variables[latitudes[0]].to_base_variable().astype(float)
    depth = depth_from_pressure(scale * pressure.astype(float), latitude)
    depth.attrs = {"standard_name": "depth", "units": "m", "positive": "down"}
    if "ancillary_variables" in pressure.attrs:
        depth.attrs["ancillary_variables"] = pressure.attrs["ancillary_variables"]
    return dataset.assign(depth=depth)
