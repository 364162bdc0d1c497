import os
import sys
import threading
import types

import dask
import numpy as np
import pytest
from distributed import Client, get_task_stream

import plfe
from plfe import paper

UNIT = (0, 0, 1, 1)
ROUGH = plfe.Domain.from_curve(paper.rough_curve)
NOTCHED = plfe.Domain.from_polygon([(0, 0), (1, 0.1), (0.9, 1), (0.5, 0.45), (0.1, 0.9)])


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(**options, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(cluster):
    with dask.config.set(scheduler=cluster):
        yield cluster


def only_on_workers(f):
    here = os.getpid()

    def guarded(x, y):
        assert os.getpid() != here
        return f(x, y)

    return guarded


@pytest.mark.parametrize(
    ("f", "domain", "options"),
    [
        (paper.chirp, ROUGH, {"cells": 10, "bounds": UNIT}),
        (paper.front, NOTCHED, {"tol": 1e-9}),
        (lambda x, y: np.exp(9j * x * y), NOTCHED, {"cells": 4}),
    ],
)
def test_the_workers_give_the_result_of_one_process(cluster, f, domain, options):
    alone = plfe.approximate(f, domain, **options)
    with dask.config.set(scheduler=cluster):
        spread = plfe.approximate(only_on_workers(f), domain, **options)
    assert spread.graph.to_dataframe().equals(alone.graph.to_dataframe())
    assert spread.samples == alone.samples
    x, y = np.random.default_rng(0).random((2, 5000))
    np.testing.assert_allclose(spread(x, y), alone(x, y), rtol=0, atol=1e-13)  # BLAS may differ.


def test_each_task_fits_the_patches_that_the_table_gives_it(client):
    def watch(start):
        from plfe.functions.fitter import Fitter

        if not start:
            Fitter.__call__ = Fitter.unwatched
            return Fitter.seen
        Fitter.unwatched, Fitter.seen = Fitter.__call__, {}

        def call(self, graph):
            from distributed import get_worker

            Fitter.seen[get_worker().get_current_task()[1]] = graph.core.tolist()
            return Fitter.unwatched(self, graph)

        Fitter.__call__ = call

    graph = plfe.partition(NOTCHED, cells=12)
    client.run(watch, True)
    with get_task_stream(client) as stream:
        plfe.approximate(paper.gentle, graph)
    solved = {k: v for seen in client.run(watch, False).values() for k, v in seen.items()}
    assert len(solved) > 4
    assert solved == {task: graph.core[graph.task == task].tolist() for task in set(graph.task)}
    assert sum("FitInputs" in str(task["key"]) for task in stream.data) == 1  # It has the SVDs.


def test_a_workers_complaint_about_f_reaches_the_caller(client):
    with pytest.raises(plfe.InputError, match="f returned NaN"):
        plfe.approximate(lambda x, y: np.where(x > 0.5, np.nan, y), NOTCHED, cells=3)


def test_a_function_that_cannot_travel_is_fitted_here_with_one_warning(client, monkeypatch):
    lock, module = threading.Lock(), types.ModuleType("only_here")
    exec("def front(x, y):\n    return abs(x - 0.3) ** 3", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    for f in (lambda x, y: module.front(x, y) + lock.locked(), module.front):
        with pytest.warns(plfe.PlfeWarning, match="cannot be sent") as caught:
            u = plfe.approximate(f, plfe.Domain.box(*UNIT), tol=1e-7)
        assert len(caught) == 1
        assert u(0.8, 0.5) == pytest.approx(0.125)


def test_a_task_that_approximates_does_not_wait_for_its_own_cluster(client):
    def integral(power):
        return plfe.approximate(lambda x, y: x**power, plfe.Domain.box(*UNIT), cells=2).integral()

    assert client.gather(client.map(integral, [1, 3])) == pytest.approx([1 / 2, 1 / 4])
