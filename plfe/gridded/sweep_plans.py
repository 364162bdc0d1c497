"""Plans that take a window's rows to a run of targets, each made once and then looked up.

A stencil is folded about its middle, into an even and an odd sum. Those add up to a target, and
their difference is its mirror image, so a refinement gets half of its targets for nothing. Which
sums make a target depends on that target alone, and never on the others that are asked for.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import aligned_empty, aligned_zeros, peek, poke
from plfe._jit.quads import store_quad
from plfe.arrays import Floats, Ints
from plfe.gridded.axis_targets import NODE, PART, PARTS, AxisTargets
from plfe.reference.weight_tables import STRIDE, stencil_start
from plfe.solvers.grid.separable import ENTRY, LEVEL, NODES, START, STENCIL, SYMMETRIC, weights_at

RUN = 64  # The most targets of a plan: one bit of a word for each.
NO_TARGET = RUN

# A plan is its number of jobs, and then the jobs. One has its stencil's first row, its weights,
# and up to two pairs of sums, each with its target and its mirror image. With none, it is a copy.
ROW, WEIGHTS, PAIRS, TARGETS = range(4)
JOB = TARGETS + 4

_ROOM = 2**18  # For weights. When it is full, all plans are forgotten.
_MOST_WEIGHTS = RUN * STRIDE
_MOST_PLANS = 2**9
_KEYS = 4 * _MOST_PLANS
_RUN_KEY, _WINDOW_KEY, _PLACE = range(3)
_PLANS, _JOBS, _WEIGHTS = range(3)


class SweepPlans(NamedTuple):
    jobs: Ints
    weights: Floats  # For each pair: even and odd in turn, from the stencil's ends inward.
    known: Ints  # (_KEYS, _RUN_KEY … _PLACE): a hash table, in which place 0 is free
    used: Ints  # (_PLANS … _WEIGHTS,)
    stencil: Floats


def no_plans() -> SweepPlans:
    jobs = np.empty(_MOST_PLANS * (RUN * JOB + 1) + 1, np.int32)
    known, used = np.zeros((_KEYS, 3), np.int64), np.array([0, 1, 0])
    return SweepPlans(jobs, aligned_empty(_ROOM), known, used, aligned_zeros(STRIDE))


@step
def find_plan(
    plans: SweepPlans,
    targets: AxisTargets,
    table: Floats,
    axes: Ints,
    axis: int,
    half: int,
    run: tuple[int, int],
    slope: bool,
    copies: bool,
) -> int:
    """Where in `plans.jobs` the plan is for a `run` of a solved patch's targets along an axis."""
    first = run[0] - peek(targets.repeats, half >> 1)
    cell = peek(targets.nodes, run[0]) - axes[START, axis]
    window = ((axes[ENTRY, axis] * 2 * STRIDE + cell) * 4 + axes[LEVEL, axis]) * 2 + slope
    if plans.used[_PLANS] == _MOST_PLANS or plans.used[_WEIGHTS] + _MOST_WEIGHTS > _ROOM:
        for key in range(_KEYS):
            plans.known[key, _PLACE] = 0
        plans.used[_PLANS], plans.used[_JOBS], plans.used[_WEIGHTS] = 0, 1, 0
    key = (first * 2654435761 + window * 40503) >> 12 & (_KEYS - 1)
    while plans.known[key, _PLACE]:
        if plans.known[key, _RUN_KEY] == first and plans.known[key, _WINDOW_KEY] == window:
            return int(plans.known[key, _PLACE])
        key = (key + 1) & (_KEYS - 1)
    plans.known[key, _RUN_KEY], plans.known[key, _WINDOW_KEY] = first, window
    plans.known[key, _PLACE] = plans.used[_JOBS]
    _write_plan(plans, targets, table, axes, axis, run, slope, copies and not slope)
    return int(plans.known[key, _PLACE])


@step
def _new_job(plans: SweepPlans, plan: int, row: int) -> int:
    job = plans.used[_JOBS]
    plans.used[_JOBS] += JOB
    plans.jobs[plan] += 1
    plans.jobs[job + ROW], plans.jobs[job + WEIGHTS] = row, plans.used[_WEIGHTS]
    plans.jobs[job + PAIRS] = 0
    for k in range(TARGETS, JOB):
        plans.jobs[job + k] = NO_TARGET
    return int(job)


@step
def _add_weights(
    plans: SweepPlans, table: Floats, row: int, fraction: float, nodes: int, slope: bool
) -> None:
    store_quad(plans.stencil, 0, weights_at(table, row, fraction, slope), 4)
    at = plans.used[_WEIGHTS]
    for k in range((nodes + 1) >> 1):
        near, far = peek(plans.stencil, k), peek(plans.stencil, nodes - 1 - k)
        # A middle node is its own mirror image, and so is summed twice.
        poke(plans.weights, at + 2 * k, (near + far) * (0.25 if 2 * k == nodes - 1 else 0.5))
        poke(plans.weights, at + 2 * k + 1, (near - far) * 0.5)
    plans.used[_WEIGHTS] += (nodes + 1) & -2


@stage
def _write_plan(
    plans: SweepPlans,
    targets: AxisTargets,
    table: Floats,
    axes: Ints,
    axis: int,
    run: tuple[int, int],
    slope: bool,
    copies: bool,
) -> None:
    stencil, nodes, plan = axes[STENCIL, axis], axes[NODES, axis], plans.used[_JOBS]
    plans.used[_PLANS] += 1
    plans.used[_JOBS] += 1
    plans.jobs[plan] = 0
    job = -1
    done = 0  # A bit for each target that is the mirror image of an earlier one.
    for k in range(run[0], run[1]):
        cell, fraction = targets.nodes[NODE, k] - axes[START, axis], targets.fraction[k]
        if done >> (k - run[0]) & 1:
            continue
        if copies and fraction == 0:
            plans.jobs[_new_job(plans, plan, cell) + TARGETS] = k - run[0]
            continue
        row, part = stencil_start(cell, stencil, nodes), targets.nodes[PART, k]
        if job < 0 or plans.jobs[job + PAIRS] == 2 or plans.jobs[job + ROW] != row:
            job = _new_job(plans, plan, row)
        pair = job + TARGETS + 2 * plans.jobs[job + PAIRS]
        plans.jobs[job + PAIRS] += 1
        image = 2 * row + stencil - 2 - cell
        mirrors = axes[SYMMETRIC, axis] and part > 0 and stencil_start(image, stencil, nodes) == row
        if mirrors and (image, PARTS - part) < (cell, part):
            plans.jobs[pair + 1], cell, fraction = k - run[0], image, (PARTS - part) / PARTS
        else:
            plans.jobs[pair] = k - run[0]
            for later in range(
                k + 1, run[1] if mirrors and (image, 2 * part) != (cell, PARTS) else 0
            ):
                place = targets.nodes[NODE, later] - axes[START, axis], targets.nodes[PART, later]
                if place == (image, PARTS - part) and not done >> (later - run[0]) & 1:
                    plans.jobs[pair + 1], done = later - run[0], done | 1 << (later - run[0])
                    break
        _add_weights(plans, table, axes[ENTRY, axis] + cell, fraction, stencil, slope)
