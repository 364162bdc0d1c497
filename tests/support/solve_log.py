"""Records, on a worker, which patches each task solves."""

import numpy as np

_PLANS = {}


def start():
    from distributed.worker import thread_state

    from plfe.gridded import evaluate

    solve = evaluate.solve_patches

    def recording(plan, *args):
        _PLANS.setdefault(thread_state.key, []).append(plan)
        solve(plan, *args)

    evaluate.solve_patches = recording


def collect():
    """The kind, core and window of each task's patches, since the last call."""
    from plfe.gridded.patch_plans import graph_of

    graphs = [graph_of(_PLANS.pop(key)) for key in list(_PLANS)]
    return [np.column_stack([graph.kind, graph.core, graph.window]) for graph in graphs]
