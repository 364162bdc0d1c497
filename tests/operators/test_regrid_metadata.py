"""What survives a change of grid, what is rebuilt and what is dropped."""

import json
import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import plfe
from support.globe import on_globe, on_plane, tripolar, waves


@pytest.fixture
def model():
    field = on_globe(np.arange(10.0, 40), np.arange(20.0))
    time = xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True)
    sst = field.expand_dims(time=time).astype("f4")
    sst.attrs = {"units": "K", "valid_max": 2.0, "actual_range": [0, 1], "cell_measures": "area: a"}
    dataset = xr.Dataset(
        {
            "sst": sst,
            "a": field * 0 + 1,
            "lat_bnds": (("lat", "nv"), field.lat.values[:, None] + [-0.5, 0.5]),
            "co2": ("time", [370.0, 371.0]),
        },
        {"depth": ((), 5.0, {"units": "m"}), "nv": [0, 1]},
        {"title": "A model", "geospatial_lat_resolution": 1.0},
    )
    dataset.lat.attrs = {"bounds": "lat_bnds", "valid_max": 19.0, "long_name": "nominal latitude"}
    return dataset


def test_what_is_kept_and_what_would_be_stale(model):
    before = model.copy(deep=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", plfe.PlfeWarning)
        fine = plfe.regrid(model, refine=2, limits=(0, None), prior=plfe.Matern(2.5, 0.4))
    xr.testing.assert_identical(model, before)
    assert set(fine.variables) == {"sst", "co2", "time", "depth", "lat", "lon"}
    xr.testing.assert_identical(fine.co2, model.co2)
    assert fine.sst.dtype == "f4" and fine.sst.attrs == {"units": "K"}
    assert fine.lat.attrs == {
        "standard_name": "latitude",
        "units": "degrees_north",
        "axis": "Y",
        "long_name": "nominal latitude",
    }
    assert fine.title == "A model" and "geospatial_lat_resolution" not in fine.attrs
    assert (fine.plfe_operation, fine.plfe_version) == ("regrid", plfe.__version__)
    recorded = {"refine": 2, "prior": "Matern(nu=2.5, kappa=0.4)", "limits": [0, None]}
    assert json.loads(fine.plfe_parameters) == recorded


def test_a_variable_on_one_axis_is_dropped_with_a_warning(model):
    with pytest.warns(plfe.PlfeWarning, match="zonal"):
        assert "zonal" not in plfe.regrid(model.assign(zonal=model.sst.mean("lon")), refine=2)


def test_like_gives_its_own_names_and_bounds(model):
    like = model.isel(lat=slice(3, 9)).rename(lon="longitude", lat="latitude")
    out = plfe.regrid(model, like=like)
    assert out.sst.dims == ("time", "latitude", "longitude")
    xr.testing.assert_identical(out.lat_bnds, like.lat_bnds)
    assert "bounds" not in plfe.regrid(model.sst, like=like).latitude.attrs


def test_names_that_would_collide_are_refused(model):
    with pytest.raises(plfe.InputError, match="sst_error"):
        plfe.regrid(model.assign(sst_error=model.sst), refine=2, error=True)
    with pytest.raises(plfe.InputError, match="'y'"):
        plfe.regrid(on_globe().expand_dims(y=2), like=tripolar())


def test_an_unnamed_array_stays_unnamed():
    assert plfe.regrid(waves().rename(None), refine=2).name is None
    assert list(plfe.regrid(waves().rename(None), refine=2, error=True)) == ["field", "field_error"]


def test_a_crs_is_kept_without_its_old_geotransform():
    attrs = {**pyproj.CRS(32631).to_cf(), "GeoTransform": "0 1 0 0 0 1"}
    raster = waves().assign_coords(spatial_ref=((), 0, attrs))
    raster.encoding["grid_mapping"] = "spatial_ref"
    for target in ({"refine": 2}, {"like": on_plane(np.zeros((3, 3)))}):
        out = plfe.regrid(raster, **target)
        assert out.encoding == {"grid_mapping": "spatial_ref"}
        assert out.spatial_ref.crs_wkt == attrs["crs_wkt"]
        assert "GeoTransform" not in out.spatial_ref.attrs
    assert "GeoTransform" in raster.spatial_ref.attrs


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_packing_and_chunks_of_the_source_do_not_reach_the_output(model, tmp_path, suffix):
    packing = {"dtype": "i2", "scale_factor": 1e-2, "_FillValue": -32768, "chunksizes": (1, 7, 7)}
    model.to_netcdf(tmp_path / "in.nc", encoding={"sst": packing})
    with xr.open_dataset(tmp_path / "in.nc", chunks={}) as source:
        fine = plfe.regrid(source, refine=3, chunks=20)
        (fine.to_zarr if suffix == "zarr" else fine.to_netcdf)(tmp_path / f"out.{suffix}")
        with xr.open_dataset(tmp_path / f"out.{suffix}") as stored:
            assert stored.sst.encoding["dtype"].kind == "f"
            assert stored.time.dt.calendar == "360_day"
            assert_allclose(stored.sst, plfe.regrid(source.load(), refine=3).sst, atol=1e-12)


def test_positions_stored_as_variables_are_found():
    fine = plfe.regrid(tripolar().to_dataset().reset_coords(), refine=2)
    assert list(fine) == ["g"] and fine.nav_lat.shape == fine.g.shape


def test_two_grids_in_one_dataset_each_keep_their_own_nodes():
    shifted = on_globe(np.arange(2.0, 360, 4)).rename(lon="lon_u", lat="lat_u")
    out = plfe.regrid(xr.Dataset({"t": on_globe(), "u": shifted}), refine=2)
    assert out.u.dims == ("lat", "lon")
    assert_allclose(out.u, out.t, atol=1e-9)


def test_a_coordinate_along_the_old_grid_is_dropped_with_a_warning(model):
    with pytest.warns(plfe.PlfeWarning, match="basin"):
        assert "basin" not in plfe.regrid(model.assign_coords(basin=model.a), refine=2).coords


def test_a_missing_grid_mapping_is_not_pointed_to(model):
    model.sst.attrs["grid_mapping"] = "crs"
    assert "grid_mapping" not in plfe.regrid(model, refine=2).sst.attrs
    assert model.sst.grid_mapping == "crs"


@pytest.mark.parametrize("chunks", [None, 50])
def test_no_slices_at_all(model, chunks):
    assert plfe.regrid(model.sst[:0], refine=2, chunks=chunks).values.shape == (0, 39, 59)
