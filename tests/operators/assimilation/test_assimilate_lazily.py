from dataclasses import replace
from functools import partial

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import plfe
from plfe_pipeline.engine.graph.layer import tile_layers
from plfe_pipeline.engine.memory.budget import Worker, planning_for
from plfe_pipeline.io.resume.job_identity import Origins
from support.analyses import globe, network, plane, random_members

OI = {"length_scale": 500, "background_error": 1}
CASES = {
    "gaussian": OI,
    "matern-barriers": {
        **OI,
        "covariance": "matern32",
        "length_scale": 1000,
        "barriers": True,
        "reject": 2,
    },
    "letkf": {"method": "letkf", "localization": 4000, "relaxation": 0.5, "inflation": 1.1},
    "letkf-barriers": {"method": "letkf", "localization": 3000, "barriers": True},
    "etkf": {"method": "letkf"},
}


def ocean(options):
    field = globe(4.0)
    ensemble = random_members(field, 5, 2000).where(random_members(field, 1, 2000, seed=1)[0] < 0.7)
    return ensemble if "method" in options else ensemble[0]


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_a_lazy_result_computes_nothing_and_does_not_depend_on_chunks(options):
    background, obs = ocean(options), network(globe(), 300)
    with dask.config.set(scheduler=refuse):
        lazy = plfe.assimilate(
            background.chunk(lat=7, lon=50), obs, chunks={"lat": 30, "lon": 37}, **options
        )
    assert all(array.chunks for array in lazy.data_vars.values())
    eager = plfe.assimilate(background, obs, **options)
    assert not eager.chunks
    xr.testing.assert_allclose(lazy.compute(), eager, atol=1e-10, rtol=0)


def test_a_lazy_dataset_with_times_and_levels():
    base = random_members(plane(20, 24), 5, 4)
    scale = xr.DataArray(
        [[1.0, 2], [3, 4], [5, 6]], {"depth": [0, 10, 50], "time": pd.date_range("2020", periods=2)}
    )
    state = xr.Dataset(
        {
            "temp": base * scale,
            "ssh": (base * scale[1].drop_vars("depth")).astype("f4"),
            "drag": base,
        }
    )
    obs = network(plane(20, 24), 60).assign(
        time=np.resize(scale.time, 60), depth=np.resize(scale.depth, 60)
    )
    options = {"method": "letkf", "localization": 9, "observed": "temp"}
    lazy = plfe.assimilate(
        state.chunk(member=2, depth=1, x=9), obs, chunks={"time": 1, "y": 12}, **options
    )
    xr.testing.assert_allclose(lazy.compute(), plfe.assimilate(state, obs, **options), atol=1e-10)


def test_each_task_gets_only_its_own_observations():
    field = plane(600, 600)
    obs = network(field, 20_000)
    out = plfe.assimilate(field.chunk(200), obs, length_scale=3, background_error=1, chunks=100)
    (layer,) = (
        layer for layer in tile_layers(out.analysis.data.dask) if layer.label == "assimilate"
    )
    (tile,) = layer.plan((slice(0, 3), slice(200, 300), slice(300, 400)))
    rows, columns = tile.args[0].measured.nodes.T
    assert len(obs) / 36 < len(rows) < len(obs) / 6
    assert abs(rows - 250).max() < 130 and abs(columns - 350).max() < 130


def test_a_corner_of_a_huge_lazy_field_is_cheap():
    coords = {"y": np.arange(40_000.0), "x": np.arange(40_000.0)}
    field = xr.DataArray(dask.array.zeros((40_000, 40_000), chunks=2000), coords, ("y", "x"))
    obs = {"x": [50.0, 39_000], "y": [60.0, 39_000], "value": [2.0, 2.0]}
    out = plfe.assimilate(field, obs, error=1, length_scale=10, background_error=1)
    np.testing.assert_allclose(out.increment[60, [50, 60]], [1, np.exp(-0.5)], rtol=1e-6)


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.parametrize("case", ["letkf"])
def test_workers_write_the_same_result(case, tmp_path):
    options, obs = CASES[case], network(globe(), 300)
    background = ocean(options)
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    any_graph = {"distributed.admin.large-graph-warning-threshold": "1kB"}
    with Client(dashboard_address="127.0.0.1:0", **settings), dask.config.set(any_graph):
        lazy = plfe.assimilate(background.chunk(20), obs, chunks=32, **options)
        plfe.write(lazy, tmp_path / "a.zarr")
        plfe.write(lazy.innovation, tmp_path / "a.csv")
    stored, eager = (
        xr.open_zarr(tmp_path / "a.zarr").load(),
        plfe.assimilate(background, obs, **options),
    )
    assert stored.status.values.tolist() == eager.status.values.tolist()
    xr.testing.assert_allclose(stored.drop_vars("status"), eager.drop_vars("status"), atol=1e-10)


