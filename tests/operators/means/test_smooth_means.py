import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cell_grids as grids
import plfe
from cell_grids import BoxGrid
from support import meshes
from support.globe import on_plane, solid_rotation, tripolar, winds
from support.laziness import computing_nothing

SMOOTH = {"cell_mean": True, "smooth": True}
K = 2 * np.pi / 8


def smooth(source, like, **options):
    return plfe.regrid(source, like=like, **SMOOTH, **options)


def wave(x, y):
    return np.sin(K * x + 0.3) * np.cos(K * y)


def lattice(rows, columns, origin, across, up):
    """Exact means of a plane wave of eight units over parallelograms."""
    j, i = np.mgrid[:rows, :columns]
    x, y = (origin[k] + across[k] * i + up[k] * j for k in (0, 1))
    damping = np.prod(np.sinc(np.array([across, up]) @ [0.6, 0.8] / 8))
    values = damping * np.sin(K * (0.6 * x + 0.8 * y))
    return xr.DataArray(values, {"xc": (("j", "i"), x), "yc": (("j", "i"), y)}, ("j", "i"), "f")


def showers(shape=(30, 40), seed=0):
    rng = np.random.default_rng(seed)
    rain = rng.gamma(0.5, size=shape) * (rng.random(shape) < 0.6)
    return on_plane(np.where(rng.random(shape) < 0.15, np.nan, rain))


def thirds(field):
    x, y = ((np.arange(3 * field.sizes[dim]) - 1) / 3 for dim in "xy")
    return xr.Dataset(coords={"x": x, "y": y})


@pytest.mark.parametrize("step", [1 / 3, 2.3])
@pytest.mark.parametrize("stretch", [0, 3])
def test_exact_means_of_waves_on_the_sphere(step, stretch):
    lines = np.arange(71.0)
    source = BoxGrid(lines, lines + stretch * np.sin(lines / 30))
    target = BoxGrid(np.arange(22.1, 48, step), np.arange(24.2, 50, step))
    out = smooth(source.holding(source.means(wave)), target.holding(target.areas))
    assert_allclose(out.f, target.means(wave), atol=1e-8)


@pytest.mark.parametrize("sides", [((1, 0), (0, 1)), ((0.9, -0.25), (0.3, 1)), ((0, 1), (1, 0.1))])
def test_exact_means_of_waves_on_cells_that_lie_askew(sides):
    target = lattice(12, 14, (36.01, 30), (0.6, -0.25), (0.2, 0.5))
    assert_allclose(smooth(lattice(75, 75, (0, 0), *sides), target).f, target, atol=1e-9)


def test_a_plane_survives_a_jump_in_the_spacing():
    source = BoxGrid(np.r_[0:20, 20:61:2] / 1.0, np.arange(9.0))
    target = BoxGrid(np.arange(5.3, 50, 0.7), np.arange(9.0))
    out = smooth(source.holding(source.means(lambda x, y: 3 * x)), target.holding(target.areas))
    assert_allclose(out.f, target.means(lambda x, y: 3 * x), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"limits": (0, None)}, {"stencil": 5, "limits": (0, 9)}])
def test_every_wet_cell_keeps_its_mean_and_land_stays_land(options):
    rain = showers()
    fine = smooth(rain, thirds(rain), **options).f
    assert_allclose(fine.coarsen(x=3, y=3).reduce(np.mean), rain, atol=1e-14)
    assert (fine.coarsen(x=3, y=3).std() > 0.01).sum() > 300
    assert (fine.min() < 0) == ("limits" not in options)


@pytest.mark.parametrize("stencil", [None, 4])
def test_ice_stays_within_its_limits_and_open_water_stays_exactly_open(stencil):
    ice = (showers() * 2).clip(max=1)
    fine = smooth(ice, thirds(ice), limits=(0, 1), stencil=stencil).f
    blocks = np.kron(ice, np.ones((3, 3)))
    at_limit = (blocks == 0) | (blocks == 1)
    assert_array_equal(fine.values[at_limit], blocks[at_limit])
    assert fine.min() >= 0 and fine.max() <= 1
    assert_allclose(fine.sum() / 9, ice.sum(), rtol=1e-13)


def test_limits_that_are_not_reached_change_nothing():
    rain = showers()
    assert_array_equal(smooth(rain, thirds(rain), limits=(-99, 99)).f, smooth(rain, thirds(rain)).f)


