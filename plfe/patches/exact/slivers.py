"""Thin pieces at the boundary, and the neighbours that could take them in."""

import numpy as np
import shapely

from plfe.arrays import Ints
from plfe.geometry.clipping import edges_of
from plfe.patches.exact.background_grid import cell_keys
from plfe.patches.exact.domain_graph import DomainGraph

_SLIVER = 0.65  # of a cell's area
_STEPS = np.array([[-1, 0], [0, -1], [1, 0], [0, 1]])  # across each of a cell's four bounds


def slivers_and_hosts(graph: DomainGraph) -> tuple[Ints, Ints]:
    """Pair slivers with the patch across their longest open side, among cells of one level.

    Both must be alone in their cells. A host takes one sliver, the first in the order of its sides.
    """
    cell = graph.background.boxes(graph.home)
    area = np.where(
        shapely.is_missing(graph.shape),
        (graph.core[:, 2:] - graph.core[:, :2]).prod(axis=1),
        shapely.area(graph.shape),
    )
    thin = area < _SLIVER * graph.background.sizes(0).prod()
    keys, patch, count = np.unique(
        cell_keys(*graph.home[:, 1:].T), return_index=True, return_counts=True
    )
    keys, patch = keys[count == 1], patch[count == 1]
    sliver = patch[thin[patch]]

    piece, start, end = edges_of(graph.take(sliver).outlines())
    sides, near = cell[sliver[piece]], graph.domain.boundary.tolerance
    on_side = (abs(np.tile(start, 2) - sides) <= near) & (abs(np.tile(end, 2) - sides) <= near)
    lengths = np.tile(abs(end - start)[:, ::-1] / graph.background.sizes(0)[::-1], 2)
    contact = np.zeros((len(sliver), 4))
    np.add.at(contact, piece, on_side * lengths)
    side = np.argmax(contact.round(6), axis=1)

    wanted = cell_keys(*(graph.home[sliver, 1:] + _STEPS[side]).T)
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    host = patch[place]
    able = np.flatnonzero((keys[place] == wanted) & ~thin[host] & contact.any(axis=1))
    able = able[np.argsort(side[able], kind="stable")]
    first = able[np.unique(host[able], return_index=True)[1]]
    return sliver[first], host[first]
