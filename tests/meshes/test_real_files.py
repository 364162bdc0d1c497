"""Real meshes, through the commands and against SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import CloughTocher2DInterpolator, LinearNDInterpolator

import plfe
from plfe_pipeline.sources.survey import take_inventory
from support import meshes
from support.commands import command

FILES = {
    "meshes/adh_san_diego.nc": (None, "elevation", "400"),
    "meshes/chesapeake_depth.nc": (None, "depth", "0.04deg"),
    "meshes/cmip6_icon_tas.nc": (None, "tas", "5deg"),
    "meshes/fesom_sst.nc": ("meshes/fesom_mesh.nc", "sst", "5deg"),
    "meshes/healpix_psi.nc": ("healpix-nested", "psi", "5deg"),
    "meshes/lfric_rain.nc": (None, "conv_rain", "5deg"),
    "meshes/mpas_qu1920.nc": (None, "gridSpacing", "5deg"),
    "grib/reduced_gaussian.grib": (None, "u10", "5deg"),
}


def mesh_for(name, real_file):
    mesh = FILES[name][0]
    return real_file(mesh) if mesh and mesh.endswith(".nc") else mesh


def nodes_of(name, real_file):
    mesh = mesh_for(name, real_file)
    mesh = mesh if mesh is None or isinstance(mesh, str) else plfe.open_dataset(mesh)
    variable = take_inventory(plfe.open_dataset(real_file(name)), mesh=mesh).variables[
        FILES[name][1]
    ]
    x, y = variable.grid.node_coordinates()
    return x[0], y[0], variable.field().first_slice()[0].astype(float)


@pytest.mark.parametrize("name", FILES)
def test_each_file_goes_through_the_commands(name, real_file, tmp_path):
    (_, field, step), (x, y, values) = FILES[name], nodes_of(name, real_file)
    flags = ["--mesh", mesh] if (mesh := mesh_for(name, real_file)) else []
    assert "of a mesh's" in command("info", real_file(name), *flags).output
    command("regrid", real_file(name), tmp_path / "out.nc", "--resolution", step, *flags)
    out, room = xr.load_dataset(tmp_path / "out.nc")[field], 0.3 * np.ptp(values)
    assert values.min() - room < out.min() < out.max() < values.max() + room
    assert out.notnull().mean() > (0.999 if np.ptp(y) > 170 and np.abs(y).max() <= 90 else 0.2)
    names = ("x", "y") if "diego" in name else ("lon", "lat")
    pd.DataFrame(dict(zip(names, (x[::37], y[::37]), strict=True))).to_csv(
        tmp_path / "at.csv", float_format="%.17g", index=False
    )
    command(
        "sample", real_file(name), tmp_path / "at.csv", tmp_path / "at.nc", "--var", field, *flags
    )
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "at.nc")[field].squeeze(), values[::37], 1e-6, 1e-9 * room
    )


@pytest.mark.parametrize("name", ["meshes/chesapeake_depth.nc", "meshes/fesom_sst.nc"])
def test_held_out_values_beat_scipys(name, real_file):
    x, y, values = nodes_of(name, real_file)
    held = np.random.default_rng(0).random(len(x)) < 0.1
    kept = xr.DataArray(values[~held], {"lon": ("n", x[~held]), "lat": ("n", y[~held])}, "n")
    peers = (LinearNDInterpolator, CloughTocher2DInterpolator)
    found = [peer(np.c_[x, y][~held], values[~held])(x[held], y[held]) for peer in peers]
    errors = np.array([plfe.sample(kept, {"lon": x[held], "lat": y[held]}), *found]) - values[held]
    ours, *theirs = np.sqrt(np.square(errors[:, np.isfinite(errors).all(0)]).mean(1))
    assert ours < 0.95 * min(theirs)


@pytest.mark.parametrize("name", [n for n in FILES if "healpix" not in n and "diego" not in n])
def test_each_mesh_is_a_target_that_reads_back(name, real_file, tmp_path):
    world = meshes.grid(np.arange(0, 360, 4), np.arange(-88, 89, 4), ("lon", "lat"))
    world["f"] = ("lat", "lon"), meshes.on_earth(*np.meshgrid(world.lon, world.lat))
    world.to_netcdf(tmp_path / "in.nc")
    out = tmp_path / ("out.zarr" if "icon" in name or "fesom" in name else "out.nc")
    command(
        "regrid", tmp_path / "in.nc", out, "--like", mesh_for(name, real_file) or real_file(name)
    )
    written = take_inventory(plfe.open_dataset(out)).variables["f"]
    (x, y), layout = written.grid.node_coordinates(), written.grid.layout
    np.testing.assert_allclose(written.field().first_slice(), meshes.on_earth(x, y), atol=1e-6)
    np.testing.assert_allclose(y[0], nodes_of(name, real_file)[1], atol=1e-5)
    assert layout.mesh.convention == ("bare nodes" if "grib" in name else "UGRID")


def test_one_variable_keeps_its_faces_in_every_command(tmp_path):
    meshes.two_seas().to_netcdf(source := tmp_path / "seas.nc")
    pd.DataFrame({"x": [15.0], "y": [8.0], "value": [2.0]}).to_csv(
        tmp_path / "obs.csv", index=False
    )
    command("regrid", source, tmp_path / "a.nc", "--var", "level", "--resolution", "0.5")
    assert xr.load_dataset(tmp_path / "a.nc").level.sel(y=9.5).isnull().all()
    command("gradient", source, tmp_path / "b.nc", "--var", "on_faces")
    slopes = xr.load_dataset(tmp_path / "b.nc")
    assert slopes.d_dy.attrs["location"] == "face" and not slopes.d_dy.any()
    statistics = "--length-scale", 3, "--background-error", 1, "--error", 0.1, "--barriers"
    command(
        "assimilate", source, tmp_path / "obs.csv", tmp_path / "c.nc", "--var", "level", *statistics
    )
    out = xr.load_dataset(tmp_path / "c.nc")
    assert out.increment.max() > 0.9 and not out.increment.where(out.node_y > 9.5, 0).any()
    command(
        "regrid",
        source,
        tmp_path / "d.csv",
        "--var",
        "level",
        "--like",
        source,
        "--location",
        "face",
    )
    assert set(pd.read_csv(tmp_path / "d.csv").level) == {1, 5}