def test_tiles_agree_where_crowded_patches_are_split_and_merged():
    field = plane(24, 48)
    obs, options = network(field, 2000), {"length_scale": 6, "background_error": 1}
    for covariance in ("gaussian", "matern12"):
        whole, tiled = (
            plfe.assimilate(field, obs, covariance=covariance, chunks=chunks, **options)
            for chunks in (None, (24, 31))
        )
        xr.testing.assert_allclose(tiled.compute(), whole, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("case", "suffix", "turned"),
    [("gaussian", ".zarr", False), ("gaussian", ".nc", True), ("letkf", ".zarr", True)],
)
def test_writing_residuals_solves_nothing_twice(case, suffix, turned, tmp_path, monkeypatch):
    options, obs, out = CASES[case], network(globe(), 100), tmp_path / f"out{suffix}"
    background = ocean(options).T if turned else ocean(options)
    lazy = plfe.assimilate(background, obs, chunks={"lat": 23, "lon": 30}, **options)
    (solves,) = (
        layer for layer in tile_layers(lazy.analysis.data.dask) if layer.label == "assimilate"
    )
    plan, solved = solves.plan, []

    def counted(function, *args):
        solved.append(function)
        function(*args)

    monkeypatch.setattr(
        solves,
        "plan",
        lambda region: [replace(t, function=partial(counted, t.function)) for t in plan(region)],
    )
    # Waves of one delivery keep nothing for later, as on a grid of many chunks.
    monkeypatch.setattr("plfe_pipeline.engine.run.schedulers._wave_size", lambda *_: 1)
    with dask.config.set(scheduler="sync"):
        plfe.write(lazy.drop_vars("residual"), tmp_path / f"plain{suffix}")
        once = len(solved)
        plfe.write(lazy, out)
    assert once >= 6 and len(solved) == 2 * once
    eager = plfe.assimilate(background, obs, **options)
    np.testing.assert_allclose(xr.load_dataset(out).residual, eager.residual, atol=1e-10)


def test_changing_the_table_afterwards_does_not_change_a_lazy_result():
    obs = {name: np.array([5.0]) for name in ("x", "y", "value", "error")}
    lazy = plfe.assimilate(plane(12, 12).chunk(), obs, length_scale=2, background_error=5)
    for column in obs.values():
        column[:] = 1
    assert float(lazy.analysis[5, 5]) == pytest.approx(2.5)
    assert lazy.innovation.values == pytest.approx([5])


def test_a_lazy_result_warns_once_it_finds_every_observation_on_land():
    background = plane(12, 12).where(lambda a: a.x > 3).chunk()
    lazy = plfe.assimilate(background, {"x": [1], "y": [5], "value": [1]}, error=1, **OI)
    with pytest.warns(plfe.PlfeWarning, match=r"No observation is usable \(1 on land\)"):
        xr.testing.assert_equal(lazy.compute().analysis, background)


@pytest.mark.parametrize("options", [OI, {"method": "letkf", "localization": 30}], ids=str)
def test_the_job_follows_the_inputs_and_not_the_workers(options):
    field = plane(1500, 1500)
    obs = network(field, 50).assign(time=np.resize([0, 1], 50))
    dims = {"time": [0, 1], **({"member": 3} if "method" in options else {})}
    background = field.chunk(500).expand_dims(dims).transpose("x", ...)

    def job(worker, background=background, obs=obs, **more):
        with planning_for(worker):
            out = plfe.assimilate(background, obs, **options, **more).drop_vars("status")
        jobs = {name: Origins.of({name: out[name].data}).job() for name in out.data_vars}
        return jobs, out.analysis.chunks

    small, large = Worker(6 * 10**8, 1, 2), Worker(8 * 10**9, 1, 16)
    (jobs, chunks), (same, other_chunks) = job(small), job(large)
    assert chunks != other_chunks
    assert jobs == same and None not in jobs.values()
    for change in (
        {"background": background + 1},
        {"obs": obs.assign(x=obs.x / 2)},
        {"prior": plfe.Matern(1, 0.1)},
    ):
        assert not job(small, **change)[0].items() & jobs.items()
