"""Weight files: what plfe and CDO make of them, and the two commands."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import plfe
from plfe.stencils.covariances import stencil_covariances
from support.commands import command
from support.globe import on_globe, tripolar, waves, winds

LIKE = on_globe(np.arange(1.0, 360, 9), np.arange(-87.0, 90, 6))


def ocean(field):
    return xr.concat([field.where(field < 0.9), (field**2).where(field < 0.5)], "level")


@pytest.mark.filterwarnings("ignore:.*(wet in target_mask|cannot show the whole)")
@pytest.mark.parametrize(
    ("source", "options"),
    [
        (ocean(tripolar(halo=True)), {"like": LIKE, "stencil": 6, "extend": 1, "limits": (0, 1)}),
        (ocean(tripolar()), {"refine": 2, "stencil": 3, "prior": plfe.Matern(1.5, 0.4)}),
        (ocean(tripolar()), {"like": LIKE, "cell_mean": True}),
        (winds(on_globe()), {"resolution": "900km", "crs": "EPSG:3413", "stencil": 4}),
        (on_globe(), {"like": LIKE, "stencil": 4, "mask": on_globe() > 0, "target_mask": LIKE < 1}),
        (waves(), {"refine": 2, "stencil": 4, "domain": plfe.Domain.box(3.2, 4.2, 20.2, 21.2)}),
    ],
)
def test_a_loaded_regridder_is_the_saved_one(tmp_path, source, options):
    regridder = plfe.Regridder(source, **options)
    regridder.save(tmp_path / "w.nc")
    plfe.load(tmp_path / "w.nc").save(tmp_path / "again.nc", "scrip")
    loaded = plfe.load(tmp_path / "again.nc")
    xr.testing.assert_equal(loaded(source), regridder(source))
    assert (loaded.weights != regridder.weights).nnz == 0
    with pytest.raises(plfe.InputError, match="not on the grid"):
        loaded(LIKE)


def test_the_layout_of_esmf(tmp_path):
    source = ocean(on_globe())[0]
    regridder = plfe.Regridder(source, like=LIKE, cell_mean=True)
    regridder.save(tmp_path / "w.nc")
    with xr.open_dataset(tmp_path / "w.nc") as w:
        assert w.plfe_weights_format == 2 and w.src_grid_dims.values.tolist() == [90, 45]
        means = np.bincount(w.row - 1, w.S * source.values.ravel()[w.col - 1], w.sizes["n_b"])
        np.testing.assert_allclose(means, regridder(source).g.fillna(0).values.ravel(), atol=1e-13)
        np.testing.assert_allclose([w.area_a.sum(), w.area_b.sum()], 4 * np.pi)
        total = (w.area_a * w.mask_a * source.fillna(0).values.ravel()).sum()
        np.testing.assert_allclose((means * w.area_b * w.frac_b).sum(), total)


@pytest.mark.parametrize(
    ("name", "method"),
    [("nemo_curvilinear_tos.nc", ("--stencil", 8)), ("oisst_global_2deg.nc", ("--cell-mean",))],
)
def test_cdo_applies_the_weights_and_gets_the_same_values(cdo, real_file, tmp_path, name, method):
    field = "tos" if "tos" in name else "sst"
    source, weights, ours, theirs = (tmp_path / f"{n}.nc" for n in ("in", "w", "plfe", "cdo"))
    cdo("-b", "F64", f"selname,{field}", real_file(name), source)
    command("weights", source, weights, "--like", "r72x36", *method, "--format", "scrip")
    command("regrid", source, ours, "--weights", weights)
    cdo(f"remap,r72x36,{weights}", source, theirs)
    with xr.open_dataset(ours) as a, xr.open_dataset(theirs) as b:
        assert a[field].count() > 1000
        np.testing.assert_allclose(a[field].values, b[field].values, rtol=1e-11, atol=1e-11)


def test_nothing_is_lost_and_bad_files_are_named(tmp_path):
    path, regridder = tmp_path / "w.nc", plfe.Regridder(waves(), refine=2, stencil=2)
    regridder.save(path)
    whole = path.read_bytes()
    for arguments, message in (
        ((path,), "overwrite"),
        ((tmp_path / "w.zarr",), "must end in .nc"),
        ((tmp_path / "x.nc", "nco"), "format must be"),
    ):
        with pytest.raises(plfe.InputError, match=message):
            regridder.save(*arguments)
    assert path.read_bytes() == whole

    def changed(name, change):
        (tmp_path / name).write_bytes(whole)
        with netCDF4.Dataset(tmp_path / name, "a") as file:
            change(file)
        return tmp_path / name

    (tmp_path / "short.nc").write_bytes(whole[: len(whole) // 2])
    waves().to_netcdf(tmp_path / "field.nc")
    for bad, message in (
        (changed("a.nc", lambda f: f["S"].__setitem__(5, 0.123)), "is damaged"),
        (changed("b.nc", lambda f: f.setncattr("plfe_weights_format", 3)), "Upgrade plfe"),
        (changed("c.nc", lambda f: f.delncattr("plfe_weights_format")), "another tool's"),
        (tmp_path / "short.nc", "is cut short"),
        (tmp_path / "field.nc", "nor a regridder's weights"),
    ):
        with pytest.raises(plfe.InputError, match=message):
            plfe.load(bad)


def test_a_file_of_format_1_opens_and_names_the_same_covariances(tmp_path):
    regridder = plfe.Regridder(waves(), refine=2, stencil=4)
    regridder.save(tmp_path / "w.nc")
    with netCDF4.Dataset(tmp_path / "w.nc", "a") as file:
        file.plfe_weights_format = 1
    xr.testing.assert_equal(plfe.load(tmp_path / "w.nc")(waves()), regridder(waves()))
    two_nodes_apart = [  # along x, as the code that wrote format 1 had them
        [0.9048, 0.9854, 0.6894, 0.9047, 0.4826, 0.9146, 0.9879, 0.7286],
        [0.9195, 0.5483, 0.8940, 0.9824, 0.6466, 0.8873, 0.4146, 0.8680],
        [0.9214, 0.7339, 0.9324, 0.6065, 0.7788, 0.8825, 0.9394, 0.9692],
    ]
    shares, rates, *_ = stencil_covariances("auto")
    found = (shares * np.exp(-4 * rates[:, 1])).sum(1)
    np.testing.assert_allclose(found[:24], np.ravel(two_nodes_apart), atol=1e-4)


def test_the_commands_refuse_what_cannot_work(tmp_path):
    source, weights, out = (tmp_path / f"{name}.nc" for name in ("in", "w", "out"))
    waves().to_netcdf(source)
    assert "--stencil" in command("weights", source, weights, "--refine", 2, status=2).output
    making = "--refine", 2, "--stencil", 4
    assert "input" in command("weights", source, source, *making, "--overwrite", status=2).output
    assert "4,661 targets" in command("weights", source, weights, *making).output
    refused = command("regrid", source, out, "--weights", weights, "--extend", 1, status=2)
    assert "--extend does not go with --weights" in refused.output
    command("regrid", source, out, *making)
    assert (
        "not on the grid"
        in command("regrid", out, tmp_path / "b.nc", "--weights", weights, status=2).output
    )
