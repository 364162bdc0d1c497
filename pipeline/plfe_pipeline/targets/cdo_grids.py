"""CDO's grid names and grid description files, as Datasets that hold only coordinates."""

import re
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.crs import frame_of_user_crs
from plfe_pipeline.cf.names import identified
from plfe_pipeline.sources.limits import check_curvilinear, check_target

NAMES = "rNxM, global_D, nN and FN"
MOST_GAUSSIAN_ROWS = 16_000

_KINDS = ("lonlat", "gaussian", "curvilinear", "projection", "unstructured")
_KEY = re.compile(r"""("[^"]*"|'[^'\n]*')|#.*|([A-Za-z_]\w*)[ \t]*=""")
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[fsb]?")


def named_grid(name: str) -> xr.Dataset | None:
    """The grid that CDO means by a name, or None if the text is not one of its names."""
    if match := re.fullmatch(r"r([1-9]\d*)[x/_]([1-9]\d*)", name, re.IGNORECASE):
        columns, rows = map(int, match.groups())
        check_target(rows, columns)
        # An odd number of rows takes in both poles.
        poles = np.linspace(-90, 90, rows) if rows > 1 else np.zeros(1)
        lat: Floats = poles if rows % 2 else (np.arange(rows) + 0.5) * 180 / rows - 90
        return _on_axes(np.arange(columns) * 360 / columns, lat)
    if match := re.fullmatch(r"global_(\d+\.?\d*|\.\d+)", name, re.IGNORECASE):
        if not 0 < (step := float(match[1])) <= 180:
            raise InputError(f"The step of the grid {name} must be above 0 and at most 180.")
        check_target(180 / step, 360 / step)
        x, y = ((np.arange(int(span / step + 0.5)) + 0.5) * step - span / 2 for span in (360, 180))
        return _on_axes(x, y)
    if match := re.fullmatch(r"[nf]([1-9]\d*)", name, re.IGNORECASE):
        lat = _gaussian_latitudes(2 * int(match[1]))
        return _on_axes(np.arange(2 * len(lat)) * 180 / len(lat), lat)
    return None


def is_description(start: bytes) -> bool:
    """Whether a file that starts so is a grid description."""
    return b"\0" not in start and re.search(rb"(?mi)^\W*gridtype\s*=", start) is not None


def described_grid(text: str, label: str) -> xr.Dataset:
    """The first horizontal grid in the text, which is in the form that `cdo griddes` prints."""
    descriptions = [_Description(entries, label) for entries in _entries(text)]
    for description in descriptions:
        if description.kind in _KINDS:
            return description.grid()
    found = ", ".join(description.kind for description in descriptions) or "missing"
    raise InputError(f"The gridtype of {label} is {found}. plfe reads {', '.join(_KINDS[:4])}.")


def _entries(text: str) -> list[dict[str, str]]:
    """The text after each key, for each grid."""
    grids: list[dict[str, list[str]]] = []
    pieces, end = [], 0  # Those of the latest key.
    for match in _KEY.finditer(text):
        pieces += [text[end : match.start()], match[1] or ""]
        end = match.end()
        if key := match[2]:
            if key.lower() == "gridtype" or not grids:
                grids.append({})
            pieces = grids[-1][key.lower() if key.isupper() else key] = []
    pieces.append(text[end:])
    return [{key: "".join(parts).strip() for key, parts in grid.items()} for grid in grids]


