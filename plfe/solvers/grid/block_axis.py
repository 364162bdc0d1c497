"""One axis of a block: its lattice, and the references of its windows."""

from typing import NamedTuple

from plfe.patches.grid.lattice import LatticeStrip
from plfe.reference.weight_tables import WeightTables
from plfe.solvers.coast.lag_tables import NodeSpacings


class BlockAxis(NamedTuple):
    strip: LatticeStrip
    spacings: tuple[NodeSpacings, ...]  # By level. The tables' first dimension follows them.
    tables: tuple[WeightTables, ...]  # By level.
