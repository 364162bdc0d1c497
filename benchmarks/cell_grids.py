"""Grids of every kind with their cells' areas and exact means, all worked out without plfe."""

from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import ConvexHull

ROOTS, WEIGHTS = np.polynomial.legendre.leggauss(8)
LON, LAT = {"units": "degrees_east"}, {"units": "degrees_north"}


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def degrees(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def polygon_areas(corners):
    """Of polygons of great circles (lon or lat, ..., corner), on the unit sphere."""
    points = unit_vectors(*corners)
    a, b, c = points[..., :1, :], points[..., 1:-1, :], points[..., 2:, :]
    volumes, dots = (a * np.cross(b - a, c - a)).sum(-1), (a * b + b * c + c * a).sum(-1)
    return np.abs(2 * np.arctan2(volumes, 1 + dots).sum(-1))


def quads_of(lattice):
    """The four corners of each cell of a lattice (lon or lat, y, x)."""
    low, high = lattice[:, :-1], lattice[:, 1:]
    return np.stack([low[..., :-1], low[..., 1:], high[..., 1:], high[..., :-1]], -1)


def lattice_of(quads):
    low = np.concatenate([quads[..., 0], quads[..., -1:, 1]], 2)
    return np.concatenate([low, np.concatenate([quads[:, -1:, :, 3], quads[:, -1:, -1:, 2]], 2)], 1)


def means_over_quads(function, quads):
    """The means of a function of degrees over quadrilaterals of great circles."""
    (a, b, c, d), total, area = np.moveaxis(unit_vectors(*quads), -2, 0), 0, 0
    rule = list(zip((ROOTS + 1) / 2, WEIGHTS, strict=True))
    for s, across in rule:
        low, high = a + s * (b - a), d + s * (c - d)
        for t, up in rule:
            point = low + t * (high - low)
            normal = np.cross((1 - t) * (b - a) + t * (c - d), high - low)
            weight = across * up * np.abs((point * normal).sum(-1)) / (point**2).sum(-1) ** 1.5
            total, area = total + weight * function(*degrees(point)), area + weight
    return total / np.where(area > 0, area, np.nan)


@dataclass
class BoxGrid:
    """The cells between some meridians and parallels."""

    x: np.ndarray
    y: np.ndarray

    @classmethod
    def around(cls, lon, lat):
        x, y = (np.pad(nodes, 1, "reflect", reflect_type="odd") for nodes in (lon, lat))
        return cls((x[1:] + x[:-1]) / 2, ((y[1:] + y[:-1]) / 2).clip(-90, 90))

    @property
    def areas(self):
        return np.outer(np.diff(np.sin(np.radians(self.y))), np.radians(np.diff(self.x)))

    @property
    def nodes(self):
        lon, lat = ((lines[1:] + lines[:-1]) / 2 for lines in (self.x, self.y))
        for end, inner in ((0, 1), (-1, -2)):  # A half cell at a pole has its node there.
            if abs(self.y[end]) == 90 and np.isclose(*np.diff(self.y)[[end, inner]] * [2, 1]):
                lat[end] = self.y[end]
        return lon, lat

    @property
    def for_esmf(self):
        return np.array(np.meshgrid(*self.nodes)), np.array(np.meshgrid(self.x, self.y))

    def holding(self, values):
        """A Dataset of `f`, with the cells' bounds."""
        (lon, lat), dims = self.nodes, ("time", "lat", "lon")[-values.ndim :]
        coords = {
            "lon": ("lon", lon, LON | {"bounds": "lon_bnds"}),
            "lat": ("lat", lat, LAT | {"bounds": "lat_bnds"}),
        }
        if values.ndim > 2:
            coords["time"] = "time", np.arange(len(values)), {"units": "days since 2001-01-01"}
        bounds = {
            f"{name}_bnds": ((name, "two"), np.column_stack([lines[:-1], lines[1:]]))
            for name, lines in (("lon", self.x), ("lat", self.y))
        }
        return xr.Dataset({"f": (dims, values), **bounds}, coords)

    def means(self, function):
        x, y = (v[:-1, None] + np.diff(v)[:, None] * (ROOTS + 1) / 2 for v in (self.x, self.y))
        up = WEIGHTS * np.cos(np.radians(y))
        values = function(*np.broadcast_arrays(x, y[:, :, None, None])) @ WEIGHTS / 2
        return np.einsum("jai,ja->ji", values, up / up.sum(1, keepdims=True))


@dataclass
class Kind:
    """A grid as a Dataset of `f`, with each cell's area and its node's latitude."""

    example: xr.Dataset
    areas: np.ndarray
    latitudes: np.ndarray
    is_global: bool = True

    def total(self, field):
        return np.nansum(field.values * self.areas)


def rain_on(kind, seed, north_only=False):
    """Showers between dry cells, with some land."""
    rng = np.random.default_rng(seed)
    values = rng.gamma(0.5, size=kind.areas.shape) * (rng.random(kind.areas.shape) < 0.6)
    land = (rng.random(values.shape) < 0.15) | (north_only & (kind.latitudes < 55))
    return kind.example.assign(f=kind.example.f.copy(data=np.where(land, np.nan, values)))


def turned(points, angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return points @ np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])


