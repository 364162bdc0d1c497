"""Model and satellite files as their makers wrote them."""

import json
import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import plfe
from support.globe import g
from support.models import bearing_of, flow, flow_error, in_space

pytestmark = pytest.mark.filterwarnings("ignore::plfe.PlfeWarning")

# A field of each file, its true positions, and a step of the target in degrees.
FILES = {
    "models/cmip5_bcc_csm1_zos.nc": ("zos", "lon", "lat", 1.3),
    "models/cmip6_bcc_esm1_pbo.nc": ("pbo", "longitude", "latitude", 1.3),
    "models/cmip6_cesm2_tos.nc": ("tos", "lon", "lat", 1.3),
    "models/cmip6_cnrm_tos.nc": ("tos", "lon", "lat", 1.3),
    "models/cmip6_ecearth3_deptho.nc": ("deptho", "longitude", "latitude", 1.3),
    "models/cmip6_gfdl_areacello.nc": ("areacello", "lon", "lat", 1.3),
    "models/nemo_gyre_T.nc": ("toce", "nav_lon", "nav_lat", 0.4),
    "models/nemo_gyre_U.nc": ("uoce", "nav_lon", "nav_lat", 0.4),
    "models/nemo_gyre_V.nc": ("voce", "nav_lon", "nav_lat", 0.4),
    "models/nemo_gyre_mesh_mask.nc": ("e1t", "glamt", "gphit", 0.4),
    "models/nemo_orca025_northsea_U.nc": ("uos", "nav_lon", "nav_lat", 0.3),
    "models/roms_arctic20_zlevels.nc": ("zeta", "longitude", "latitude", 0.2),
    "models/roms_nordic.nc": ("zeta", "lon_rho", "lat_rho", 0.02),
    "models/wps_geo_em.nc": ("HGT_M", "XLONG_M", "XLAT_M", 0.7),
    "models/wrfout_moving_nest.nc": ("T2", "XLONG", "XLAT", 0.06),
    "satellites/amsr2_l2p.nc": ("sea_surface_temperature", "lon", "lat", 0.3),
    "satellites/ascat_l2_winds.nc": ("wind_speed", "lon", "lat", 0.4),
    "satellites/goes16_cloud_top.nc": ("HT", "x", "y", 0.5),
    "models/gaussian_with_groups.nc": ("T", "lon", "lat", 1.3),
    "grib/regular_msl.grib": ("prmsl", "longitude", "latitude", 1.3),
    "grib/nam_lambert.grib2": ("t", "longitude", "latitude", 0.5),
}


def opened(real_file, name):
    group = {"group": "isobaricInhPa"} if "lambert" in name else {}
    return plfe.open_dataset(real_file(name), **group)


def degrees_of_nodes(source, x, y):
    x, y = source[x].values.astype(float), source[y].values.astype(float)
    x, y = np.meshgrid(x, y) if x.ndim == 1 else (x, y)
    if "goes_imager_projection" not in source.variables:
        return x, y
    attrs = source.goes_imager_projection.attrs
    crs, height = pyproj.CRS.from_cf(attrs), attrs["perspective_point_height"]
    at = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(
        x * height, y * height
    )
    return np.where(np.isfinite(at), at, np.nan)


def spacing(points):
    """The diagonal of each node's cell, from its shorter step along each axis."""
    sides = []
    for axis in (0, 1):
        steps = np.linalg.norm(np.diff(np.moveaxis(points, axis, 0), axis=0), axis=-1)
        padded = np.pad(steps, ((1, 1), (0, 0)), constant_values=np.nan)
        sides.append(np.moveaxis(np.fmin(padded[1:], padded[:-1]), 0, axis))
    return np.hypot(*sides)


@pytest.mark.parametrize("name", FILES)
def test_a_smooth_function_on_a_file_s_own_positions(real_file, name):
    field, x, y, step = FILES[name]
    source = opened(real_file, name)
    source = source.isel(dict.fromkeys(source[field].dims[:-2], -1)).set_coords([x, y])
    lon, lat = degrees_of_nodes(source, x, y)
    wet = np.isfinite(source[field].values) & (abs(lat) <= 90) & ((lon != 0) | (lat != 0))
    if "mask_rho" in source:
        wet &= source.mask_rho.values > 0.5
    if "tmask" in source:
        wet &= source.tmask.values[0] > 0
    truth = np.where(wet, g(lon, lat), np.nan)
    source = source.drop_vars(
        [
            v
            for v in source
            if v not in (field, "mask_rho")
            and "grid_mapping" in source[v].attrs | source[v].encoding
        ]
    )
    source[field] = source[field].copy(data=truth)

    out = plfe.regrid(source, resolution=f"{step}deg")[field]

    lats, lons = np.meshgrid(*(out[dim].values for dim in out.dims), indexing="ij")
    there = out.notnull().values
    error = abs(out.values - g(lons, lats))[there]
    assert np.percentile(error, 99.9) < 1e-3 * np.ptp(truth[wet])
    points = in_space(np.where(abs(lat) <= 90, lon, np.nan), lat)
    distance, node = KDTree(points[wet]).query(in_space(lons, lats))
    cells = distance / spacing(points)[wet][node]
    assert cells[there].max() <= 1
    assert there[cells < 0.1].mean() > 0.99  # and the water is not left out


