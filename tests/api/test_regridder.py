"""A prepared regridder gives what `regrid` gives, for any data on its grid and for no other."""

import inspect
import pickle

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import plfe
from plfe_pipeline.sources.grids.curvilinear import CurvilinearGrid
from support.globe import on_globe, tripolar, winds

COARSE = on_globe(np.arange(1.0, 360, 9), np.arange(30.0, 90, 5))


def masked(field, seed):
    return field.where(np.random.default_rng(seed).random(field.shape) > 0.1)


def test_it_takes_the_options_of_regrid():
    assert inspect.signature(plfe.Regridder).parameters == inspect.signature(plfe.regrid).parameters


@pytest.mark.parametrize("source", [on_globe(), tripolar(halo=True)], ids=["globe", "tripolar"])
@pytest.mark.parametrize(
    "options",
    [
        {"like": COARSE, "error": True, "extend": 1},
        {"refine": 2},
        {"resolution": "6deg", "cell_mean": True},
        {"resolution": "500km", "crs": "EPSG:3413", "bounds": (-3e6, -3e6, 3e6, 3e6)},
    ],
)
def test_other_data_on_the_grid(source, options):
    regridder = pickle.loads(pickle.dumps(plfe.Regridder(masked(source, 0), **options)))
    stack = xr.concat([masked(source**2, seed) for seed in (1, 2)], "time")
    for data in (stack.rename("other"), stack.chunk(time=1).to_dataset().transpose(...)):
        xr.testing.assert_identical(regridder(data), plfe.regrid(data, **options))
    assert regridder(stack.chunk(time=1)).chunks


def test_no_grid_is_built_or_searched_again(monkeypatch):
    source = tripolar()
    regridder, expected = plfe.Regridder(source, like=COARSE), plfe.regrid(source, like=COARSE)
    monkeypatch.setattr(CurvilinearGrid, "__init__", None)
    monkeypatch.setattr(CurvilinearGrid, "locate", None)
    xr.testing.assert_identical(regridder(source.copy(deep=True)), expected)


def test_nodes_with_no_position():
    source = tripolar()
    source.nav_lon[:4, :9] = source.nav_lat[:4, :9] = -999
    regridder = plfe.Regridder(source, like=COARSE)
    xr.testing.assert_identical(regridder(2 * source), plfe.regrid(2 * source, like=COARSE))


def test_it_holds_no_fields():
    stack = on_globe().expand_dims(time=200).copy()
    assert len(pickle.dumps(plfe.Regridder(stack, like=stack))) < stack.nbytes / 50


@pytest.mark.parametrize(
    ("source", "change", "message"),
    [
        (on_globe(), lambda f: f[1:], "'lat' has 44 nodes, not 45"),
        (on_globe(), lambda f: f[::-1], "'lat' has other values"),
        (on_globe(), lambda f: f.assign_coords(lon=f.lon + 0.01), "'lon' has other values"),
        (tripolar(), lambda f: f.assign_coords(nav_lat=f.nav_lat - 0.01), "'nav_lat' has other"),
        (on_globe(), lambda f: f.values, "Expected an xarray"),
    ],
)
def test_another_grid_is_refused_by_name(source, change, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.Regridder(source, like=COARSE)(change(source))


def test_options_that_name_variables_serve_a_part_of_the_dataset():
    data = winds(on_globe()).assign(g=on_globe(), wet=on_globe() > -0.5, kind=on_globe().round())
    regridder = plfe.Regridder(
        data, like=COARSE, mask="wet", vectors=[("u", "v")], nearest=["kind"]
    )
    xr.testing.assert_equal(regridder(data.g), regridder(data).g)
    xr.testing.assert_equal(regridder(data.g), plfe.regrid(data.g, like=COARSE, mask=data.wet))


@pytest.mark.filterwarnings("ignore::plfe.PlfeWarning")
@pytest.mark.parametrize(
    ("name", "fields"),
    [("roms_nordic.nc", ["ubar", "vbar", "zeta"]), ("wrfout_moving_nest.nc", [])],
)
def test_staggered_and_moving_models(real_file, name, fields):
    from plfe_pipeline.io.read.variables import select_variables

    data = plfe.open_dataset(real_file(f"models/{name}"))
    data = select_variables(data, fields or ["T2"]).load()
    regridder = plfe.Regridder(data, resolution="0.1deg")
    xr.testing.assert_identical(regridder(data), plfe.regrid(data, resolution="0.1deg"))


def test_a_grid_that_it_was_not_prepared_for_leaves_nothing_behind():
    other = on_globe(np.arange(2.0, 360, 4)).rename(lon="lon_u")
    other.lon_u.attrs["units"] = "degrees_east"
    data = xr.Dataset({"g": on_globe(), "h": on_globe() ** 2, "other": other})
    regridder = plfe.Regridder(data.g, like=COARSE)
    size = len(pickle.dumps(regridder))
    xr.testing.assert_identical(regridder(data), plfe.regrid(data, like=COARSE))
    assert "other" in regridder(data) and len(pickle.dumps(regridder)) < size + 200


def test_on_a_cluster():
    stack = xr.concat([masked(tripolar(), seed) for seed in range(3)], "time")
    regridder = plfe.Regridder(stack, like=COARSE, stencil=4)
    with Client(
        n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None
    ) as client:
        sent = client.submit(regridder, stack).result()
        lazy = regridder(stack.chunk(time=1)).compute()
    xr.testing.assert_identical(sent, regridder(stack))
    xr.testing.assert_identical(lazy, sent)