def latitude_longitude(n=18, west=0.0):
    grid = BoxGrid(west + np.linspace(0, 360, 2 * n + 1), np.linspace(-90, 90, n + 1))
    return Kind(grid.holding(grid.areas), grid.areas, grid.for_esmf[0][1])


def gaussian(n=16, west=0.0):
    """From north to south, with the bounds that give Gauss's weights."""
    roots, weights = np.polynomial.legendre.leggauss(n)
    y = np.degrees(np.arcsin(np.r_[-1, np.cumsum(weights)[:-1] - 1, 1]))
    grid = BoxGrid(west + np.linspace(0, 360, 2 * n + 1), y)
    example = grid.holding(grid.areas)
    example["lat"] = example.lat.copy(data=np.degrees(np.arcsin(roots)))
    return Kind(
        example.isel(lat=slice(None, None, -1)), grid.areas[::-1], grid.for_esmf[0][1][::-1]
    )


def rotated(n=15, west=-180.0):
    plain = latitude_longitude(n, west)
    mapping = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    mapping["grid_mapping_name"] = "rotated_latitude_longitude"
    example = plain.example.drop_vars(["lon_bnds", "lat_bnds"]).rename(lon="rlon", lat="rlat")
    example.rlon.attrs, example.rlat.attrs = (
        {"standard_name": f"grid_{name}", "units": "degrees"} for name in ("longitude", "latitude")
    )
    example["pole"], example.f.attrs["grid_mapping"] = ((), 0, mapping), "pole"
    back = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), 4326, always_xy=True)
    return Kind(example, plain.areas, back.transform(*np.meshgrid(example.rlon, example.rlat))[1])


def curvilinear(n=17, west=0.0):
    """A grid whose poles are displaced, with the corners of its cells."""
    plain = BoxGrid(west + np.linspace(0, 360, 2 * n + 1), np.linspace(-90, 90, n + 1))
    nodes, lattice = (degrees(turned(unit_vectors(*each), 0.6)) for each in plain.for_esmf)
    return with_corners(("y", "x"), nodes, quads_of(lattice))


def with_corners(dims, nodes, corners):
    coords = {
        "lon": (dims, nodes[0], LON | {"bounds": "lon_bnds"}),
        "lat": (dims, nodes[1], LAT | {"bounds": "lat_bnds"}),
    }
    areas, around = polygon_areas(corners), (*dims, "corner")
    variables = {
        "f": (dims, areas),
        "lon_bnds": (around, corners[0]),
        "lat_bnds": (around, corners[1]),
    }
    return Kind(xr.Dataset(variables, coords), areas, nodes[1])


def polar(n=20, west=0.0):
    """A polar stereographic square, which holds everything north of 45°N."""
    crs = pyproj.CRS(f"+proj=stere +lat_0=90 +lat_ts=70 +lon_0={west} +R=6371000")
    lines, to_degrees = np.linspace(-5.5e6, 5.5e6, n + 1), pyproj.Proj(crs)
    nodes = (lines[1:] + lines[:-1]) / 2
    coords = {
        name: (name, nodes, {"standard_name": f"projection_{name}_coordinate", "units": "m"})
        for name in "xy"
    }
    areas = polygon_areas(quads_of(np.array(to_degrees(*np.meshgrid(lines, lines), inverse=True))))
    variables = {"f": (("y", "x"), areas, {"grid_mapping": "crs"}), "crs": ((), 0, crs.to_cf())}
    latitudes = to_degrees(*np.meshgrid(nodes, nodes), inverse=True)[1]
    return Kind(xr.Dataset(variables, coords), areas, latitudes, is_global=False)


def triangles(n=14, west=0.0):
    """A mesh with values on its faces, between points on a Fibonacci spiral."""
    k = np.arange(2 * n * n)
    points = unit_vectors(west + 137.50776 * k, np.degrees(np.arcsin((2 * k + 1) / len(k) - 1)))
    faces = points[ConvexHull(points).simplices]
    return with_corners(("cell",), degrees(faces.mean(1)), degrees(faces))


KINDS = latitude_longitude, gaussian, rotated, curvilinear, polar, triangles


def global_grids():
    return {make.__name__.replace("_", "–"): make() for make in KINDS}
