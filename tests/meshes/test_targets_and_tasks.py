"""A mesh as the target, prepared regridders and their weights, and the tasks on a mesh."""

import pickle

import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.engine.graph.layer import tile_layers
from support import meshes
from support.meshes import DEGREES, grid, lattice, on_earth, ugrid, waves, worst

LON, LAT, FACES = meshes.globe(800)
GLOBE = ugrid(LON, LAT, FACES, DEGREES, meshes.edges_of(FACES))
WORLD = grid(np.arange(0, 360, 4), np.arange(-88, 89, 4), ("lon", "lat"))
WORLD["f"] = ("lat", "lon"), on_earth(*np.meshgrid(WORLD.lon, WORLD.lat))
TARGET = grid(np.arange(0, 39, 0.6), np.arange(0, 39, 0.7))


@pytest.fixture(scope="module")
def basin():
    """Three steps on shuffled nodes, with land that changes."""
    random, (x, y, faces) = np.random.default_rng(0), lattice(40, 40)
    order = random.permutation(len(x))
    x, y, faces = x[order], y[order], np.argsort(order)[faces]
    steps = waves(x, y) + 0.05 * random.normal(size=(3, len(x)))
    steps[np.hypot(x - 20, y - 20) < np.array([[4], [4], [7]])] = np.nan
    return ugrid(x, y, faces, f=(("time", "node"), steps))


@pytest.mark.parametrize("location", [None, "face", "edge"])
def test_a_mesh_as_the_target_has_its_topology(location, tmp_path):
    plfe.write(plfe.regrid(WORLD.chunk(), like=GLOBE, location=location), tmp_path / "out.nc")
    out, location = xr.load_dataset(tmp_path / "out.nc"), location or "node"
    topology = out[out.f.attrs["mesh"]].attrs
    lon, lat = (out.f[name] for name in topology[f"{location}_coordinates"].split())
    assert out.f.dims == (location,) and out.f.attrs["location"] == location
    np.testing.assert_allclose(out.f, on_earth(lon, lat), atol=1e-6)
    np.testing.assert_array_equal(out[topology["face_node_connectivity"]], FACES)
    assert topology["cf_role"] == "mesh_topology" and "UGRID" in out.attrs["Conventions"]
    assert worst(plfe.regrid(out, like=WORLD).f, on_earth) < 1e-4


def test_the_values_go_where_the_examples_fields_are():
    example = GLOBE.assign(
        depth=("face", np.ones(len(FACES))), wet=("face", np.arange(len(FACES)) < 9)
    )
    out = plfe.regrid(WORLD, like=example, target_mask="wet")
    assert out.f.dims == ("face",) and out.f.count() == 9 and "depth" not in out
    one = plfe.regrid(WORLD.f, like=GLOBE.node_x)
    assert isinstance(one, xr.DataArray) and one.dims == ("node",)
    np.testing.assert_allclose(one, on_earth(LON, LAT), atol=1e-6)
    with pytest.raises(plfe.InputError, match="it is no mesh"):
        plfe.regrid(WORLD, like=WORLD, location="face")
    with pytest.raises(plfe.InputError, match="gives no edges"):
        plfe.regrid(WORLD, like=ugrid(LON, LAT, FACES, DEGREES), location="edge")


def test_from_one_mesh_to_another():
    (x, y, faces), (u, v, cells) = lattice(40, 40), lattice(30, 25, seed=5, quads=True)
    u, v = 8 + 0.7 * u, 9 + 0.8 * v
    out = plfe.regrid(ugrid(x, y, faces, f=waves(x, y)), like=ugrid(u, v, cells))
    np.testing.assert_allclose(out.f, waves(u, v), atol=1e-5)
    np.testing.assert_array_equal(out.face_nodes, cells)


@pytest.mark.parametrize(
    "options", [{"chunks": 16}, {"chunks": {"time": 1}}, {"patches_per_task": 3}, {}]
)
def test_chunks_and_tasks_change_nothing(basin, options):
    lazy = plfe.regrid(basin.chunk({"node": 300}), like=TARGET, extend=2, error=True, **options)
    assert lazy.f.chunks is not None
    xr.testing.assert_equal(lazy.compute(), plfe.regrid(basin, like=TARGET, extend=2, error=True))


def test_a_task_reads_only_its_own_nodes_and_halo_for_all_the_steps(basin):
    (layer,) = tile_layers(
        plfe.regrid(basin.chunk(time=1), like=TARGET, chunks={"x": 8, "y": 8}).f.data.dask
    )
    (tile,) = layer.plan((slice(0, 1), slice(0, 3), slice(8, 16), slice(8, 16)))
    nodes = basin.isel(node=tile.reads[0].index[-1])
    assert layer.chunks[1] == (3,)
    assert np.hypot(nodes.node_x - 7, nodes.node_y - 8).max() < 15


def test_partition_lists_the_patches_that_cover_the_water(basin):
    whole, x, y = plfe.partition(basin), basin.node_x.values, basin.node_y.values
    held = (whole.core[:, :2, None] <= [x, y]).all(1) & (whole.core[:, 2:, None] >= [x, y]).all(1)
    assert held.any(0)[basin.f[0].notnull()].all()
    assert 60 < len(whole) < 140 and min(whole.counts().values()) > 5
    assert (whole.window[:, :2] <= whole.core[:, :2]).all() and len(whole.links) > len(whole)
    tasks = plfe.partition(basin, like=TARGET, chunks={"x": 33, "y": 28})
    assert set(tasks.task) == {0, 1, 2, 3} and len(whole) < len(tasks) < 1.6 * len(whole)
    assert len(plfe.partition(basin, bounds=(0, 0, 5, 5))) < 8


