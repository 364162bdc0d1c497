import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from support.globe import g, on_globe, on_plane, tripolar
from support.laziness import computing_nothing


def rough(like, seed=0):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(like.shape) < 0.7, rng.uniform(1, 9, like.shape), np.nan)
    return like.copy(data=values).rename("f")


def areas(field):
    """Of cells that end half-way between the nodes of a global grid."""
    lat = field.lat.values
    edges = np.r_[90 * np.sign(lat[0]), (lat[1:] + lat[:-1]) / 2, 90 * np.sign(lat[-1])]
    return np.abs(np.diff(np.sin(np.radians(edges))))[:, None] * 360 / field.lon.size


def total(means):
    return float((means.f * means.f_wet_fraction * areas(means)).sum())


def test_whole_blocks_give_their_plain_mean():
    field = rough(on_plane(np.zeros((30, 40)), np.arange(40) * 0.1, np.arange(30) * 0.1))
    field[:5, :4] = np.nan
    blocks = field.coarsen(y=5, x=4)
    means = plfe.regrid(field, like=blocks.mean(), cell_mean=True)
    assert_allclose(means.f, blocks.mean(), rtol=1e-13)
    assert_allclose(means.f_wet_fraction, blocks.count() / 20, rtol=1e-13)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_its_own_grid_gives_the_field_back(dtype):
    field = rough(
        on_globe(np.arange(100, 104, 0.1).astype(dtype), np.arange(50, 53, 0.1).astype(dtype))
    )
    means = plfe.regrid(field, like=field, cell_mean=True)
    assert_array_equal(means.f, field)
    assert_array_equal(means.f_wet_fraction, field.notnull())


GLOBES = {
    "centred": on_globe(np.arange(-177.5, 180, 5), np.arange(87.5, -90, -5)),
    "on the poles": on_globe(np.arange(0.0, 360, 3), np.arange(-90.0, 91, 3)),
    "gaussian": on_globe(
        np.arange(32) * 11.25, np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0]))
    ),
    "odd": on_globe(np.arange(7)[::-1] * 360 / 7 + 3, np.arange(-72.0, 90, 36)),
}


@pytest.mark.parametrize("target", GLOBES)
@pytest.mark.parametrize("source", GLOBES)
def test_it_conserves_between_any_global_grids(source, target):
    field = rough(GLOBES[source])
    means = plfe.regrid(field, like=GLOBES[target], cell_mean=True)
    assert_allclose(total(means), (field * areas(field)).sum(), rtol=1e-12)
    assert_array_equal(means.f.notnull(), means.f_wet_fraction > 0)
    assert (
        means.f_wet_fraction.min(skipna=False) >= 0 and means.f_wet_fraction.max(skipna=False) <= 1
    )


def test_a_wave_at_the_grid_scale_does_not_alias():
    field = on_plane(np.cos(np.pi * np.arange(40)) * np.ones((30, 1)))
    means = plfe.regrid(field, resolution=4, cell_mean=True)
    assert_allclose(means.f[:, 1:], 0, atol=1e-15)


def test_a_region_across_the_date_line_on_a_global_target():
    field = 2 + 0 * on_globe(np.r_[171.0:180:2, -179:-170:2], np.arange(1.0, 10, 2))
    means = plfe.regrid(
        field, like=on_globe(np.arange(0.0, 360, 20), [-5.0, 5, 15]), cell_mean=True
    )
    assert_allclose([means.g_wet_fraction.sum(), means.g_wet_fraction.sel(lon=180, lat=5)], 1)
    assert means.g.count() == 1 and means.g.max() == 2


def test_bounds_are_used_where_they_are_given():
    def bounded(field, edges):
        field.x.attrs["bounds"] = "x_bnds"
        return field.to_dataset().assign(x_bnds=(("x", "two"), np.c_[edges[:-1], edges[1:]]))

    source = bounded(on_plane([[1.0, 2, 4]] * 2), [-0.1, 0.9, 1.1, 2.9])
    target = bounded(on_plane(np.zeros((2, 2))), [-1.1, 0.4, 2.9])
    means = plfe.regrid(source, like=target, cell_mean=True)
    assert_allclose(means.f[0], [1, (0.5 + 0.4 + 7.2) / 2.5])
    assert_allclose(means.f_wet_fraction[0], [1 / 3, 1])


