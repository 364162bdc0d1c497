"""Every command takes each real model and satellite file with no option but its target."""

import numpy as np
import pytest
import xarray as xr

from support.commands import command

# A field of each file, and a step in degrees that puts a few hundred targets on it. The files with
# the most fields take only some, to keep the test quick.
FILES = {
    "models/cmip5_bcc_csm1_zos.nc": ("zos", 10),
    "models/cmip6_bcc_esm1_pbo.nc": ("pbo", 10),
    "models/cmip6_cesm2_tos.nc": ("tos", 10),
    "models/cmip6_cnrm_tos.nc": ("tos", 10),
    "models/cmip6_ecearth3_deptho.nc": ("deptho", 10),
    "models/cmip6_gfdl_areacello.nc": ("areacello", 10),
    "models/gaussian_with_groups.nc": ("T", 10, "--group", "grp1"),
    "models/nemo_gyre_T.nc": ("toce", 1),
    "models/nemo_gyre_U.nc": ("uoce", 1),
    "models/nemo_gyre_V.nc": ("voce", 1),
    "models/nemo_gyre_mesh_mask.nc": ("e3u_0", 1),
    "models/nemo_orca025_northsea_U.nc": ("uos", 2),
    "models/roms_arctic20_zlevels.nc": ("zeta", 1),
    "models/roms_nordic.nc": ("temp", 0.1),
    "models/wps_geo_em.nc": ("HGT_M", 5),
    "models/wrfout_moving_nest.nc": ("T2", 0.25, "--var", "T2", "--var", "U", "--var", "V"),
    "satellites/amsr2_l2p.nc": ("sea_surface_temperature", 2, "--var", "sea_surface_temperature"),
    "satellites/ascat_l2_winds.nc": ("wind_speed", 3, "--var", "wind_speed", "--var", "wind_dir"),
    "satellites/goes16_cloud_top.nc": ("HT", 2),
    "grib/nam_lambert.grib2": ("t", 3, "--group", "isobaricInhPa"),
    "grib/regular_msl.grib": ("prmsl", 10),
}


@pytest.mark.parametrize("name", FILES)
def test_each_command(real_file, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (field, step, *choice), path = FILES[name], real_file(name)
    assert field in command("info", path, *choice[: 2 * ("--group" in choice)]).output
    for out, flags in (("points.nc", []), ("means.nc", ["--cell-mean"])):
        command("regrid", path, out, "--resolution", f"{step}deg", *flags, *choice)
    points, means = (
        xr.load_dataset(out, decode_times=False)[field] for out in ("points.nc", "means.nc")
    )
    first = points[(0,) * (points.ndim - 2)].stack(point=points.dims[-2:]).dropna("point")
    assert len(first) > 20 and means.count() > 20

    lat, lon = (first[dim].values for dim in points.dims[-2:])
    np.savetxt(
        "stations.csv", np.column_stack([lon, lat]), delimiter=",", header="lon,lat", comments=""
    )
    command("sample", path, "stations.csv", "sampled.nc", *choice)
    sampled = xr.load_dataset("sampled.nc", decode_times=False)[field]
    np.testing.assert_allclose(
        sampled.values.reshape(-1, len(lon))[0], first, atol=1e-5 * float(abs(first).max())
    )

    command("integrate", path, "--mean", "--out", "mean.nc", *choice)
    mean = xr.load_dataset("mean.nc", decode_times=False)[field].values.flat[0]
    assert first.min() <= mean <= first.max() or np.isclose(mean, first.mean())
