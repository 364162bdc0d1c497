import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.analyses import globe, network, plane, random_members

OI = {"length_scale": 3, "background_error": 1}


def one(**columns):
    return pd.DataFrame({"x": 5.0, "y": 5.0, "value": 2.0, "error": 1.0, **columns})


def series(times=None):
    times = pd.date_range("2020-01-01", periods=3, freq="6h") if times is None else times
    return plane(12, 12).expand_dims(time=times, depth=[0.0, 10, 100])


def test_each_row_has_its_status_in_the_order_given():
    field = globe().sel(lat=slice(60, -60)) + 10
    field.loc[{"lat": 20, "lon": 20}] = np.nan
    rows = {
        "no value": (0, 0, np.nan, 1),
        "used": (100, 0, 12, 1),
        "bad position": (0, 999, 12, 1),
        "on land": (20, 20, 12, 1),
        "off the grid": (0, 80, 12, 1),
        "bad error": (-100, 0, 12, 0),
        "rejected": (-50, 0, 10 + 3.01 * 2**0.5, 1),
    }
    obs = pd.DataFrame(
        [*rows.values(), (-999, 0, 12, 1), (0, 40, np.inf, 1)],
        columns=["LON", "Latitude", "value", "error"],
    )
    out = plfe.assimilate(field, obs, length_scale=300, background_error=1, reject=3)
    assert out.status.values.tolist() == [*rows, "bad position", "no value"]
    np.testing.assert_allclose(
        out.innovation, [np.nan, 2, np.nan, np.nan, np.nan, 2, 3.01 * 2**0.5, np.nan, np.nan]
    )
    assert out.residual[1] == pytest.approx(1)
    xr.testing.assert_allclose(
        out.analysis,
        plfe.assimilate(field, obs[1:2], length_scale=300, background_error=1).analysis,
    )
    assert plfe.assimilate(field, obs, length_scale=300, background_error=1).status[6] == "used"


def test_innovations_and_residuals_are_samples():
    field = random_members(plane(30, 30), 1, 5)[0]
    field[10:15, 8:20] = np.nan
    obs = network(field, 80)
    out = plfe.assimilate(field, obs, **OI)
    np.testing.assert_allclose(out.innovation, obs.value - plfe.sample(field, obs).values)
    np.testing.assert_allclose(out.residual, obs.value - plfe.sample(out.analysis, obs).values)
    summary, used = plfe.observation_statistics(out), out.status.values == "used"
    assert summary["count"].tolist() == [used.sum()] * 2
    assert summary.rms["residual"] == pytest.approx(
        np.sqrt(np.mean(out.residual.values[used] ** 2))
    )
    assert summary["mean"]["innovation"] == pytest.approx(out.innovation.values[used].mean())


@pytest.mark.parametrize("error", [1, 1e-12])
def test_the_same_station_twice_counts_twice(error):
    out = plfe.assimilate(plane(12, 12), one(value=[1.0, 3.0], error=error), **OI)
    assert (out.status == "used").all()
    assert out.analysis[5, 5] == pytest.approx(2 / (1 + error**2 / 2), rel=1e-4)


@pytest.mark.parametrize("obs", [one(value=[np.nan]), one(x=[99.0]), one(value=[]), one(x=[0.0])])
@pytest.mark.parametrize(
    "options", [OI, {"method": "letkf", "localization": 4}, {"method": "letkf"}]
)
def test_no_usable_observation_gives_the_background_and_a_warning(obs, options):
    ensemble = random_members(plane(12, 12), 4, 3).where(lambda a: a.x > 0)
    background = ensemble if "method" in options else ensemble[0]
    with pytest.warns(plfe.PlfeWarning, match="No observation is usable"):
        out = plfe.assimilate(background, obs, **options)
    xr.testing.assert_equal(out.analysis, background)


@pytest.mark.parametrize("kind", ["csv", "parquet", "nc", "dataset"])
def test_every_kind_of_table(kind, tmp_path):
    obs = network(plane(12, 12), 9).rename(columns={"value": "temp", "error": "sd"})
    source = tmp_path / f"obs.{kind}"
    if kind == "csv":
        obs.to_csv(source, sep=";", decimal=",", encoding="utf-16", index=False)
    elif kind == "parquet":
        obs.to_parquet(source)
    elif kind == "nc":
        obs.to_xarray().to_netcdf(source)
    else:
        source = obs.to_xarray()
    options = {"value": "temp", "error": "sd", **OI}
    xr.testing.assert_allclose(
        plfe.assimilate(plane(12, 12), source, **options),
        plfe.assimilate(plane(12, 12), obs, **options),
    )


def test_observations_go_to_the_nearest_time():
    obs = one(
        time=["2020-01-01 07:00", "2020-01-01 14:59", "2020-01-01 15:01", "2020-01-01", None],
        depth=[10, 0, 0, 146, 0],
    )
    out = plfe.assimilate(series(), obs, **OI)
    assert out.status.values.tolist() == [
        "used",
        "used",
        "no matching time",
        "no matching depth",
        "no matching time",
    ]
    np.testing.assert_allclose(out.increment[..., 5, 5], [[0, 0, 0], [0, 1, 0], [1, 0, 0]])


