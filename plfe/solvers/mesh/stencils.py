"""The kriging weights of each target's nearest sites, for a blend of covariances that is fixed."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, stage
from plfe._jit.lanes import LANES, aligned_zeros, peek
from plfe.arrays import Bools, Floats, Ints
from plfe.solvers.mesh import kriging
from plfe.solvers.mesh.kriging import BACKWARD, FORWARD, ONES
from plfe.solvers.mesh.water import (
    MeshPatches,
    Water,
    body_of,
    find_bodies,
    list_body,
    measured,
    water_scratch,
)


class _Work(NamedTuple):
    factor: Floats
    rows: Floats
    lanes: Floats
    places: Floats  # of the stencil's sites
    distances: Floats
    chosen: Ints  # their places in the body


def stencil_weights(
    patches: MeshPatches, wet: Bools, banks: Floats, blends: Floats, size: int
) -> tuple[Ints, Floats]:
    """The sites and their weights, (targets, size). `blends` is (patch, bank, lane)."""
    shape = kriging.factor_shape(size)
    floats = aligned_zeros(*shape), aligned_zeros(4, *shape[1:]), aligned_zeros(LANES)
    work = _Work(*floats, np.zeros((size, 3)), np.zeros(size + 1), np.zeros(size + 1, np.int64))
    sites, weights = (np.zeros((len(patches.targets), size), kind) for kind in (np.int32, float))
    _weigh(patches, wet, banks, blends, water_scratch(patches), work, sites, weights)
    return sites, weights


@kernel
def _weigh(
    patches: MeshPatches,
    wet: Bools,
    banks: Floats,
    blends: Floats,
    water: Water,
    work: _Work,
    sites: Ints,
    weights: Floats,
) -> None:
    for patch in range(len(patches.windows)):
        for body in range(1, find_bodies(patches, patch, wet, water) + 1):
            listed = list_body(patches, patch, body, water)
            for target in range(patches.target_starts[patch], patches.target_starts[patch + 1]):
                if body_of(patches, patch, patches.anchors[target], water) != body:
                    continue
                x = measured(patches, patch, patches.targets, target, 0)
                y = measured(patches, patch, patches.targets, target, 1)
                z = measured(patches, patch, patches.targets, target, 2)
                count = _choose_nearest(water, listed, x, y, z, work)
                for j in range(count):
                    sites[target, j] = water.sites[work.chosen[j]]
                for bank in range(len(banks)):
                    _add(banks[bank], blends[patch, bank], count, x, y, z, work, weights[target])


@stage
def _choose_nearest(water: Water, listed: int, x: float, y: float, z: float, work: _Work) -> int:
    count, places = 0, water.places
    for j in range(listed):
        far = (places[j, 0] - x) ** 2 + (places[j, 1] - y) ** 2 + (places[j, 2] - z) ** 2
        at = count
        while at > 0 and work.distances[at - 1] > far + 1e-9:
            work.distances[at], work.chosen[at] = work.distances[at - 1], work.chosen[at - 1]
            at -= 1
        work.distances[at], work.chosen[at] = far, j
        count = min(count + 1, len(work.places))
    for j in range(count):
        for axis in range(3):
            work.places[j, axis] = places[work.chosen[j], axis]
    return count


@stage
def _add(
    bank: Floats, shares: Floats, count: int, x: float, y: float, z: float, work: _Work, out: Floats
) -> None:
    used = False
    for lane in range(LANES):
        used = used or shares[lane] > 0
    if not used:
        return
    factor, rows, lanes = work.factor, work.rows, work.lanes
    kriging.factorise(bank, work.places, count, factor)
    kriging.covariances(bank, work.places, count, x, y, z, rows, 0)
    kriging.substitute(factor, rows, 0, count, FORWARD)
    kriging.inner(rows, 0, factor, ONES, count, lanes)
    for lane in range(LANES):
        lanes[lane] = kriging.mean_error(factor, lane) - lanes[lane]
    kriging.add_ones(factor, lanes, rows, 0, count)
    kriging.substitute(factor, rows, 0, count, BACKWARD)
    for lane in range(LANES):
        for j in range(count if shares[lane] > 0 else 0):
            out[j] += shares[lane] * peek(rows, j * LANES + lane)
