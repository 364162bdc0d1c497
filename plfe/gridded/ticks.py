"""The targets along one axis of a tensor product, and their weights, each computed once."""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import borrowing_kernel, step
from plfe.geometry.axis import LARGE, LEVELS
from plfe.gridded.targets import Ruler, nearest_nodes, split_target
from plfe.lanes import LANES, aligned_empty, aligned_zeros, peek, poke, splat, store
from plfe.reference.tables import STRIDE
from plfe.solvers.interior import (
    ENTRY,
    LEVEL,
    NODES,
    SPECTRUM,
    START,
    STENCIL,
    first_node,
    weights_at,
)

# The node at or below a target, its nearest ones, and the first target from it on that is a node.
NODE, LOW, HIGH, NEXT_ON_NODE = range(4)
_SLOTS = 4  # Spectra whose weights are remembered for each cell.
_PAGES = 2 * len(LEVELS) * _SLOTS


class Ticks(NamedTuple):
    """Ascending targets."""

    offset: Ints  # In the output.
    bounds: Ints  # (half cells + 1,): the targets of each
    nodes: Ints  # (NODE … NEXT_ON_NODE, target)
    fraction: Floats
    weights: Floats  # Blocks of (node, target).
    held: Ints  # (half cell, level, derivative, _SLOTS + 1): spectra, then the slot last filled
    column: Floats


def make_ticks(given: Floats, straight: Floats, offset: Ints, ruler: Ruler, halves: int) -> Ticks:
    """`given` decides the mask, and `straight`, the same as the solvers see it, the value."""
    count = len(given)
    ticks = Ticks(
        offset,
        bounds=np.zeros(halves + 1, np.int64),
        nodes=np.empty((4, count + 1), np.int64),
        fraction=np.empty(count),
        weights=aligned_empty(_PAGES * STRIDE * (count + LANES * (halves + 1))),
        held=np.full((halves, len(LEVELS), 2, _SLOTS + 1), -1),
        column=aligned_zeros(STRIDE),
    )
    _place(given, straight, ruler, ticks)
    return ticks


@borrowing_kernel
def _place(given: Floats, straight: Floats, ruler: Ruler, ticks: Ticks) -> None:
    for k in range(len(given)):
        ticks.bounds[ruler.half[split_target(given[k], ruler)[0] + 1] + 1] += 1
        ticks.nodes[NODE, k], ticks.fraction[k] = split_target(straight[k], ruler)
        ticks.nodes[LOW, k], ticks.nodes[HIGH, k] = nearest_nodes(given[k], ruler)
    ticks.nodes[NEXT_ON_NODE, len(given)] = len(given)
    for k in range(len(given) - 1, -1, -1):
        later = ticks.nodes[NEXT_ON_NODE, k + 1]
        ticks.nodes[NEXT_ON_NODE, k] = k if ticks.fraction[k] == 0 else later
    for half in range(1, len(ticks.bounds)):
        ticks.bounds[half] += ticks.bounds[half - 1]


@step
def patch_weights(
    ticks: Ticks, table: Floats, axes: Ints, axis: int, half: int, slope: bool
) -> tuple[int, int]:
    """The offset and row length, in `ticks.weights`, of a solved patch's weights along an axis."""
    level, spectrum = axes[LEVEL, axis], axes[SPECTRUM, axis]
    first, stop = ticks.bounds[half], ticks.bounds[half + 1 + (level == LARGE)]
    pitch = (stop - first + LANES - 1) // LANES * LANES
    held = ticks.held[half, level, int(slope)]
    slot = 0
    while slot < _SLOTS and held[slot] != spectrum:
        slot += 1
    known = slot < _SLOTS
    if not known:
        slot = held[_SLOTS] = (held[_SLOTS] + 1) % _SLOTS
        held[slot] = spectrum
    page = ((int(slope) * _SLOTS + slot) * len(LEVELS) + level) * (len(ticks.weights) // _PAGES)
    at = page + (first + LANES * half) * STRIDE
    if known:
        return at, pitch
    for k in range(0, axes[NODES, axis] * pitch, LANES):
        store(ticks.weights, at + k, splat(0.0))
    for k in range(stop - first):
        node, fraction = ticks.nodes[NODE, first + k], ticks.fraction[first + k]
        row = axes[ENTRY, axis] + node - axes[START, axis]
        for index in range(0, axes[STENCIL, axis], LANES):
            store(ticks.column, index, weights_at(table, row, index, fraction, slope))
        begin = at + first_node(axes, axis, node) * pitch + k
        for index in range(axes[STENCIL, axis]):
            poke(ticks.weights, begin + index * pitch, peek(ticks.column, index))
    return at, pitch