def test_the_bounds_of_a_thinned_target_are_neither_used_nor_kept():
    field = on_plane(np.arange(9.0) ** 2 * np.ones((2, 1))).to_dataset()
    field["x_bnds"] = ("x", "two"), field.x.values[:, None] + [-0.5, 0.5]
    field.x.attrs["bounds"] = "x_bnds"
    with pytest.warns(plfe.PlfeWarning, match="x_bnds do not follow on"):
        means = plfe.regrid(field, like=field.isel(x=[1, 4, 7]), cell_mean=True)
    assert_allclose(means.f, field.f.coarsen(x=3).mean())
    assert "x_bnds" not in means and "bounds" not in means.x.attrs


def sheared(rows=12, columns=15, shear=0.4):
    def place(j, i):
        return 0.9 * i + shear * j, 1.1 * j - 0.3 * i + 3

    j, i = np.mgrid[:rows, :columns]
    x, y = place(j, i)
    field = xr.DataArray(0.0 * x, {"xc": (("j", "i"), x), "yc": (("j", "i"), y)}, ("j", "i"))
    steps = [(-0.5, -0.5), (-0.5, 0.5), (0.5, 0.5), (0.5, -0.5)]
    rings = np.stack([np.stack(place(j + a, i + b), -1) for a, b in steps], -2)
    return field, shapely.polygons(rings).ravel()


def boxes():
    mesh = on_plane(np.zeros((7, 8)), np.arange(8) * 2.5, np.arange(7)[::-1] * 2.0)
    x, y = (c.ravel() for c in np.meshgrid(mesh.x, mesh.y))
    return mesh, shapely.box(x - 1.25, y - 1, x + 1.25, y + 1)


