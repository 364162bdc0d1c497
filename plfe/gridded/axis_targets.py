"""The targets along one axis of a tensor product."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Floats, Ints
from plfe.gridded.locator import TargetLocator, nearest_nodes, split_target

# A target within rounding of a multiple of 1/PARTS of a cell is on it. That covers each refinement
# up to 16, whose cells then share one set of weights, and whose targets have exact mirror images.
PARTS = 720720
_ROUNDING = 2 * np.finfo(np.float64).eps

# The node at or below a target; its nearest ones; how many PARTS past the first it is, or −1; how
# many targets before it are on nodes; and, unlike the others, the list of those that are.
NODE, LOW, HIGH, PART, NODES_BEFORE, ON_NODE = range(6)


class AxisTargets(NamedTuple):
    """Ascending targets."""

    offset: Ints  # In the output.
    bounds: Ints  # (half cells + 1,): the targets of each
    nodes: Ints  # (NODE … ON_NODE, target)
    fraction: Floats
    repeats: Ints  # (lattice cell,): how many targets earlier the same pattern of them began


def place_targets(
    given: Floats, straight: Floats, offset: Ints, locator: TargetLocator, halves: int
) -> AxisTargets:
    """`given` decides the mask, and `straight`, the same as the solvers see it, the value."""
    targets = AxisTargets(
        offset,
        bounds=np.zeros(halves + 1, np.int64),
        nodes=np.zeros((ON_NODE + 1, len(given) + 1), np.int64),
        fraction=np.empty(len(given)),
        repeats=np.zeros(halves // 2, np.int64),
    )
    _place(given, straight, locator, targets)
    return targets


@step
def _is_like_the_last(targets: AxisTargets, cell: int) -> bool:
    bounds, nodes = targets.bounds, targets.nodes
    before, first, stop = bounds[2 * cell - 2], bounds[2 * cell], bounds[2 * cell + 2]
    back = first - before
    if stop - first != back or bounds[2 * cell + 1] - bounds[2 * cell - 1] != back:
        return False
    for k in range(first, stop):
        moved = nodes[NODE, k] - nodes[NODE, first] != nodes[NODE, k - back] - nodes[NODE, before]
        unlike = nodes[PART, k] != nodes[PART, k - back]
        if moved or unlike or targets.fraction[k] != targets.fraction[k - back]:
            return False
    return True


@kernel
def _place(given: Floats, straight: Floats, locator: TargetLocator, targets: AxisTargets) -> None:
    nodes, bounds = targets.nodes, targets.bounds
    for k in range(len(given)):
        bounds[locator.half[split_target(given[k], locator)[0] + 1] + 1] += 1
        nodes[NODE, k], fraction = split_target(straight[k], locator)
        nodes[LOW, k], nodes[HIGH, k] = nearest_nodes(given[k], locator)
        part = int(fraction * PARTS + 0.5)
        close = abs(fraction - part / PARTS) <= _ROUNDING * max(abs(straight[k]), 1.0)
        snaps = close and 0 < part < PARTS
        nodes[PART, k], targets.fraction[k] = (part, part / PARTS) if snaps else (-1, fraction)
        nodes[ON_NODE, nodes[NODES_BEFORE, k]] = k
        nodes[NODES_BEFORE, k + 1] = nodes[NODES_BEFORE, k] + (fraction == 0)
    for half in range(1, len(bounds)):
        bounds[half] += bounds[half - 1]
    for cell in range(1, len(targets.repeats)):
        if _is_like_the_last(targets, cell):
            targets.repeats[cell] = (
                targets.repeats[cell - 1] + bounds[2 * cell] - bounds[2 * cell - 2]
            )