@pytest.mark.parametrize(
    ("tolerance", "used"),
    [
        ("30min", [1, 0, 1]),
        (np.timedelta64(2, "h"), [1, 1, 1]),
        (2, [1, 1, 0]),
        ({"time": "0s", "depth": 1}, [1, 0, 0]),
    ],
)
def test_tolerance(tolerance, used):
    obs = one(
        time=pd.to_datetime(["2020-01-01 06:00", "2020-01-01 07:00", "2020-01-01 06:00"]),
        level=[10, 10, 13],
    )
    out = plfe.assimilate(series(), obs, tolerance=tolerance, **OI)
    np.testing.assert_array_equal(out.status == "used", used)


def test_a_360_day_calendar():
    times = xr.date_range("2001-01-30", periods=3, freq="30D", calendar="360_day")
    out = plfe.assimilate(series(times), one(time=["2001-02-30"], depth=0), **OI)
    np.testing.assert_allclose(out.increment[:, 0, 5, 5], [0, 1, 0])


def test_a_single_time_takes_every_observation_unless_there_is_a_tolerance():
    field, obs = series()[1, 0], one(time=pd.to_datetime(["2020-01-01 06:30", "2020-03-01 00:00"]))
    with pytest.warns(plfe.PlfeWarning, match="tolerance="):
        assert (plfe.assimilate(field, obs, **OI).status == "used").all()
    assert plfe.assimilate(field, obs, tolerance="1h", **OI).status.values.tolist() == [
        "used",
        "no matching time",
    ]


@pytest.mark.parametrize(
    ("field", "obs"),
    [
        (series(), one(depth=[0])),
        (series(), one(time=["2020-01-01"])),
        (series(pd.to_datetime(["2020-01-01"] * 2)), one(time=["2020-01-01"], depth=0)),
    ],
    ids=["no time", "no depth", "repeated time"],
)
def test_an_observation_that_could_belong_to_several_slices_is_an_error(field, obs):
    with pytest.raises(plfe.InputError, match="could belong to"):
        plfe.assimilate(field, obs, **OI)


def test_names_types_and_attributes_survive():
    field = (
        plane(12, 12)
        .astype("f4")
        .assign_attrs(units="K", standard_name="air_temperature")
        .assign_coords(height=2.0)
    )
    out = plfe.assimilate(
        xr.Dataset({"t": field, "q": field + 1}, attrs={"title": "run"}),
        one(value=[2.0]),
        observed="t",
        **OI,
    )
    assert set(out.data_vars) == {
        "t_analysis",
        "t_increment",
        "t_analysis_error",
        "q",
        "innovation",
        "residual",
        "status",
    }
    assert out.t_analysis.attrs == field.attrs and out.attrs["title"] == "run" and out.height == 2
    assert out.t_increment.dtype == "f4" and out.t_increment.units == out.innovation.units == "K"
    assert (field == 0).all()


LETKF = {"method": "letkf", "length_scale": None, "background_error": None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "3dvar"}, "method must be"),
        ({"length_scale": None}, "Give length_scale"),
        ({"length_scale": np.nan}, "length_scale must be a positive"),
        ({"background_error": None}, "Give background_error"),
        ({"background_error": -1}, "background_error must be a positive"),
        ({"background_error": plane(12, 12) - 1}, "missing or negative"),
        ({"background_error": plane(12, 12) * np.nan}, "missing or negative"),
        ({"background_error": plane(12, 13)}, "differ along 'x'"),
        ({"covariance": "cubic"}, "covariance must be one of"),
        ({"localization": 5}, 'option of method="letkf"'),
        ({"error": 0}, "error must be a positive"),
        ({"error": "sd"}, "no column 'sd'"),
        ({"value": "temp"}, "no column 'temp'"),
        ({"reject": -3}, "reject must be"),
        ({"tolerance": "3h"}, "nothing to apply to"),
        ({"barriers": "no"}, "True or False"),
        ({"observed": "salt"}, "no field 'salt'"),
        (LETKF, "member_dim="),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.assimilate(plane(12, 12), one(value=[2.0]), **{**OI, **options})


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        (1, {}, "from 2 to"),
        (3, {"inflation": 0}, "inflation"),
        (3, {"relaxation": 2}, "relaxation"),
        (3, {"prior": "auto"}, "linear"),
        (3, {"chunks": {"member": 1}}, "cannot cut"),
    ],
)
def test_bad_ensemble_options_are_named(members, options, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.assimilate(
            random_members(plane(12, 12), members, 3), one(value=[2.0]), method="letkf", **options
        )


def test_the_measured_column_is_not_taken_for_a_coordinate_of_its_name():
    field = plane(12, 12).expand_dims(t=[0.0, 20.0])
    with pytest.raises(plfe.InputError, match="could belong to"):
        plfe.assimilate(field, one(T=[18.0]), value="T", **OI)
