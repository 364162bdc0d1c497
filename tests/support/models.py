"""Small model grids with a known truth on them."""

import numpy as np
import xarray as xr

from support.globe import g

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
BOX = xr.Dataset(coords={"lat": np.arange(44, 56, 0.7), "lon": np.arange(16, 30, 0.7)})


def sheared(j, i):
    """The longitude and latitude at any indices of a grid that is turned and slightly bent."""
    return 10 + 0.5 * i + 0.1 * j + 0.001 * i * j, 40 + 0.5 * j + 0.05 * i


def on_positions(lon, lat, values=None, name="f"):
    """A field, by default g, with 2-D coordinates."""
    coords = {"lon": (("j", "i"), lon, EAST), "lat": (("j", "i"), lat, NORTH)}
    return xr.DataArray(g(lon, lat) if values is None else values, coords, ("j", "i"), name)


def in_space(lon, lat):
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def flow(lon, lat, bearing=0.0):
    """A solid-body flow's components: `bearing` radians north of east, and square to that."""
    velocity = np.cross([0.3, -0.8, 0.52], in_space(lon, lat))
    u, v = (
        (velocity * axis).sum(-1) for axis in (in_space(lon + 90, 0 * lat), in_space(lon, lat + 90))
    )
    return u * np.cos(bearing) + v * np.sin(bearing), v * np.cos(bearing) - u * np.sin(bearing)


def bearing_of(along, lon, lat):
    """The angle north of east of vectors in space."""
    east, north = in_space(lon + 90, 0 * lat), in_space(lon, lat + 90)
    return np.arctan2((along * north).sum(-1), (along * east).sum(-1))


def flow_along_grid(j, i, positions=sheared):
    """That flow along a grid's rows, and square to them, at any indices."""
    along = in_space(*positions(j, i + 1e-4)) - in_space(*positions(j, i - 1e-4))
    return flow(*positions(j, i), bearing_of(along, *positions(j, i)))


def flow_error(result, u, v, x="lon", y="lat"):
    """The error of eastward and northward components, as a share of the speed, where they exist."""
    first, lon, lat = xr.broadcast(result[u], result[x], result[y])
    east, north = flow(lon.values, lat.values)
    second = result[v].values.reshape(first.shape)
    error = np.hypot(first.values - east, second - north) / np.hypot(east, north)
    return error[np.isfinite(error)]


def nominal_tripolar():
    """Regular up to 65°N, with a bipolar cap: the nominal axes and the true positions."""
    x, y = np.arange(1.5, 360, 3), np.arange(-78.75, 90, 2.5)
    lon, lat = np.meshgrid(x, y)
    rim, turn = np.tan(np.radians(12.5)), np.radians(lon)
    height = np.arctan(np.tan(np.radians(90 - lat) / 2) / rim) * np.sign(np.sin(turn))
    cap = np.tanh(np.arctanh(np.cos(turn)) / 2 + 1j * height)
    true_lon = np.where(lat > 65, np.degrees(np.angle(cap)) % 360, lon)
    return x, y, true_lon, np.where(lat > 65, 90 - 2 * np.degrees(np.arctan(abs(cap) * rim)), lat)
