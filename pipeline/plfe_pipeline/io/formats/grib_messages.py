"""The messages of a GRIB file, with their headers in memory and their values left on disk."""

import atexit
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.io.input_arrays import file_version, local_file
from plfe_pipeline.io.location import Location

# What cfgrib and plfe sort messages by. Any other key is read from the file when it is asked for.
_HEADER = (
    *("edition", "centre", "centreDescription", "subCentre", "paramId", "cfVarName", "shortName"),
    *("dataType", "numberOfPoints", "typeOfLevel", "level:float", "number", "stepType"),
    *("dataDate", "dataTime", "endStep:int", "stepUnits:int", "gridType", "md5GridSection"),
    *("uvRelativeToGrid", "directionNumber", "frequencyNumber"),
)
_PARAMETER_KEYS = {
    1: ("table2Version", "indicatorOfParameter"),
    2: ("discipline", "parameterCategory", "parameterNumber"),
}
# cfgrib gives rows and columns only to these. Others that have them are passed off as the last.
_REGULAR = ("regular_ll", "regular_gg")
_WITH_ROWS = (*_REGULAR, "rotated_ll", "rotated_gg", "lambert", "polar_stereographic")
_PROJECTED = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")
# ecCodes keeps one global state for messages that hold several fields.
_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class Message(Mapping[str, Any]):
    """One field's keys. Its values and positions come in rows, however the file scans them."""

    place: Location
    version: str | None
    offset: Any
    header: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        if key in self.header:
            if self.header[key] is None:
                raise KeyError(key)
            return self.header[key]
        with _LOCK:
            stored = _stored(self.place, self.version, self.offset)
            if self.header["gridType"] not in _WITH_ROWS:
                return stored[key]
            if key == "values":
                return _in_rows(stored, key, stored.get("alternativeRowScanning")).ravel()
            if key in ("latitudes", "longitudes"):
                return _positions(stored, key).ravel()
            if key == "distinctLatitudes":
                return _positions(stored, "latitudes")[:, 0].copy()
            if key == "distinctLongitudes":
                return _positions(stored, "longitudes")[0].copy()
            return 0 if key == "alternativeRowScanning" else stored[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.header)

    def __len__(self) -> int:
        return len(self.header)


def messages_of(place: Location) -> list[Message]:
    """Every field of a file, from one pass that leaves no index file behind."""
    version = file_version(place)
    return (_scan if version else _scan.__wrapped__)(place, version)


@lru_cache(maxsize=4)
def _scan(place: Location, version: str | None) -> list[Message]:
    messages: list[Message] = []
    try:
        with _LOCK:
            for offset, stored in _stream(place, version).items():
                messages.append(Message(place, version, offset, _header(stored)))
    except KeyError as error:
        raise InputError(
            f"ecCodes cannot decode message {len(messages) + 1} of {place}. It may be damaged, or "
            "name its grid only by a centre's own number. Convert it with that centre's tools."
        ) from error
    return messages


def _header(stored: Any) -> dict[str, Any]:
    header = {key: stored.get(key) for key in _HEADER}
    header["trueGridType"] = header["gridType"]
    if header["gridType"] not in _WITH_ROWS and _has_rows(stored):
        header["gridType"] = _WITH_ROWS[-1]
    flags = stored.get("resolutionAndComponentFlags")
    if header["uvRelativeToGrid"] is None and flags is not None:
        # ecCodes gives this bit no name on a polar stereographic grid.
        header["uvRelativeToGrid"] = flags >> 3 & 1
    # cfgrib caches positions under this key, and would share them with its other users.
    header["md5GridSection"] = f"plfe-{header['md5GridSection']}"
    if not header["paramId"]:
        numbers = [str(stored[f"{key}:int"]) for key in _PARAMETER_KEYS[header["edition"]]]
        header["cfVarName"] = "_".join(["param", *numbers])
    return header


def _stream(place: Location, version: str | None) -> Any:
    cfgrib = require("cfgrib", extra="grib", purpose="Reading GRIB")
    return cfgrib.FileStream(local_file(place, version), errors="raise")


@lru_cache(maxsize=1)
def _stored(place: Location, version: str | None, offset: Any) -> Any:
    return _stream(place, version)[offset]


# A message frees itself through ecCodes, which is gone by the time that Python frees the cache.
atexit.register(_stored.cache_clear)


def _has_rows(stored: Any) -> bool:
    return (stored.get("Nx") or 0) * (stored.get("Ny") or 0) == stored.get("numberOfPoints")


def _in_rows(stored: Any, key: str, alternating: bool) -> np.ndarray:
    by_columns = stored.get("jPointsAreConsecutive")
    lines = np.array(stored[key]).reshape(stored["Nx" if by_columns else "Ny"], -1)
    if alternating:
        lines[1::2] = lines[1::2, ::-1]
    return lines.T if by_columns else lines


def _positions(stored: Any, key: str) -> np.ndarray:
    """The latitudes or longitudes of the nodes, in the order of the values."""
    if stored["gridType"] not in _PROJECTED:
        return _in_rows(stored, key, alternating=False)
    # ecCodes lays these out east and then north from the first node, whatever the file says.
    lon, lat = (np.reshape(stored[k], (stored["Ny"], -1)) for k in ("longitudes", "latitudes"))
    westward, southward = stored["iScansNegatively"], not stored["jScansPositively"]
    if westward or southward:
        pyproj = require("pyproj", extra="grib", purpose="Placing this GRIB grid")
        projection = pyproj.Proj(stored["projString"])
        x, y = projection(lon, lat)
        x, y = 2 * x[0, 0] - x if westward else x, 2 * y[0, 0] - y if southward else y
        lon, lat = projection(x, y, inverse=True)
    return lon % 360 if key == "longitudes" else lat