def put_flow(source, u, v, positions, bearings):
    for part, name in enumerate((u, v)):
        values = flow(*positions[part], bearings[part])[part]
        source[name] = source[name].copy(data=np.broadcast_to(values, source[name].shape))


def along_rows(lon, lat):
    return bearing_of(np.gradient(in_space(lon, lat), axis=-2, edge_order=2), lon, lat)


def test_a_flow_on_the_roms_grid(real_file):
    source = opened(real_file, "models/roms_nordic.nc")[
        ["ubar", "vbar", "angle", "mask_rho", "mask_u", "mask_v"]
    ]

    def halfway(name, axis):  # The file's own positions of the faces are all zero.
        values = np.moveaxis(source[name].values.astype(float), axis, 0)
        return np.moveaxis(
            values + np.diff(values, axis=0, append=2 * values[-1:] - values[-2:-1]) / 2, 0, axis
        )

    positions = [(halfway("lon_rho", axis), halfway("lat_rho", axis)) for axis in (1, 0)]
    put_flow(source, "ubar", "vbar", positions, [halfway("angle", axis) for axis in (1, 0)])
    error = flow_error(plfe.regrid(source, resolution="0.02deg"), "ubar", "vbar")
    assert error.size > 2000 and error.max() < 1e-3


@pytest.mark.parametrize(
    "name, u, v, positions, step",
    [
        ("models/wrfout_moving_nest.nc", "U", "V", ["XLONG_U XLAT_U", "XLONG_V XLAT_V"], 0.1),
        ("models/wrfout_moving_nest.nc", "U10", "V10", ["XLONG XLAT"] * 2, 0.1),
        ("grib/nam_lambert.grib2", "u", "v", ["longitude latitude"] * 2, 1),
        (
            "models/nemo_gyre_[UV].nc",
            "uoce",
            "voce",
            [f"nav_lon_grid_{p} nav_lat_grid_{p}" for p in "UV"],
            0.5,
        ),
    ],
)
def test_a_flow_on_a_model_s_grid(real_file, name, u, v, positions, step):
    source = (
        plfe.open_dataset(real_file("models") / name[7:])
        if "[" in name
        else opened(real_file, name)
    )
    source = source[[u, v]].isel(
        bottom_top=0, isobaricInhPa=0, depthu=0, depthv=0, missing_dims="ignore"
    )
    places = [[source[c].values.astype(float) for c in pair.split()] for pair in positions]
    put_flow(source, u, v, places, [along_rows(*place) for place in places])
    out = plfe.regrid(source, resolution=f"{step}deg")
    error = flow_error(out, u, v, *out[u].dims[:-3:-1])
    assert error.size > 1000 and error.max() < 1e-3


def test_the_arctic_ocean_of_a_tripolar_file_with_no_pole(real_file):
    source = opened(real_file, "models/cmip5_bcc_csm1_zos.nc")
    ocean = xr.ones_like(source.zos).where(source.zos.notnull() & (source.lat > 70))
    assert_allclose(plfe.integrate(ocean), 11.2e12, rtol=0.01)


def test_the_sahara_has_no_depth_and_the_arctic_no_holes(real_file):
    with pytest.warns(plfe.PlfeWarning, match="stored corners"):
        out = plfe.regrid(
            opened(real_file, "models/cmip6_ecearth3_deptho.nc"), resolution=2, cell_mean=True
        ).load()
    assert (out.deptho.sel(lat=slice(18, 28), lon=slice(0, 28)) == 0).all()
    assert_allclose(out.deptho_wet_fraction.sel(lat=slice(-60, 90)), 1, atol=1e-3)


def test_the_distance_of_a_misplacing_mapping_is_given(real_file):
    with pytest.warns(plfe.PlfeWarning, match=r"grid mapping puts X and Y up to \S+ km"):
        plfe.regrid(opened(real_file, "models/roms_arctic20_zlevels.nc"), resolution="1deg")


def test_land_does_not_leak_into_roms_salinity(real_file):
    source = opened(real_file, "models/roms_nordic.nc").isel(s_rho=0)
    out, wet = plfe.regrid(source, resolution="0.02deg"), source.salt.where(source.mask_rho > 0.5)
    assert "mask_rho for" in json.loads(out.plfe_inferred)["mask"][0]
    land = float(source.salt.where(source.mask_rho < 0.5).mean())
    assert land < wet.min() - 5 and out.salt.min() > wet.min() - 1


@pytest.mark.parametrize(
    "point, field, mask", [("T", "toce", "tmask"), ("U", "uoce", "umask"), ("V", "voce", "vmask")]
)
def test_nemo_s_mask_file_serves_each_grid(real_file, point, field, mask):
    source, masks = (
        opened(real_file, f"models/nemo_gyre_{part}.nc") for part in (point, "mesh_mask")
    )
    with pytest.warns(plfe.PlfeWarning, match="exactly 0.*mask="):
        plfe.regrid(source, refine=1)
    with warnings.catch_warnings(action="error", category=plfe.PlfeWarning):
        out = plfe.regrid(source, refine=1, mask=masks)
    assert np.array_equal(out[field].notnull(), masks[mask] == 1)
