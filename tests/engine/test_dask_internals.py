"""A failure here means that Dask has changed, and engine/dask_internals.py must follow it."""

import logging
import operator

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from distributed import Client

from plfe_pipeline.engine import dask_internals as internals


class Stored:
    """Stands for a variable in a file."""

    shape, dtype, ndim = (6,), np.dtype(float), 1

    def __getitem__(self, key):
        return np.ones(6)[key]


def test_an_old_style_task_converts():
    (node,) = internals.as_nodes("b", (operator.add, "a", 1), {"a", "b"})
    assert (node.dependencies, node({"a": 2})) == ({"a"}, 3)


def test_a_separate_task_survives_dasks_fusion_and_another_does_not():
    def keys_left(kind):
        graph = {
            ("a", 0): kind(("a", 0), np.ones, 2),
            ("b", 0): Task(("b", 0), abs, TaskRef(("a", 0))),
        }
        (fused,) = dask.optimize(
            da.Array(HighLevelGraph.from_collections("b", graph), "b", ((2,),), float)
        )
        return ("a", 0) in dict(fused.dask), internals.stays_separate(graph["a", 0])

    assert (keys_left(internals.SeparateTask), keys_left(Task)) == ((True, True), (False, False))


def test_dask_still_asks_a_layer_whether_its_tasks_need_converting():
    assert hasattr(dask.highlevelgraph.Layer, "has_legacy_tasks")


def test_blockwise_layers_show_their_function_and_axes_and_fuse():
    ones = da.ones((2, 3))
    turned = ones.T
    layer = turned.dask.layers[turned.name]
    axes, arguments = internals.block_axes(layer)
    assert internals.block_function(layer) is np.transpose
    assert (arguments[0][0], arguments[0][1][::-1]) == (ones.name, axes)
    assert internals.block_function(ones[1:].dask.layers[ones[1:].name]) is None
    assert list(internals.with_blockwise_fused(turned.dask, [turned.name]).layers) == [turned.name]


def test_the_object_behind_from_array_is_found_unless_it_needs_a_lock():
    stored = Stored()
    array = da.from_array(stored, 2, name="stored")
    key, found = internals.wrapped_object(array)
    assert found is stored
    assert key in array.dask
    assert internals.wrapped_object(da.from_array(stored, 2, name="stored", lock=True)) is None
    assert internals.wrapped_object(array + 1) is None


def test_a_local_scheduler_calls_back_beside_the_users_callbacks():
    ours, users = [], []
    with Callback(posttask=lambda key, *_: users.append(key)):
        callbacks = internals.after_each_task(lambda key, result, *_: ours.append((key, result)))
        dask.get({"a": Task("a", abs, -1)}, "a", callbacks=callbacks)
    assert (ours, users) == ([("a", 1)], ["a"])


def test_the_client_in_use_is_found_and_its_logs_can_be_silenced():
    assert internals.scheduler_owner() is None
    with Client(
        n_workers=0,
        processes=False,
        dashboard_address="127.0.0.1:0",
        host="127.0.0.1",
        protocol="tcp",
    ) as client:
        assert internals.scheduler_owner() is client
    logger, handler = logging.getLogger("distributed"), logging.StreamHandler()
    logger.addHandler(handler)
    with internals.logs_silenced():
        level = handler.level
    logger.removeHandler(handler)
    assert (level, handler.level) == (logging.CRITICAL, logging.NOTSET)