class _Description:
    def __init__(self, entries: dict[str, str], label: str) -> None:
        self.entries, self.label = entries, label
        self.kind = self.text("gridtype").lower()

    def text(self, key: str, default: str = "") -> str:
        text = self.entries.get(key, default)
        return text[1:-1] if text[:1] in ("'", '"') else text

    def numbers(self, key: str, count: int) -> Floats:
        if key not in self.entries:
            raise InputError(f"{self.label} describes a {self.kind} grid, but has no {key}.")
        try:
            values = np.array(self.entries[key].replace(",", " ").split(), float)
        except ValueError:
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            raise InputError(
                f"In {self.label}, {key} is {self.entries[key][:60]!r}, which is not all numbers."
            )
        if len(values) != count:
            raise InputError(f"In {self.label}, {key} has {len(values):,} values, not {count:,}.")
        return values

    def size(self, key: str) -> int:
        (size,) = self.numbers(key, 1)
        if size < 1 or size % 1:
            raise InputError(
                f"In {self.label}, {key} must be a whole number above 0, not {size:g}."
            )
        return int(size)

    def grid(self) -> xr.Dataset:
        shape: tuple[int, ...]
        if self.kind == "unstructured":
            shape = (self.size("gridsize"),)
            return self._with_positions(("ncells",), shape)
        shape = self.size("ysize"), self.size("xsize")
        check_target(*shape)
        if "gridsize" in self.entries and self.size("gridsize") != shape[0] * shape[1]:
            raise InputError(f"In {self.label}, gridsize is not xsize times ysize.")
        if self.kind == "curvilinear":
            check_curvilinear(shape[0] * shape[1])
            dims = self.text("ydimname", "y"), self.text("xdimname", "x")
            return self._with_positions(dims, shape)
        return self._with_axes(*shape)

    def _with_positions(self, dims: tuple[str, ...], shape: tuple[int, ...]) -> xr.Dataset:
        size, corners = (
            int(np.prod(shape)),
            self.size("nvertex") if "nvertex" in self.entries else 4,
        )
        grid = xr.Dataset()
        for which, axis in enumerate("xy"):
            values = self.numbers(f"{axis}vals", size).reshape(shape)
            name = self._name(axis, ("lon", "lat")[which], taken=(*dims, *grid.variables))
            grid = self._with_coordinate(grid, which, name, dims, values, corners, "geographic")
        return grid

    def _with_axes(self, rows: int, columns: int) -> xr.Dataset:
        grid, kind = xr.Dataset(), "geographic"
        if self.kind == "projection":
            mapping = self._mapping()
            rotated = mapping.get("grid_mapping_name") == "rotated_latitude_longitude"
            grid.coords[self.text("grid_mapping", "crs")] = ((), 0, mapping)
            kind = "rotated" if rotated else "projected"
        usual = {"geographic": ("lon", "lat"), "rotated": ("rlon", "rlat")}.get(kind, ("x", "y"))
        for which, values in enumerate((self._axis("x", columns), self._axis("y", rows))):
            name = self._name("xy"[which], usual[which], taken=tuple(grid.variables))
            grid = self._with_coordinate(grid, which, name, (name,), values, 2, kind)
        return grid

    def _name(self, axis: str, usual: str, taken: tuple[Any, ...]) -> str:
        name = self.text(f"{axis}name") or usual
        if name in taken or not re.fullmatch(r"[\w.@+-]+", name):
            raise InputError(f"In {self.label}, {axis}name cannot be {name[:60]!r}.")
        return name

    def _axis(self, axis: str, size: int) -> Floats:
        entries = self.entries
        if f"{axis}vals" in entries:
            return self.numbers(f"{axis}vals", size)
        if self.kind == "gaussian" and axis == "y":
            return self._gaussian_rows(size)
        if self.kind == "gaussian" and not {"xinc", "xlast"} & set(entries):
            first = self.numbers("xfirst", 1) if "xfirst" in entries else 0
            return first + np.arange(size) * 360 / size
        (first,) = self.numbers(f"{axis}first", 1)
        if f"{axis}last" in entries and f"{axis}inc" not in entries:
            return np.linspace(first, self.numbers(f"{axis}last", 1)[0], size)
        return first + np.arange(size) * (self.numbers(f"{axis}inc", 1) if size > 1 else 0.0)

    def _gaussian_rows(self, size: int) -> Floats:
        """All the rows from north to south, or `size` of them from `yfirst`."""
        lat = _gaussian_latitudes(2 * self.size("numLPE") if "numLPE" in self.entries else size)
        (first,) = self.numbers("yfirst", 1) if "yfirst" in self.entries else lat[:1]
        last = self.numbers("ylast", 1)[0] if "ylast" in self.entries else -first
        lat = lat[::-1] if first < last else lat
        rows = lat[int(np.abs(lat - first).argmin()) :][:size]
        if len(rows) < size:
            raise InputError(f"In {self.label}, ysize rows do not fit after yfirst. Give yvals.")
        return rows

    def _with_coordinate(
        self,
        grid: xr.Dataset,
        which: int,
        name: str,
        dims: tuple[str, ...],
        values: Floats,
        corners: int,
        kind: Any,
    ) -> xr.Dataset:
        axis = "xy"[which]
        units = self.text(f"{axis}units")
        attrs = identified({"axis": axis.upper()} if dims == (name,) else {}, kind, which)
        if kind == "projected":
            attrs |= {"standard_name": f"projection_{axis}_coordinate", "units": units or "m"}
        scale = 180 / np.pi if kind != "projected" and units.lower().startswith("rad") else 1
        if f"{axis}bounds" in self.entries:
            bounds = self.numbers(f"{axis}bounds", values.size * corners)
            attrs["bounds"], vertex = f"{name}_bnds", "bnds" if corners == 2 else "vertices"
            grid[attrs["bounds"]] = (*dims, vertex), scale * bounds.reshape(*values.shape, corners)
        return grid.assign_coords({name: (dims, scale * values, attrs)})

    def _mapping(self) -> dict[str, Any]:
        """The keys that are not about the axes are the attributes of the grid mapping."""
        attrs: dict[str, Any] = {}
        for key, text in self.entries.items():
            if re.fullmatch(
                r"[xy][a-z]+|grid(type|size|_mapping)|datatype|nvertex|scanningMode", key
            ):
                continue
            numbers = [_NUMBER.fullmatch(word) for word in text.replace(",", " ").split()]
            values = [float(match[1]) for match in numbers if match]
            is_text = not values or len(values) < len(numbers)
            attrs[key] = self.text(key) if is_text else values if len(values) > 1 else values[0]
        if "proj_params" in attrs:
            return dict(frame_of_user_crs(attrs["proj_params"])[0].definition)
        if not {"grid_mapping_name", "crs_wkt"} & set(attrs):
            raise InputError(
                f"{self.label} describes a projection, but has no grid_mapping_name or proj_params."
            )
        return attrs


def _on_axes(lon: Floats, lat: Floats) -> xr.Dataset:
    x, y = (identified({"axis": axis}, "geographic", which) for which, axis in enumerate("XY"))
    return xr.Dataset(coords={"lat": ("lat", lat, y), "lon": ("lon", lon, x)})


def _gaussian_latitudes(rows: int) -> Floats:
    from scipy.special import roots_legendre

    if rows > MOST_GAUSSIAN_ROWS:
        raise InputError(f"A Gaussian grid may have {MOST_GAUSSIAN_ROWS:,} rows, not {rows:,}.")
    return np.degrees(np.arcsin(roots_legendre(rows)[0]))[::-1]
