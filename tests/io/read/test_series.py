"""Files that differ only in their steps give what xarray gives when it joins them one by one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from plfe_pipeline.engine.graph.file_variables import file_variable
from plfe_pipeline.io import input_arrays

CUTS = {"c.nc": slice(0, 2), "a.nc": slice(2, 3), "d.nc": slice(3, 7), "b.nc": slice(7, 8)}
PACKED = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days, random = pd.date_range("2001-01-01", periods=9).to_numpy(), np.random.default_rng(0)
    heat = random.normal(size=(8, 9, 12)).round(2)
    heat[:, 2, 3] = np.nan
    whole = xr.Dataset(
        {
            "heat": (("time", "lat", "lon"), heat, {"units": "K"}, PACKED),
            "salt": (("lat", "time", "lon"), random.normal(size=(9, 8, 12))),
            "floor": (("lat", "lon"), random.normal(size=(9, 12))),
            "time_bnds": (("time", "side"), np.stack([days[:-1], days[1:]], 1)),
        },
        {
            "time": ("time", days[:-1], {"bounds": "time_bnds"}, {"units": "days since 2000-1-1"}),
            "lat": np.arange(9.0),
            "lon": np.arange(12.0),
        },
    )
    return {
        name: whole.isel(time=cut).copy(deep=True).assign_attrs(title="run", history=name)
        for name, cut in CUTS.items()
    }


def opened(parts, **options):
    for name, part in parts.items():
        part.to_netcdf(name, **options)
    return plfe.open_dataset("*.nc")


def joined(parts):
    each = [xr.load_dataset(name) for name in parts]
    return xr.concat(each, "time", data_vars="minimal", combine_attrs="drop_conflicts")


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_series_is_one_array_in_the_order_of_its_steps(parts, format):
    series = opened(parts, format=format)
    wanted = joined(parts)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(series)), wanted)
    assert series.attrs == {"title": "run"}
    for name in ("heat", "salt"):
        stored = series[name].data.dask[file_variable(series[name].data).key]
        for steps in (5, -1, slice(1, 8, 3), slice(None, None, -2), slice(4, 4)):
            key = tuple({"time": steps, "lat": 4, "lon": slice(2, 9)}[d] for d in series[name].dims)
            np.testing.assert_array_equal(stored[key], wanted[name].values[key])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("heat", {"scale_factor": 0.005}), ("time", {"units": "hours since 2001-01-04"})],
)
def test_a_file_that_is_stored_differently_is_decoded_by_its_own_rules(parts, name, encoding):
    parts["d.nc"][name].encoding |= encoding
    xr.testing.assert_identical(opened(parts), joined(parts))


def test_a_file_on_another_grid_is_not_taken_for_a_step(parts):
    parts["b.nc"]["lon"] = parts["b.nc"].lon + 0.5
    with pytest.raises(plfe.InputError, match="do not join"):
        opened(parts)


def test_every_file_counts_as_an_input(parts):
    series = opened(parts)
    with pytest.raises(plfe.InputError, match="is the input"):
        plfe.write(series.heat * 2, "d.nc", overwrite=True)
    series.close()
    parts["d.nc"]["heat"] += 1
    assert opened(parts).heat.data.name != series.heat.data.name


def test_a_long_read_is_decoded_in_parts_that_join_up(parts, monkeypatch):
    heat = opened(parts).heat.data
    monkeypatch.setattr(input_arrays, "_USUAL_CHUNK", 100)
    key = (slice(1, 8), slice(0, 9, 2), slice(3, 12))
    stored = heat.dask[file_variable(heat).key]
    np.testing.assert_array_equal(stored[key], joined(parts).heat.values[key])
