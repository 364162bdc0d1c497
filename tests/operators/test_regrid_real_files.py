"""Public files, through the command and into plain xarray."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator

import plfe
from plfe_pipeline.cf.positions.search import find_layout
from support.commands import command
from support.globe import g, nearest_node_mask

FILES = {
    "bcsd_obs_1999.nc": ("tas", (65, 161)),
    "era5_ensemble_10members.nc": ("t", (121, 240)),
    "eraint_uvz.nc": ("u", (481, 960)),
    "ice5g_21k_1deg.nc": ("Topo", (359, 720)),
    "lux_elev.tif": (None, (179, 189)),
    "nemo_curvilinear_tos.nc": ("tos", (659, 720)),
    "oisst_global_2deg.nc": ("ice", (179, 360)),
    "ostia_monthly.nc": ("surface_temperature", (35, 864)),
    "ssh_blacksea_20160707.nc": ("ugos", (111, 239)),
    "toa_brightness_stereographic.nc": ("data", (319, 511)),
    "tos_O1_2001-2002.nc": ("tos", (339, 360)),
    "uv300_gaussian.nc": ("U", (127, 256)),
}


@pytest.mark.parametrize("file", FILES)
def test_a_file_needs_no_option_but_the_target(file, real_file, tmp_path):
    command("regrid", real_file(file), tmp_path / "out.zarr", "--refine", 2)
    source, (name, shape) = plfe.open_dataset(real_file(file)), FILES[file]
    name, layout = name or next(iter(source)), find_layout(source)
    fine = xr.open_zarr(tmp_path / "out.zarr", decode_times=False, consolidated=False)
    assert fine[name].dims == source[name].dims and fine[name].shape[-2:] == shape
    nodes = fine.isel(dict.fromkeys(layout.dims, slice(None, None, 2)))
    assert_allclose(nodes[name], source[name], rtol=1e-6, atol=1e-9)
    for axis in (layout.x, layout.y):
        assert_allclose(nodes[axis.name], axis, rtol=0, atol=2e-6 * float(abs(axis).max()))


def test_global_sea_surface_height_four_times_finer(real_file, tmp_path):
    path = real_file("ssh_global_20190223.nc")
    command("regrid", path, tmp_path / "ssh.zarr", "--var", "adt", "--refine", 4)
    fine = xr.open_zarr(tmp_path / "ssh.zarr", consolidated=False).adt[0].values
    source = xr.load_dataset(path).adt[0].values
    assert fine.shape == (2877, 5760)
    assert_allclose(fine[::4, ::4], source, rtol=0, atol=1e-12)
    wet = np.isfinite(np.c_[source, source[:, :1]])
    assert_array_equal(np.isfinite(fine), nearest_node_mask(wet, 4)[:, :-1])
    # Curvature across the seam is like that across the columns beside it.
    bends = np.sqrt(np.nanmean(np.diff(np.c_[fine[:, -40:], fine[:, :40]], 2) ** 2, axis=0))
    assert bends[36:42].max() < 1.5 * np.r_[bends[:36], bends[42:]].max()


def test_a_smooth_field_on_nemo_beats_triangulation_tenfold(real_file):
    tos = xr.load_dataset(real_file("nemo_curvilinear_tos.nc")).tos[0]
    lon, lat, wet = tos.nav_lon.values, tos.nav_lat.values, tos.notnull().values
    out = plfe.regrid(tos.copy(data=np.where(wet, g(lon, lat), np.nan)), resolution=1)
    lon, lat = (lon[wet] + np.c_[[-360.0, 0, 360]]).ravel(), np.tile(lat[wet], 3)
    near = abs(lon) < 190
    targets = np.meshgrid(out.lon, out.lat)
    linear = LinearNDInterpolator(np.c_[lon, lat][near], g(lon, lat)[near])(*targets)
    both = np.isfinite(linear + out.values)
    ours, theirs = (np.sqrt(np.mean((v - g(*targets))[both] ** 2)) for v in (out.values, linear))
    assert both.sum() > 42_000 and ours < theirs / 10
