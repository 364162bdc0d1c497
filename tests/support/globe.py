"""Small grids with a known truth on them."""

import numpy as np
import xarray as xr


def g(lon, lat):
    """A field that is smooth on the whole sphere."""
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    return np.sin(lat) + np.cos(lat) * np.cos(lon - np.radians(40))


def on_globe(lon=None, lat=None, f=g):
    """A field on a longitude-latitude grid; by default g at the centres of 4° cells."""
    lon = np.arange(0.0, 360, 4) if lon is None else np.asarray(lon)
    lat = np.arange(-88.0, 90, 4) if lat is None else np.asarray(lat)
    values = f(lon[None, :], lat[:, None]) + np.zeros((len(lat), len(lon)))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), "g")


def on_plane(values, x=None, y=None, **attrs):
    """An array of (y, x) on a plane, by default with nodes one unit apart."""
    values = np.asarray(values)
    y = np.arange(float(values.shape[0])) if y is None else y
    x = np.arange(float(values.shape[1])) if x is None else x
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), "f", attrs)


def wave(x, y):
    return np.sin(0.21 * x + 0.3) * np.cos(0.17 * y)


def waves(rows=30, columns=40):
    return on_plane(wave(np.arange(columns), np.arange(rows)[:, None]))


def worst(result, f=g, x="lon", y="lat"):
    """The largest error of a result, which must have no gaps."""
    truth = xr.apply_ufunc(f, result[x], result[y])
    return float(abs(result - truth).max(skipna=False))


def nearest_node_mask(wet, factor):
    """Where a refinement of an open grid has a wet node among its nearest."""
    for axis in (0, 1):
        t = np.arange((wet.shape[axis] - 1) * factor + 1) / factor
        low, high = np.ceil(t - 0.5).astype(int), np.floor(t + 0.5).astype(int)
        wet = wet.take(low, axis) | wet.take(high, axis)
    return wet


def tripolar(pivot="F", halo=False, columns=120, rows=50):
    """Confocal ellipses about the north pole, of which the last is the slit between two poles.

    The fold lies between two rows (F) or on one (T). `halo` adds ORCA's repeated columns and row.
    """
    j = np.arange(rows + halo) - (rows - (0.5 if pivot == "F" else 1))
    i = np.arange(-halo, columns + halo) + (0.5 if pivot == "F" else 0)
    z = 0.45 * np.cosh(0.035 * j[:, None] + 2j * np.pi * i / columns) * np.exp(1.3j)
    lon, lat = -np.degrees(np.angle(z)), 90 - 2 * np.degrees(np.arctan(np.abs(z)))
    coords = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
    return xr.DataArray(g(lon, lat), coords, ("y", "x"), "g")


def solid_rotation(lon, lat):
    """The eastward and northward wind of a rotation about an axis through the equator."""
    lon, lat = np.radians(lon), np.radians(lat)
    return -np.sin(lat) * np.cos(lon), np.sin(lon) + 0 * lat


def winds(grid, x="lon", y="lat"):
    """That wind on a grid, with its CF names."""
    u, v = (c.transpose(*grid.dims) for c in solid_rotation(*xr.broadcast(grid[x], grid[y])))
    u.attrs, v.attrs = {"standard_name": "eastward_wind"}, {"standard_name": "northward_wind"}
    return xr.Dataset({"u": u, "v": v})