@pytest.mark.parametrize("stencil", [None, 6])
def test_two_seas_do_not_mix(stencil):
    seas = on_plane(np.where(np.arange(41) < 20, 0.0, 10.0) * np.ones((30, 1)))
    seas[:, 20] = np.nan
    fine = smooth(seas, thirds(seas), stencil=stencil).f
    assert_allclose(fine, np.kron(seas, np.ones((3, 3))), atol=1e-11)


KINDS = st.tuples(st.sampled_from(grids.KINDS), st.integers(8, 13), st.floats(-180, 180))


@given(
    KINDS, KINDS, st.sampled_from([None, (0, None)]), st.sampled_from([None, 3]), st.integers(0, 99)
)
@example((grids.triangles, 9, 3.0), (grids.curvilinear, 9, 0.0), (0, None), None, 0)
@example((grids.curvilinear, 9, 0.0), (grids.triangles, 9, 3.0), (0, None), 3, 0)
@example((grids.rotated, 9, -180.0), (grids.gaussian, 12, 0.0), None, None, 0)
@example((grids.polar, 11, 20.0), (grids.rotated, 12, 5.0), (0, None), None, 0)
def test_the_total_is_kept_between_any_two_kinds_of_grid(old, new, limits, stencil, seed):
    source, target = (make(size, round(west, 2)) for make, size, west in (old, new))
    rain = grids.rain_on(source, seed, north_only=not target.is_global)
    out = smooth(rain, target.example, limits=limits, stencil=stencil)
    assert_allclose(target.total(out.f * out.f_wet_fraction), source.total(rain.f), rtol=1e-12)
    assert not (limits and (out.f < 0).any())


@pytest.mark.parametrize(
    "old, new",
    [
        (grids.latitude_longitude, grids.gaussian),
        (grids.gaussian, grids.curvilinear),
        (grids.curvilinear, grids.latitude_longitude),
        (grids.triangles, grids.triangles),
    ],
)
def test_chunks_change_nothing_and_each_slice_follows_its_own_mask(old, new):
    source, like = old(10), new(13, 7.0).example
    slices = [grids.rain_on(source, seed) for seed in (1, 2)]
    stack = slices[0].assign(f=xr.concat([each.f for each in slices], "time"))
    with computing_nothing():
        chunks = 300 if "cell" in like.dims else 11
        lazy = smooth(stack.assign(f=stack.f.chunk(time=1)), like, limits=(0, None), chunks=chunks)
    expected = [smooth(each, like, limits=(0, None)).f for each in slices]
    assert_allclose(lazy.f, expected, atol=1e-12)


@pytest.mark.parametrize("make, gain", [(grids.curvilinear, 25), (grids.triangles, 100)])
def test_it_is_far_closer_than_first_order_over_the_whole_sphere(make, gain):
    source, target = make(24).example, BoxGrid(np.arange(0.0, 361, 6), np.arange(-90.0, 91, 6))
    corners = np.array([source.lon_bnds, source.lat_bnds]).take([0, 1, 2, 3], -1, mode="clip")
    source["f"] = source.f.copy(data=grids.means_over_quads(meshes.on_earth, corners))
    like, truth = target.holding(target.areas), target.means(meshes.on_earth)
    first = np.abs(plfe.regrid(source, like=like, cell_mean=True).f - truth).mean()
    assert np.abs(smooth(source, like).f - truth).mean() < first / gain


@pytest.mark.parametrize("pivot", ["F", "T"])
def test_a_fold_has_the_total_of_first_order_means(pivot):
    source, target = tripolar(pivot, True, 60, 25).rename("f"), grids.latitude_longitude(24)
    source[-2, 5:9] = np.nan
    first, fitted = (
        target.total(out.f * out.f_wet_fraction)
        for more in ({}, {"smooth": True})
        for out in [plfe.regrid(source, like=target.example, cell_mean=True, **more)]
    )
    assert_allclose(fitted, first, rtol=1e-12)