@pytest.mark.parametrize(
    "grids", [(sheared(), boxes()), (boxes(), sheared()), (sheared(), sheared(9, 70, -0.7))]
)
def test_askew_cells_against_polygon_clipping(grids):
    (source, old), (target, new) = grids
    field = rough(source)
    shared = shapely.area(shapely.intersection(new[:, None], old)) * field.notnull().values.ravel()
    shared[shared < 1e-12] = 0
    means = plfe.regrid(field, like=target, cell_mean=True, chunks=5).compute()
    assert_allclose(
        means.f_wet_fraction.values.ravel(), shared.sum(1) / shapely.area(new), atol=1e-12
    )
    with np.errstate(invalid="ignore"):
        expected = shared @ np.nan_to_num(field.values.ravel()) / shared.sum(1)
    assert_allclose(means.f.values.ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize("pivot", ["F", "T"])
def test_a_tripolar_source_covers_the_arctic_once(pivot):
    field = tripolar(pivot, halo=True)
    means = plfe.regrid(field, like=GLOBES["centred"], cell_mean=True, chunks=9).compute()
    north = means.sel(lat=slice(90, 20))
    assert_allclose(north.g_wet_fraction, 1, atol=1e-11)
    assert abs(north.g - g(north.lon, north.lat)).max(skipna=False) < 0.03
    totals = [total(plfe.regrid(rough(field), like=t, cell_mean=True)) for t in GLOBES.values()]
    assert_allclose(totals, totals[0], rtol=1e-12)


def test_a_tripolar_target():
    like = tripolar()
    means = plfe.regrid(
        on_globe(np.arange(0.5, 360), np.arange(-89.5, 90)), like=like, cell_mean=True
    )
    assert_allclose(means.g_wet_fraction, 1, atol=1e-9)
    assert abs(means.g - like).max(skipna=False) < 0.01


@pytest.mark.parametrize("source", [tripolar(halo=True), tripolar("T", columns=50, rows=55)])
def test_one_tripolar_grid_covers_another_once(source):
    like = tripolar(columns=36)[10:]
    means = plfe.regrid(source.chunk(40), like=like, cell_mean=True, chunks=17).compute()
    assert_allclose(means.g_wet_fraction, 1, atol=1e-11)
    assert abs(means.g - like).max(skipna=False) < 0.04


def test_to_and_from_a_polar_projection():
    axis = np.linspace(-3e6, 3e6, 100)
    lon, lat = pyproj.Proj(3413)(*np.meshgrid(axis, axis), inverse=True)
    field = on_plane(g(lon, lat), axis, axis, grid_mapping="crs")
    field = field.assign_coords(crs=((), 0, pyproj.CRS(3413).to_cf()))
    north = plfe.regrid(field, like=GLOBES["centred"], cell_mean=True).sel(lat=slice(90, 65))
    assert_allclose(north.f_wet_fraction, 1, atol=1e-11)
    assert abs(north.f - g(north.lon, north.lat)).max(skipna=False) < 0.02
    globe = on_globe(np.arange(0.5, 360), np.arange(-89.5, 90))
    back = plfe.regrid(globe, like=field, cell_mean=True, chunks=30).compute()
    assert_allclose(back.g_wet_fraction, 1, atol=1e-9)
    assert abs(back.g - field).max(skipna=False) < 0.015


def test_lazy_slices_each_follow_their_own_mask():
    field = xr.concat([rough(on_globe(), seed) for seed in range(3)], "time").astype("f4")
    field[1] = np.nan
    with computing_nothing():
        means = plfe.regrid(field.chunk(lon=7, time=2), resolution=20, cell_mean=True, chunks=4)
    assert means.f.dtype == np.float32
    for time in range(3):
        alone = plfe.regrid(field[time], resolution=20, cell_mean=True)
        xr.testing.assert_allclose(means.isel(time=time), alone, rtol=1e-7)


def test_the_real_tripolar_ocean(real_file):
    model = plfe.open_dataset(real_file("nemo_curvilinear_tos.nc")).isel(time_counter=0).load()
    model["f"] = model.tos.astype(float) + 273
    model = model.drop_vars("tos")
    found = [plfe.regrid(model, like=GLOBES[name], cell_mean=True) for name in ("centred", "odd")]
    assert_allclose(total(found[0]), total(found[1]), rtol=1e-12)
    # The area of each cell from its bounds, as a quadrilateral with great-circle sides.
    wet, sphere = model.f.notnull().values, pyproj.Geod(a=1, b=1)
    cells = zip(model.bounds_lon.values[wet], model.bounds_lat.values[wet], strict=True)
    own = np.abs([sphere.polygon_area_perimeter(*cell)[0] for cell in cells])
    assert_allclose(np.radians(total(found[0])), own @ model.f.values[wet], rtol=1e-5)


def test_the_real_tripolar_ocean_in_blocks_of_its_own_cells(real_file):
    model = plfe.open_dataset(real_file("nemo_curvilinear_tos.nc")).isel(time_counter=0)
    model = model.isel(y=slice(240, 324), x=slice(30, 330)).load()
    model["tos"] = model.tos.astype(float) + 273
    coarse = model.isel(y=slice(1, None, 3), x=slice(1, None, 3)).copy(deep=True)
    for name in ("bounds_lon", "bounds_lat"):
        for corner, (j, i) in enumerate([(0, 0), (0, 2), (2, 2), (2, 0)]):
            coarse[name][..., corner] = model[name].values[j::3, i::3, corner]
    model["tos"][:3] = model["tos"][-3:] = model["tos"][:, :3] = model["tos"][:, -3:] = np.nan
    means = plfe.regrid(model, like=coarse, cell_mean=True)

    def areas_of(grid):
        cells = zip(
            *(grid[n].values.reshape(-1, 4) for n in ("bounds_lon", "bounds_lat")), strict=True
        )
        found = [pyproj.Geod(a=1, b=1).polygon_area_perimeter(*cell)[0] for cell in cells]
        return np.abs(found).reshape(grid.tos.shape)

    kept = (means.tos * means.tos_wet_fraction * areas_of(coarse)).sum()
    assert_allclose(kept, (model.tos * areas_of(model)).sum(), rtol=1e-12)
    same = plfe.regrid(model, like=model, cell_mean=True)
    assert_allclose(same.tos, model.tos, rtol=1e-12)


def test_an_axis_of_one_cell_takes_its_width_from_the_resolution():
    values = np.random.default_rng(0).random((4, 6))
    field = xr.DataArray(values, {"y": np.arange(4.0), "x": np.arange(6.0)}, ("y", "x"), "v")
    whole = plfe.regrid(field, resolution=(20, 10), cell_mean=True)
    np.testing.assert_allclose(whole.v, [[values.mean()]], rtol=1e-13)
    np.testing.assert_allclose(whole.v_wet_fraction, [[24 / 200]], rtol=1e-13)
    with pytest.raises(plfe.InputError, match="'y' has one node"):
        plfe.regrid(field, like=field.isel(y=[1]), cell_mean=True)
