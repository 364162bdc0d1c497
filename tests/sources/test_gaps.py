"""Nodes with no position do not exist, a jump in a grid is an edge, and corners are checked."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from support.globe import g, on_globe, tripolar, worst
from support.models import BOX, on_positions, sheared

pytestmark = pytest.mark.filterwarnings("error::plfe.PlfeWarning")

WIDE = xr.Dataset(coords={"lat": np.arange(-5, 65, 0.9), "lon": np.arange(-5, 45, 0.9)})
HOLES = {
    "a block": np.s_[:12, 15:30],
    "a lake": np.s_[15:20, 20:25],
    "rows": np.s_[:3],
    "one node": np.s_[20, 20],
    "a pair": np.s_[20, 20:22],
}


@pytest.mark.parametrize("dummy", [np.nan, 0.0, -1.0, -999.0, 9.969209968386869e36])
@pytest.mark.parametrize("hole", HOLES)
def test_a_missing_position_is_land_that_stretches_no_cell(hole, dummy):
    lon, lat = sheared(*np.mgrid[:40, :50].astype(float))
    values = g(lon, lat)
    values[HOLES[hole]] = np.nan
    good = on_positions(lon.copy(), lat.copy(), values)
    lon[HOLES[hole]] = lat[HOLES[hole]] = dummy
    bad = on_positions(lon, lat, np.nan_to_num(values, nan=99.0))  # Whatever is there is not used.
    assert_allclose(plfe.regrid(bad, like=WIDE), plfe.regrid(good, like=WIDE), atol=2e-5)
    assert_allclose(plfe.integrate(bad), plfe.integrate(good), rtol=2e-5)
    means = [plfe.regrid(each, like=WIDE, cell_mean=True).f_wet_fraction for each in (bad, good)]
    assert_allclose(*means, atol=2e-3)


def test_missing_positions_on_a_tripolar_grid_keep_its_fold_and_its_wrap():
    field = tripolar(halo=True)
    for name in ("nav_lon", "nav_lat"):
        field[name].values[5:20, 100:] = 0
    field[5:20, 100:] = np.nan
    cap = xr.Dataset(coords={"lat": np.arange(60.0, 91), "lon": np.arange(0.0, 360, 5)})
    assert_allclose(
        plfe.regrid(field, like=cap), plfe.regrid(tripolar(halo=True), like=cap), atol=1e-7
    )


def test_a_target_and_a_refinement_have_no_value_where_they_have_no_position():
    lon, lat = sheared(*np.mgrid[:40, :50].astype(float))
    lon[:12, 15:30] = lat[:12, 15:30] = 0
    holed = on_positions(lon, lat)
    assert_array_equal(plfe.regrid(on_globe(), like=holed).isnull(), lon == 0)
    fine = plfe.regrid(holed, refine=2)
    assert_array_equal(fine.isnull(), fine.lon.isnull())
    assert abs(fine - g(fine.lon, fine.lat)).where(fine.notnull(), 0).max(skipna=False) < 1e-4


def test_positions_that_are_all_missing_are_refused():
    with pytest.raises(plfe.InputError, match="give no node a position"):
        plfe.regrid(on_positions(np.zeros((9, 9)), np.zeros((9, 9))), like=BOX)


@pytest.fixture
def swaths():
    j, i = np.mgrid[:60, :42]
    lon, lat = 0.225 * i + 6.5 * (i > 20) + 0.01 * j, 0.225 * j - 7
    return on_positions(lon, lat, g(lon, lat) + 10 * (i > 20))


@pytest.mark.parametrize("turned", [lambda f: f, lambda f: f[::-1, ::-1].T.chunk(25)])
def test_two_swaths_have_nothing_between_them_and_do_not_mix(swaths, turned):
    box = xr.Dataset(coords={"lat": np.arange(-2, 2, 0.25), "lon": np.arange(1, 15, 0.05)})
    out = plfe.regrid(turned(swaths), like=box).transpose("lat", "lon")
    across = (out.lon - 0.01 * (out.lat + 7) / 0.225).transpose("lat", "lon")
    assert_array_equal(out.isnull(), (across > 0.225 * 20.5) & (across < 0.225 * 20.5 + 6.5))
    error = out - g(out.lon, out.lat) - 10 * (out.lon > 8)
    assert abs(error).where(out.notnull(), 0).max(skipna=False) < 1e-6
    means = plfe.regrid(turned(swaths), like=box, cell_mean=True).f
    assert means.sel(lon=slice(5.3, 11.2)).count() == 0


def test_two_swaths_have_the_area_the_nodes_and_the_labels_of_both(swaths):
    halves = swaths[:, :21], swaths[:, 21:]
    assert_allclose(plfe.integrate(swaths), sum(map(plfe.integrate, halves)), rtol=1e-6)
    fine = plfe.regrid(swaths, refine=2)
    assert_allclose(fine, xr.concat([plfe.regrid(h, refine=2) for h in halves], "i"), atol=1e-7)
    assert_allclose(plfe.gradient(swaths).d_dx[:, 21:], plfe.gradient(halves[1]).d_dx, atol=1e-9)
    sides = plfe.sample(swaths > 5, {"lon": [4.8, 5.6, 11.5], "lat": [0.0] * 3}, nearest=True)
    assert sides.values.tolist() == [False, False, True]


def test_scan_lines_that_overlap_are_each_fitted_alone():
    j, i = np.mgrid[:60, :41]
    spread = 1 + ((i - 20) / 20) ** 2  # Each scan of ten lines widens towards its ends.
    lon, lat = 0.1 * i, 0.1 * (j // 10 * 10 + (j % 10 - 4.5) * spread)
    box = xr.Dataset(coords={"lat": np.arange(0, 5, 0.037), "lon": np.arange(0, 4, 0.13)})
    assert worst(plfe.regrid(on_positions(lon, lat), like=box)) < 1e-6
    with pytest.warns(plfe.PlfeWarning, match="counts twice"):
        plfe.integrate(on_positions(lon, lat))


def test_a_jump_across_part_of_a_grid_is_not_bridged():
    j, i = np.mgrid[:40, :50]
    lon, lat = 0.5 * i + 0.01 * j + 30 * np.clip((8 - j) / 8, 0, 1) * (i > 25), 0.5 * j
    out = plfe.sample(on_positions(lon, lat), {"lon": [25.0, 5.0], "lat": [0.5, 0.5]})
    assert_allclose(out, [np.nan, g(5, 0.5)], atol=1e-7)


def with_corners():
    j, i = np.mgrid[:40, :50]
    corners = sheared(j[..., None] + [-0.5, -0.5, 0.5, 0.5], i[..., None] + [-0.5, 0.5, 0.5, -0.5])
    source = on_positions(*sheared(j, i)).to_dataset()
    for name, values in zip(("lon", "lat"), corners, strict=True):
        source[f"{name}_bnds"] = ("j", "i", "corner"), values
        source[name].attrs = source[name].attrs | {"bounds": f"{name}_bnds"}
    return source


def astray(source):
    source.lon_bnds[:, 24, 1:3] = 0


def shrunk(source):
    source.lat_bnds[...] = (source.lat_bnds + source.lat) / 2


@pytest.mark.parametrize("spoil", [astray, shrunk])
def test_unsound_corners_are_rebuilt_with_a_warning(spoil):
    source = with_corners()
    expected = plfe.regrid(source, like=BOX, cell_mean=True)
    spoil(source)
    with pytest.warns(plfe.PlfeWarning, match="source's 2,000 cells, the stored corners"):
        out = plfe.regrid(source, like=BOX, cell_mean=True)
    assert_allclose(out.f, expected.f, atol=1e-9)
    assert_allclose(out.f_wet_fraction, 1)
    with pytest.warns(plfe.PlfeWarning, match="target's 2,000 cells"):
        assert worst(plfe.regrid(on_globe(), like=source, cell_mean=True).g) < 0.05


def test_unsound_corners_on_land_need_no_warning():
    source = with_corners()
    astray(source)
    source.f[:, 24] = np.nan
    assert plfe.regrid(source, like=BOX, cell_mean=True).f_wet_fraction.min() < 0.5


def test_a_refinement_of_a_grid_with_corners_has_its_own():
    fine = plfe.regrid(with_corners(), refine=2)
    j, i = np.mgrid[:79, :99][..., None] / 2
    lon, lat = sheared(j + np.array([-1, -1, 1, 1]) / 4, i + np.array([-1, 1, 1, -1]) / 4)
    assert_allclose(fine[fine.lon.attrs["bounds"]], lon, atol=2e-3)
    assert_allclose(fine[fine.lat.attrs["bounds"]], lat, atol=2e-3)


@pytest.mark.parametrize("turned", [lambda f: f, lambda f: f[::-1].chunk(9)])
def test_an_axis_that_leaves_out_the_tropics(turned):
    lat = np.arange(-89.0, 90, 2)
    caps = on_globe(lat=lat[abs(lat) > 36])
    caps = turned(caps + 10 * (caps.lat > 0)).rename("f")
    box = xr.Dataset(coords={"lat": np.arange(-90, 90.1, 1.25), "lon": np.arange(1.0, 360, 11)})
    out = plfe.regrid(caps, like=box).compute()
    assert_array_equal(out.isnull().all("lon"), abs(box.lat) < 36)
    assert worst((out - 10 * (out.lat > 0)).where(abs(out.lat) > 36, drop=True)) < 1e-6
    area = 4 * np.pi * 6371e3**2 * (1 - np.sin(np.radians(36)))
    assert_allclose(plfe.integrate(xr.ones_like(caps)), area, rtol=1e-9)
    means = plfe.regrid(caps, like=box, cell_mean=True)
    assert_array_equal(means.f.isnull().all("lon"), abs(box.lat) + 0.625 < 36)
    assert abs(plfe.regrid(caps, refine=2).lat).min() == 37
    assert plfe.gradient(caps).d_dy.notnull().all()
    assert plfe.sample(caps > -9, {"lon": [5.0, 5.0], "lat": [20.0, 40.0]}).values.tolist() == [
        False,
        True,
    ]


@given(
    top=st.integers(0, 30),
    left=st.integers(0, 40),
    size=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    dummy=st.sampled_from([np.nan, 0.0, -999.0]),
    ways=st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])),
)
def test_any_block_of_missing_positions_in_any_order_of_storage(top, left, size, dummy, ways):
    lon, lat = sheared(*np.mgrid[:40, :50].astype(float))
    hole, values = np.s_[top : top + size[0], left : left + size[1]], g(lon, lat)
    values[hole] = np.nan
    expected = plfe.regrid(on_positions(lon.copy(), lat.copy(), values), like=BOX)
    lon[hole] = lat[hole] = dummy
    stored = on_positions(lon, lat, values)[:: ways[0], :: ways[1]]
    assert_allclose(plfe.regrid(stored, like=BOX), expected, atol=2e-5)
