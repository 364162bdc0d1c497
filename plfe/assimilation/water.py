"""Bodies of water: what is connected to what within a patch and its halo."""

import itertools

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.mesh import Mesh
from plfe.assimilation.surfaces import Core

_OUTLINE_NODES = 96
_TIE = 1e-9


class Bodies:
    """Numbers the water within `halo` of a core. Land, and all that is further off, is 0."""

    def __init__(
        self, mesh: Mesh, wet: Bools, box: tuple[range, range], core: Core, halo: float
    ) -> None:
        self._mesh = mesh
        self._rows, self._columns = box
        rows, columns = np.array(self._rows), np.array(self._columns)
        near = self._within(rows, columns, core, halo)
        water = wet[mesh.held(rows, columns)] & near
        self.has_land = bool((water != near).any())
        self._labels, count = ndimage.label(water)
        self._merged = np.arange(count + 1)
        self._join_edges(count)

    def at_nodes(self, rows: Ints, columns: Ints) -> Ints:
        down = rows - self._rows.start
        across = (columns - self._columns.start) % self._mesh.shape[1]
        inside = (down >= 0) & (down < len(self._rows)) & (across < len(self._columns))
        return self._merged[self._labels[down * inside, across * inside] * inside]

    def at_points(self, nodes: Floats) -> Ints:
        """The water of each point's nearest wet node. The greater row, then column, wins a tie."""
        height, width = self._mesh.shape
        found = np.zeros(len(nodes), dtype=np.int64)
        for nudge in itertools.product((_TIE, -_TIE), repeat=2):
            rows, columns = np.floor(nodes + 0.5 + nudge).astype(np.int64).T
            columns = columns if self._mesh.periodic else columns.clip(0, width - 1)
            found = np.where(found, found, self.at_nodes(rows.clip(0, height - 1), columns))
        return found

    def _within(self, rows: Ints, columns: Ints, core: Core, halo: float) -> Bools:
        # The halo's outline need not be exact, so it is found on every few nodes and grown.
        down, across = (-(-len(nodes) // _OUTLINE_NODES) for nodes in (rows, columns))
        points = self._mesh.points(rows[::down], columns[::across])
        near = ndimage.maximum_filter(core.gap(core.localise(points)) <= halo, size=3)
        return near.repeat(down, axis=0).repeat(across, axis=1)[: len(rows), : len(columns)]

    def _join_edges(self, count: int) -> None:
        seams = self._mesh.seams
        pairs = [(self.at_nodes(*seams.T[:2]), self.at_nodes(*seams.T[2:]))]
        if self._mesh.periodic and len(self._columns) == self._mesh.shape[1]:
            pairs.append((self._labels[:, 0], self._labels[:, -1]))
        links = np.concatenate(pairs, axis=1)
        links = links[:, links.all(axis=0)]
        if links.size:
            graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count + 1,) * 2)
            self._merged = connected_components(graph, directed=False)[1]
