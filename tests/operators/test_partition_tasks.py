"""The table of `partition` is what the tasks of `regrid` solve on a real cluster."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import plfe
from support import solve_log
from support.globe import waves

TURNED = np.mgrid[:30, :34] * 1.4
ASKEW = xr.Dataset(
    coords={
        "x": (("j", "i"), 30 + 0.8 * TURNED[1] - 0.6 * TURNED[0]),
        "y": (("j", "i"), 0.6 * TURNED[1] + 0.8 * TURNED[0]),
    }
)
TARGETS = {
    "refined": {"refine": 2, "chunks": 50},
    "in one chunk": {"refine": 2},
    "coarser, extended": {"resolution": 7.3, "chunks": 4, "extend": 2},
    "askew": {"like": ASKEW, "chunks": 16},
}


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        client.run(solve_log.start)
        yield client


def as_sets(tasks):
    return sorted(sorted(rows.tolist()) for rows in tasks if len(rows))


@pytest.mark.parametrize("patches_per_task", [None, 1])
@pytest.mark.parametrize("name", TARGETS)
def test_each_task_solves_its_rows_of_the_table(client, name, patches_per_task):
    field = waves(61, 73)  # Its coordinates are its indices, in which the workers record.
    field = field.where(np.hypot(field.x - 50, field.y - 20) > 11).chunk(32)
    options = TARGETS[name] | {"patches_per_task": patches_per_task}
    graph = plfe.partition(field, **options)
    assert not any(client.run(solve_log.collect).values())

    plfe.regrid(field, **options).compute()
    solved = [task for tasks in client.run(solve_log.collect).values() for task in tasks]

    table = np.column_stack([graph.kind, graph.core, graph.window])
    assert as_sets(solved) == as_sets(table[graph.task == task] for task in np.unique(graph.task))
    assert all(graph.counts().values())
    assert len(solved) > 1 or name == "in one chunk"


def test_one_patch_a_task_leaves_each_task_one_cell_of_the_lattice():
    table = plfe.partition(waves(37, 49), refine=2, patches_per_task=1).to_dataframe()
    assert table.task.tolist() == list(range(12))


def test_the_options_of_tasks_need_a_target():
    with pytest.raises(plfe.InputError, match="one of refine, like and resolution"):
        plfe.partition(waves(), patches_per_task=1)
