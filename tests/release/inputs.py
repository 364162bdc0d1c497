"""The inputs of the pinned cases, from closed forms. Changing one means recording again.

No target lies half-way between nodes by chance, where rounding could decide its mask.
"""

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

import plfe

LON = {"units": "degrees_east", "standard_name": "longitude"}
LAT = {"units": "degrees_north", "standard_name": "latitude"}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}


def scatter(count, step):
    """Numbers spread over (0, 1) that, unlike random ones, no library's release can change."""
    return (0.5 + np.sqrt(step) * np.arange(1, count + 1)) % 1


def waves(x, y, phase=0.0):
    return np.sin(0.5 * x + 0.2 * y + phase) * np.cos(0.45 * y) + 0.2 * np.sin(1.3 * x - 0.9 * y)


def with_land(values):
    """Blank an island and a wavy shore in the last two dimensions."""
    j, i = np.indices(values.shape[-2:])
    land = (np.hypot(i - 20.3, j - 12.6) < 3.1) | (i < 3.2 + 2 * np.sin(0.4 * j))
    return np.where(land, np.nan, values)


def grid(lon, lat):
    return xr.Dataset(coords={"lat": ("lat", lat, LAT), "lon": ("lon", lon, LON)})


def sea():
    """A regional grid with a coast."""
    out = grid(-40 + 0.5 * np.arange(36), 20 + 0.5 * np.arange(28))
    height = with_land(waves(out.lon.values, out.lat.values[:, None]))
    attrs = {"units": "m", "standard_name": "sea_surface_height_above_geoid"}
    return out.assign(ssh=(("lat", "lon"), height, attrs)).assign_attrs(title="A generated sea")


def layers():
    """Days and depths, of which the deeper has more land, and variables of other types."""
    ssh = sea().ssh.drop_attrs(deep=False)
    days = xr.DataArray([1.0, 1.5], {"time": pd.date_range("2024-01-01", periods=2, unit="s")})
    depths = xr.DataArray([1.0, 0.4], {"depth": ("depth", [5.0, 100.0], {"units": "m"})})
    heat = (10 + days * depths * ssh).where((depths.depth < 50) | (ssh.lat < 31.2))
    basin = (1 + (ssh.lon > -30.2) + 2 * (ssh.lat > 26.2)).astype("int16").T
    return xr.Dataset(
        {
            "temp": heat.astype("float32").assign_attrs(units="degC", cell_methods="time: mean"),
            "basin": basin.assign_attrs(flag_values=[1, 2, 3, 4], flag_meanings="a b c d"),
            "tide": ssh * np.exp(0.3j * ssh.lon.values),
            "forcing": days,
        }
    )


def stretched():
    """Uneven plain axes, of which one descends, stored with x first."""
    x, y = 9 * np.linspace(0.2, 1.3, 30) ** 1.5, 8 * np.cos(np.linspace(0.3, 2.2, 24))
    values = with_land(waves(x, y[:, None]))
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), name="field").T


def globe():
    """A closed longitude and both poles, with a continent and a wind."""
    out = grid(10.0 * np.arange(36), -85 + 10.0 * np.arange(18))
    lon, lat = np.meshgrid(np.radians(out.lon), np.radians(out.lat))
    scalar = np.exp(np.cos(lat) * np.sin(lon + 0.3)) + np.sin(lat) ** 3
    scalar[6:11, 9:14] = np.nan
    u, v = np.cos(lat) + np.sin(lat) * np.cos(lon), -np.sin(lon)
    dims = ("lat", "lon")
    return out.assign(
        q=(dims, scalar),
        u=(dims, u, {"standard_name": "eastward_wind", "units": "m s-1"}),
        v=(dims, v, {"standard_name": "northward_wind", "units": "m s-1"}),
    )


