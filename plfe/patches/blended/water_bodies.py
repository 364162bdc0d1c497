"""Bodies of water: what is connected to what within a patch and its halo."""

import numpy as np
from scipy import ndimage

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.grid_geometry import GridGeometry
from plfe.geometry.surfaces import PatchChart
from plfe.patches.grid.connectivity import label_water
from plfe.patches.grid.nearest import nearest_wet_within, tie_candidates

_OUTLINE_NODES = 96


class WaterBodies:
    """Numbers the water within `halo` of a core. Land, and all that is further off, is 0."""

    def __init__(
        self,
        grid: GridGeometry,
        wet: Bools,
        box: tuple[range, range],
        core: PatchChart,
        halo: float,
    ) -> None:
        self._grid = grid
        self._rows, self._columns = box
        rows, columns = np.array(self._rows), np.array(self._columns)
        near = self._within(rows, columns, core, halo)
        water = wet[grid.held(rows, columns)] & near
        self.has_land = bool((water != near).any())
        self._labels = label_water(water, self._seams())

    def at_nodes(self, rows: Ints, columns: Ints) -> Ints:
        down, across, inside = self._in_box(rows, columns)
        return self._labels[down * inside, across * inside] * inside

    def at_points(self, nodes: Floats, reach: int = 0) -> Ints:
        """The water of each point's nearest wet node, which on land may be `reach` nodes off."""
        height, width = self._grid.shape
        found = np.zeros(len(nodes), dtype=np.int64)
        for rows, columns in tie_candidates(*nodes.T):
            columns = columns if self._grid.periodic else columns.clip(0, width - 1)
            here = self.at_nodes(rows.clip(0, height - 1), columns)
            found = np.where(here, here, found)
        if reach and len(dry := np.flatnonzero(found == 0)):
            down, across = (nodes[dry] - [self._rows.start, self._columns.start]).T
            across = across % width if self._grid.periodic else across
            row, column = nearest_wet_within(self._labels > 0, down, across, reach)
            found[dry] = self._labels[row, column] * (row >= 0)
        return found

    def _in_box(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Bools]:
        down = rows - self._rows.start
        across = (columns - self._columns.start) % self._grid.shape[1]
        return down, across, (down >= 0) & (down < len(self._rows)) & (across < len(self._columns))

    def _within(self, rows: Ints, columns: Ints, core: PatchChart, halo: float) -> Bools:
        # The halo's outline need not be exact, so it is found on every few nodes and grown.
        down, across = (-(-len(nodes) // _OUTLINE_NODES) for nodes in (rows, columns))
        points = self._grid.points(rows[::down], columns[::across])
        near = ndimage.maximum_filter(core.gap(core.localise(points)) <= halo, size=3)
        return near.repeat(down, axis=0).repeat(across, axis=1)[: len(rows), : len(columns)]

    def _seams(self) -> Ints:
        """The pairs of the box's nodes that touch across a pole, a fold or the date line."""
        ends = [self._in_box(*end) for end in np.split(self._grid.seams.T, 2)]
        seams = np.column_stack([*ends[0][:2], *ends[1][:2]])[ends[0][2] & ends[1][2]]
        if not (self._grid.periodic and len(self._columns) == self._grid.shape[1]):
            return seams
        rows = np.arange(len(self._rows))
        last = np.full_like(rows, len(self._columns) - 1)
        return np.vstack([seams, np.column_stack([rows, 0 * rows, rows, last])])
