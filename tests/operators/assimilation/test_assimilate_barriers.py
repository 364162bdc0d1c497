import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.analyses import globe, network, plane, random_members, relative_rms


@pytest.fixture(params=["oi", "letkf"])
def increment(request):
    """The increment by either method, with a reach of a few times `length`."""

    def analyse(field, obs, length, **options):
        obs = pd.DataFrame({"value": 3.0, "error": 0.3, **obs})
        if request.param == "oi":
            return plfe.assimilate(
                field, obs, length_scale=length, background_error=1, **options
            ).increment
        ensemble = random_members(field, 6, 30 * length) + field
        return plfe.assimilate(
            ensemble, obs, method="letkf", localization=4 * length, **options
        ).increment

    return analyse


def test_a_wall_one_node_thick_stops_a_correction(increment):
    field, obs = plane(), {"x": [28.0], "y": 20}
    field[:, 30] = np.nan
    leaky, stopped = increment(field, obs, 5), increment(field, obs, 5, barriers=True)
    assert leaky[20, 32] > 0.5
    assert (stopped[:, 31:] == 0).all() and stopped[:, 30].isnull().all()
    assert relative_rms(stopped[:, :30], leaky[:, :30]) < 0.02


def test_water_does_not_join_at_corners(increment):
    field = plane(40, 40)
    stopped = increment(field.where(field.x != field.y), {"x": [22.0], "y": 20}, 5, barriers=True)
    assert (np.tril(stopped.values, -1) == 0).all() and stopped[20, 23] > 1


def test_a_gap_nearby_joins_two_seas_and_one_far_off_does_not(increment):
    field = plane(120, 40)
    field[3:, 20] = np.nan
    stopped = increment(field, {"x": [18.0, 18.0], "y": [5, 80]}, 3, barriers=True)
    assert stopped[5, 22] > 0.3
    assert (stopped[60:, 21:] == 0).all() and stopped[80, 17] > 1


def test_the_sea_is_one_across_the_first_meridian_and_the_pole(increment):
    field = globe().sel(lat=slice(87, -87))
    field = field.assign_coords(lat=np.linspace(90 - 90 / 35, -90 + 90 / 35, 35))
    field = field.where(abs(field.lon) != 90)
    stopped = increment(field, {"lon": [-2.0, 0], "lat": [0, 87]}, 900, barriers=True)
    assert stopped.sel(lat=0, lon=5, method="nearest") > 1
    assert stopped[0].sel(lon=-180) > 0.5


def test_barriers_change_nothing_in_open_water(increment):
    obs = network(plane(), 100)
    xr.testing.assert_allclose(
        increment(plane(), obs, 4, barriers=True), increment(plane(), obs, 4)
    )


def test_barriers_with_no_taper():
    ensemble = random_members(plane(12, 20), 6, 50)
    ensemble[:, :, 10] = np.nan
    obs = {"x": [3.0], "y": [4.0], "value": [3.0], "error": [0.3]}
    leaky, stopped = (
        plfe.assimilate(ensemble, obs, method="letkf", barriers=b).increment for b in (False, True)
    )
    np.testing.assert_allclose(stopped[:, :10], leaky[:, :10], atol=1e-12)
    assert (stopped[:, 11:] == 0).all() and (leaky[:, 11:] > 0.1).all()
