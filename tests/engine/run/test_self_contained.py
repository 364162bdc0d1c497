"""Workers plan their own tasks where that repeats little, and so locate their own targets."""

import gc
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import plfe
from plfe_pipeline.engine.run.bundles import Bundles
from plfe_pipeline.engine.run.self_contained import can_be_sent
from plfe_pipeline.engine.run.waves import WavePlanner
from plfe_pipeline.operators.tiles.plan import EvaluationPlan


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with Client(set_as_default=False, **options) as client:
        yield client


@pytest.fixture
def ocean(tmp_path):
    plfe.demo_ocean()[["ssh"]].to_netcdf(tmp_path / "in.nc")
    return plfe.open_dataset(tmp_path / "in.nc").ssh


@pytest.fixture
def planned_here(monkeypatch):
    """The regions that the client's own thread has planned."""
    regions, plan, client_thread = [], EvaluationPlan.__call__, threading.current_thread()

    def recording(self, region):
        regions.extend([region] * (threading.current_thread() is client_thread))
        return plan(self, region)

    monkeypatch.setattr(EvaluationPlan, "__call__", recording)
    return regions


def askew(ocean):
    j, i = np.mgrid[0:1:60j, 0:1:80j]
    lon = float(ocean.lon[0]) + np.ptp(ocean.lon.values) * (i + 0.2 * j)
    lat = float(ocean.lat[0]) + np.ptp(ocean.lat.values) * (j - 0.1 * i)
    units = {"lon": (lon, "degrees_east"), "lat": (lat, "degrees_north")}
    return xr.Dataset(coords={n: (("j", "i"), v, {"units": u}) for n, (v, u) in units.items()})


def written(result, folder):
    plfe.write(result, folder / "out.zarr")
    return xr.open_zarr(folder / "out.zarr", consolidated=False).ssh.values


@pytest.mark.parametrize("derived", [False, True])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_client_locates_no_target(ocean, client, planned_here, tmp_path, on_cluster, derived):
    source = (2 * ocean.chunk(lat=30)).rename("ssh") if derived else ocean
    wanted = plfe.regrid(source.compute(), like=askew(ocean))
    planned_here.clear()
    with dask.config.set(scheduler=client if on_cluster else None):
        found = written(plfe.regrid(source, like=askew(ocean), chunks=20), tmp_path)
    assert not planned_here
    np.testing.assert_array_equal(found, wanted)


def test_the_client_plans_only_a_sample_of_a_file(ocean, client, planned_here, tmp_path):
    wanted = plfe.regrid(ocean.compute(), refine=2)
    planned_here.clear()
    with dask.config.set(scheduler=client):
        found = written(plfe.regrid(ocean, refine=2, chunks=50), tmp_path)
    assert len(planned_here) == 1
    np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("kind", ["a mean of many", "persisted", "another solve"])
def test_a_costly_source_is_still_shared(ocean, client, tmp_path, monkeypatch, kind):
    answers, delegate = [], WavePlanner.delegate
    monkeypatch.setattr(
        WavePlanner, "delegate", lambda *a: answers.append(delegate(*a)) or answers[-1]
    )
    with dask.config.set(scheduler=client):
        source = {
            "a mean of many": lambda: ocean.copy(
                data=da.stack([ocean.data + k for k in range(30)]).mean(0)
            ),
            "persisted": lambda: ocean.chunk(lat=30).persist(),
            "another solve": lambda: plfe.regrid(ocean, refine=2, chunks=100),
        }[kind]()
        found = written(plfe.regrid(source, like=askew(ocean), chunks=40), tmp_path)
        wanted = plfe.regrid(source.compute(), like=askew(ocean))
    assert answers == [False]
    np.testing.assert_array_equal(found, wanted)


def test_a_run_leaves_the_garbage_collector_as_it_was(client, tmp_path):
    gc.unfreeze()
    plfe.write(plfe.regrid(plfe.demo_ocean(), refine=2, chunks=100), tmp_path / "out.zarr")
    assert gc.get_freeze_count() == 0


def test_a_large_graph_is_not_sent_to_every_worker():
    assert [can_be_sent({"field": np.zeros(n)}, 10**6) for n in (10**5, 10**6)] == [True, False]


@pytest.mark.parametrize(
    ("side", "shape", "threads", "first", "last"),
    [
        (123, (1, 1), 1000, 7, 3),
        (400, (1, 1), 64, 8, 2),
        (400, (2, 2), 64, 8, 4),
        (400, (4, 4), 1000, 16, 16),
        (123, (1, 1), 16, 1, 1),
        (50, (1, 1), 1000, 1, 1),
    ],
)
def test_tasks_grow_only_on_a_large_cluster_and_the_longest_go_first(
    side, shape, threads, first, last
):
    bundles = Bundles.of(np.arange(side**2), (side, side), shape)
    runs = list(bundles.joined(threads).runs())
    lengths = list(map(len, runs))
    assert (lengths[0], lengths[-2]) == (first, last) and lengths == sorted(lengths, reverse=True)
    np.testing.assert_array_equal(np.concatenate(runs), bundles.flats)