def test_winds_cross_the_poles():
    source, target = (BoxGrid(np.arange(0.0, 361, n), np.arange(-90.0, 91, n)) for n in (6, 4))
    wind = winds(source.holding(source.areas).f)
    for k, name in enumerate("uv"):
        wind[name].values = source.means(lambda x, y, k=k: solid_rotation(x, y)[k])
    out = smooth(wind, target.holding(target.areas))
    assert_allclose(out.u, target.means(lambda x, y: solid_rotation(x, y)[0]), atol=2e-3)


@pytest.mark.parametrize("location", ["node", "face"])
def test_a_mesh_with_land_keeps_its_total_on_the_way_out_and_back(location):
    x, y, faces = meshes.lattice(14, 12)
    count = len(x if location == "node" else faces)
    values = showers((1, count)).values[0]
    mesh = meshes.ugrid(x, y, faces, f=(location, values))
    like = meshes.grid(np.arange(-1, 15, 0.7), np.arange(-1, 13, 0.7))
    total, out = plfe.integrate(mesh, cell_mean=True).f, smooth(mesh, like, limits=(0, None))
    assert_allclose((out.f * out.f_wet_fraction).sum() * 0.49, total, rtol=1e-12)
    ramp = (like.x + 0 * like.y).T.rename("f")
    back = smooth(ramp, mesh, location=location)
    assert_allclose(plfe.integrate(back, cell_mean=True).f, 6.5 * 13 * 11, rtol=1e-9)


@pytest.mark.parametrize(
    "old, new",
    [
        (grids.gaussian, grids.latitude_longitude),
        (grids.triangles, grids.rotated),
        (grids.curvilinear, grids.triangles),
    ],
)
def test_stencil_weights_conserve_and_are_what_it_applies(old, new, tmp_path):
    source, target = old(9), new(10)
    rain = grids.rain_on(source, 0)
    regridder = plfe.Regridder(rain, like=target.example, stencil=3, **SMOOTH)
    out, weights, wet = regridder(rain), regridder.weights, rain.f.notnull().values.ravel()
    assert (weights.data < -1e-3).any()
    assert_allclose(
        weights @ rain.f.fillna(0).values.ravel(), out.f.fillna(0).values.ravel(), atol=1e-13
    )
    regridder.save(tmp_path / "w.nc")
    saved = xr.load_dataset(tmp_path / "w.nc")
    assert_allclose(saved.area_a, source.areas.ravel(), rtol=1e-11)
    assert_allclose((saved.area_b * saved.frac_b).values @ weights, saved.area_a * wet, atol=1e-14)
    other = grids.rain_on(source, 1)
    xr.testing.assert_allclose(plfe.load(tmp_path / "w.nc")(other).f, regridder(other).f)
    xr.testing.assert_allclose(plfe.load(tmp_path / "w.nc")(rain).f, out.f)


def test_short_stencils_are_of_a_high_order():
    target = lattice(12, 14, (16.01, 15), (0.6, -0.25), (0.2, 0.5))
    assert_allclose(
        smooth(lattice(36, 40, (0, 0), (1, 0), (0, 1)), target, stencil=8).f, target, atol=1e-4
    )


def test_float32_and_a_large_offset():
    rain = (300 + showers()).astype("f4")
    fine = smooth(rain, thirds(rain)).f
    assert fine.dtype == np.float32
    assert_allclose(fine.astype(float).coarsen(x=3, y=3).reduce(np.mean), rain, rtol=1e-7)


def test_what_does_not_go_together_is_refused():
    with pytest.raises(plfe.InputError, match="give cell_mean"):
        plfe.regrid(showers(), refine=2, smooth=True)
    with pytest.raises(plfe.InputError, match="stencil=8"):
        _ = plfe.Regridder(showers(), refine=2, **SMOOTH).weights


def test_first_order_means_of_a_real_tripolar_ocean_are_those_of_cdo(real_file, cdo, tmp_path):
    path = real_file("nemo_curvilinear_tos.nc")
    cdo("-b", "F64", "remapcon,r90x45", "-selvar,tos", path, tmp_path / "cdo.nc")
    theirs, source = xr.load_dataset(tmp_path / "cdo.nc"), xr.load_dataset(path)
    ours = plfe.regrid(source.assign(tos=source.tos.astype(float)), like=theirs, cell_mean=True)
    north = (ours.tos_wet_fraction > 0.01) & (ours.lat > -60)
    assert_allclose(ours.tos.values[north], theirs.tos.values[north], atol=1e-7)