def curvilinear(shape=(26, 32), step=0.41):
    """A turned and curved grid over the sea, with a current along its rows and columns."""
    j, i = step * np.indices(shape)
    lon = -37.13 + 0.95 * i - 0.2 * j + 0.006 * j**2
    lat = 21.07 + 0.17 * i + 0.9 * j + 0.1 * np.sin(0.4 * i)
    dims = ("j", "i")
    fields = {
        "sst": (dims, with_land(waves(lon, lat)), {"units": "K"}),
        "uo": (dims, with_land(waves(lon, lat, 1)), {"standard_name": "sea_water_x_velocity"}),
        "vo": (dims, with_land(waves(lon, lat, 2)), {"standard_name": "sea_water_y_velocity"}),
    }
    return xr.Dataset(fields, {"nav_lon": (dims, lon, LON), "nav_lat": (dims, lat, LAT)})


def _mapped(x, y, mapping):
    (x_name, x_values, _), (y_name, y_values, _) = x, y
    values = with_land(waves(0.4 * np.arange(len(x_values)), np.c_[0.4 * np.arange(len(y_values))]))
    field = ((y_name, x_name), values, {"grid_mapping": "crs"})
    return xr.Dataset({"ice": field}, {x_name: x, y_name: y, "crs": ((), 0, mapping)})


def polar():
    """A stereographic grid around the North Pole."""
    x, y = (
        (name, 1e5 * np.arange(size) - 1.23e6, {"standard_name": standard, "units": "m"})
        for name, size, standard in [
            ("x", 30, "projection_x_coordinate"),
            ("y", 26, "projection_y_coordinate"),
        ]
    )
    wkt = pyproj.CRS("+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +R=6371000").to_wkt()
    return _mapped(x, y, {"crs_wkt": wkt})


def rotated():
    x = "rlon", 0.5 * np.arange(30) - 7, {"standard_name": "grid_longitude", "units": "degrees"}
    y = "rlat", 0.5 * np.arange(26) - 6, {"standard_name": "grid_latitude", "units": "degrees"}
    return _mapped(x, y, ROTATED)


def box(west=-39.07, south=21.03, step=0.713, shape=(16, 22)):
    return grid(west + step * np.arange(shape[1]), south + step * np.arange(shape[0]))


def bay():
    corners = [(-37.1, 21.3), (-24.2, 22.1), (-25.4, 32.3), (-31.1, 29.2), (-36.3, 31.9)]
    return plfe.Domain.from_polygon(corners)


def points(count=60):
    """Places in and around the sea, with times and depths between those of `layers`."""
    return pd.DataFrame(
        {
            "lon": -41 + 19 * scatter(count, 2),
            "lat": 19.5 + 14.5 * scatter(count, 3),
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(count) % 24, "h"),
            "depth": 5 + 95 * scatter(count, 5),
        }
    )


def observations(count=70):
    """Measurements of the sea, of which one is missing and one is far out."""
    table = points(count)[["lon", "lat"]]
    value = waves(table.lon.values, table.lat.values) + 0.2 * scatter(count, 7)
    value[3], value[8] = np.nan, 9.0
    return table.assign(value=value, error=0.05 + 0.1 * scatter(count, 11))


def ensemble():
    ssh = sea().ssh
    members = [waves(ssh.lon.values, ssh.lat.values[:, None], 0.3 * k - 0.6) for k in range(6)]
    height = xr.concat([ssh.copy(data=with_land(member)) for member in members], "member")
    return xr.Dataset({"ssh": height, "salt": (35 + height**2).drop_attrs(deep=False)})


def ripple(x, y):
    return np.sin(3 * x * y) / (1 + y**2)


def lake():
    shore = [(0, 0), (2, 0), (2, 0.9), (1.1, 0.93), (1.17, 2), (0, 1.7)]
    return plfe.Domain.from_polygon(shore)


def ring():
    return plfe.Domain.from_curve(
        lambda t: (1.02 + 0.97 * np.cos(t), 0.99 + 0.91 * np.sin(t)),
        holes=[lambda t: (1.11 + 0.33 * np.cos(t), 0.93 + 0.29 * np.sin(t))],
    )