def test_a_cluster_writes_a_store_from_a_store(basin, tmp_path):
    from distributed import Client

    basin.chunk({"node": 500, "time": 2}).to_zarr(tmp_path / "in.zarr", consolidated=False)
    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None):
        lazy = plfe.regrid(plfe.open_dataset(tmp_path / "in.zarr"), like=TARGET, chunks=32)
        plfe.write(lazy, tmp_path / "out.zarr")
        computed = lazy.f.compute()
    np.testing.assert_array_equal(computed, plfe.regrid(basin, like=TARGET).f)
    np.testing.assert_array_equal(plfe.open_dataset(tmp_path / "out.zarr").f, computed)


def test_a_regridder_keeps_its_mesh_for_data_that_lacks_it(basin):
    regridder = pickle.loads(pickle.dumps(plfe.Regridder(basin, like=TARGET)))
    expected = plfe.regrid(basin, like=TARGET)
    assert regridder(basin).identical(expected)
    for data in (basin.f, basin.f.drop_vars(["node_x", "node_y"]).rename(node="n")):
        np.testing.assert_array_equal(regridder(data), expected.f)
    assert repr(regridder).startswith("<plfe.Regridder from node 1600 to y 56 × x 65")
    for other in (basin.f[:, ::-1], basin.f[:, 1:], WORLD):
        with pytest.raises(plfe.InputError, match=r"not on that mesh|1600 nodes"):
            regridder(other)


def test_a_stencil_is_a_matrix_with_an_adjoint_and_a_file(basin, tmp_path):
    regridder = plfe.Regridder(basin, like=TARGET, stencil=4)
    weights, out = regridder.weights, regridder(basin).f
    counts = np.diff(weights.indptr)
    assert weights.shape == (56 * 65, 1600) and counts.max() == 16
    np.testing.assert_allclose(weights.sum(1)[counts > 0], 1)
    np.testing.assert_allclose(
        weights @ basin.f[1].fillna(0).values, out[1].fillna(0).values.ravel(), atol=1e-12
    )
    default = plfe.regrid(basin, like=TARGET).f
    assert out.isnull().equals(default.isnull()) and float(abs(out - default).mean()) < 0.02
    back = regridder.adjoint(out[0])
    assert back.dims == ("node",)
    assert float((back * basin.f[0]).sum()) == pytest.approx(float((out[0] ** 2).sum()))
    regridder.save(tmp_path / "w.nc")
    xr.testing.assert_allclose(plfe.load(tmp_path / "w.nc")(basin).f, out)


def test_a_stencil_of_eight_keeps_resolved_waves():
    x, y, faces = lattice(40, 40)
    inner = grid(np.arange(7, 32, 0.9), np.arange(7, 32, 0.9))
    assert (
        worst(plfe.regrid(ugrid(x, y, faces, f=waves(x, y)), like=inner, stencil=8).f, waves) < 1e-4
    )


@pytest.mark.parametrize("to_mesh", [False, True])
def test_cdo_applies_the_weights_of_a_mesh(to_mesh, cdo, tmp_path):
    at = meshes.centres(LON, LAT, FACES, True)
    cells = xr.Dataset(
        {"f": ("i", on_earth(*at))},
        {
            n: ("i", v, a | {"bounds": f"{n}_b"})
            for n, v, a in zip(("lon", "lat"), at, DEGREES, strict=True)
        },
    )
    cells = cells.assign(lon_b=(("i", "nv"), LON[FACES]), lat_b=(("i", "nv"), LAT[FACES]))
    world = WORLD.assign_coords(
        lon=WORLD.lon.assign_attrs(DEGREES[0]), lat=WORLD.lat.assign_attrs(DEGREES[1])
    )
    source, target = (world, cells) if to_mesh else (cells, world)
    paths = [tmp_path / name for name in ("in.nc", "like.nc", "w.nc", "out.nc")]
    source.to_netcdf(paths[0])
    target.to_netcdf(paths[1])
    regridder = plfe.Regridder(source, like=target, stencil=4)
    regridder.save(paths[2], format="scrip")
    cdo(f"remap,{paths[1]},{paths[2]}", paths[0], paths[3])
    np.testing.assert_allclose(xr.load_dataset(paths[3]).f, regridder(source).f, atol=1e-12)
    assert plfe.load(paths[2])(source).f.equals(regridder(source).f)
    assert regridder.adjoint(target.f).dims == source.f.dims


def test_means_along_a_grids_axes_are_means_over_an_area_on_a_mesh():
    source = WORLD.f.assign_attrs(cell_methods="lat: lon: mean")
    assert plfe.regrid(source, like=GLOBE).attrs["cell_methods"] == "area: mean"


def test_the_cells_of_a_bare_resolution_take_in_the_whole_mesh():
    x, y, faces = lattice(12, 12)
    out = plfe.regrid(ugrid(x + 0.9, y + 0.9, faces, f=x), resolution=4, cell_mean=True)
    assert float(16 * out.f_wet_fraction.sum()) == pytest.approx(11 * 11, rel=1e-12)
