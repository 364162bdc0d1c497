"""Ocean Data View's spreadsheets, in which only a station's first row says where and when it is."""

import re
import warnings
from dataclasses import replace

import numpy as np

from plfe.errors import PlfeWarning
from plfe_pipeline.io.tables.column_names import key, role
from plfe_pipeline.io.tables.quality_flags import BAD_CODES, QualityFlags
from plfe_pipeline.io.tables.sea_pressure import depth_from_pressure
from plfe_pipeline.io.tables.table import Column, Derived, Table

_TAGS = re.compile(r":(METAVAR|PRIMARYVAR|DOUBLE|FLOAT|INTEGER|SHORT|BYTE|TEXT|INDEXED_TEXT).*")
# A flag column is headed QV:SCHEME or QV:SCHEME:VARIABLE. The reader numbers repeated names.
_FLAGS = re.compile(r"Q[VF](?::(?P<scheme>[^: ]+))?(?::(?P<variable>.+?))?(?: \d+)?")
_OF_A_STATION = {"cruise", "station", "type", "botdepth", "localcdiid", "edmocode"}
_MISSING = re.compile(rb"^//<MissingValueIndicators>([^<]*)<", re.MULTILINE)


def is_odv(table: Table) -> bool:
    return [key(_TAGS.sub("", name)) for name in table.names[:2]] == ["cruise", "station"]


def as_odv(table: Table, text: bytes) -> Table:
    """Give every row its station's position and time, and every variable its flags."""
    columns = _with_flags(_carried_down(table), table.label)
    if declared := _MISSING.search(text):
        codes = [float(code) for code in re.findall(rb"-?\d+\.?\d*(?:[eE][-+]?\d+)?", declared[1])]
        for name, column in columns.items():
            if not role(name):  # 99°W is a place.
                columns[name] = replace(column, attrs={**column.attrs, "missing_value": codes})
    table = replace(table, columns=columns)
    return _with_depth(_with_time(table))


def _carried_down(table: Table) -> dict[str, Column]:
    names = table.names
    of_station = [
        index
        for index, name in enumerate(names)
        if ":METAVAR" in name or role(name) in ("lon", "lat") or key(name) in _OF_A_STATION
    ]
    # A ship's position in each row may come among the data, after the station's own.
    positions = [index for index, name in enumerate(names) if role(name) in ("lon", "lat")]
    count = max({*of_station} - {*positions[2:]}, default=1) + 1
    count += count < len(names) and bool(_FLAGS.fullmatch(names[count]))
    starts = np.any([table.columns[name].data != "" for name in names[:count]], axis=0)
    first = np.maximum.accumulate(np.where(starts, np.arange(len(table)), 0))
    return {
        _TAGS.sub("", name): replace(column, data=column.data[first]) if index < count else column
        for index, (name, column) in enumerate(table.columns.items())
    }


def _with_flags(columns: dict[str, Column], label: str) -> dict[str, Column]:
    """A flag column judges the variable that it names, or else the one before it."""
    variables, before = [name for name in columns if not _FLAGS.fullmatch(name)], []
    for name in list(columns):
        if (match := _FLAGS.fullmatch(name)) is None:
            before = [name]
            continue
        scheme, named = (match["scheme"] or "ODV").upper(), match["variable"]
        if scheme not in BAD_CODES:
            message = f"{label} has flags in the scheme {scheme}, which is not known and not used."
            warnings.warn(message, PlfeWarning, stacklevel=2)
            continue
        judged = [other for other in variables if key(other) == key(named)] if named else before
        for other in variables if named == "SAMPLE" else judged:
            flags = (*columns[other].flags, QualityFlags(name, BAD_CODES[scheme]))
            columns[other] = replace(columns[other], flags=flags)
    return columns


def _with_time(table: Table) -> Table:
    """A time in each row, as in a time series, is preferred to the station's."""
    names = {key(name): name for name in table.names}
    stamps = [name for name in table.names if key(name).startswith(("timeiso8601", "yyyymmdd"))]
    if "time" in names:
        return table
    if stamps:
        return table.with_column("time", replace(table.columns[stamps[-1]], derived=True))
    if "mon/day/yr" not in names:
        return table

    def joined() -> np.ndarray:
        days = table.text(names["mon/day/yr"]).tolist()
        clocks = table.text(names["hh:mm"]).tolist() if "hh:mm" in names else [""] * len(days)
        iso = (re.sub(r"^(\d\d?)/(\d\d?)/(\d{4})$", r"\3-\1-\2", day) for day in days)
        return np.array([day and f"{day} {at}" for day, at in zip(iso, clocks, strict=True)], str)

    return table.with_column("time", Column(Derived(joined), derived=True))


def _with_depth(table: Table) -> Table:
    """SeaDataNet's own spreadsheets give a pressure, or name the depth by its code."""
    names = {key(name): name for name in table.names}
    latitudes = [name for name in table.names if role(name) == "lat"]
    depths = [names[name] for name in ("deph", "adepzz01", "depthpr01") if name in names]
    pressures = [names[name] for name in ("pressure", "pres", "prespr01") if name in names]
    if "depth" in names or not (depths or (pressures and latitudes)):
        return table
    name = [*depths, *pressures][0]
    if not depths and not table.units(name).lower().startswith(("db", "decibar")):
        return table  # It may be the air's.

    def depth() -> np.ndarray:
        if depths:
            return table.numbers(name, units="m")
        return depth_from_pressure(table.numbers(name), table.numbers(latitudes[0], angles=True))

    flags = table.columns[name].flags
    return table.with_column("depth", Column(Derived(depth), {"units": "m"}, flags, derived=True))
