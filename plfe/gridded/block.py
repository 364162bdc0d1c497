"""What an evaluation takes: a block of a field, and what is wanted from it."""

from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.axis import LEVELS, TIGHT, WIDE, Axis
from plfe.geometry.lattice import find_patches, lattice_strip
from plfe.geometry.stretching import needs_true_positions
from plfe.reference.catalogue import Catalogue
from plfe.reference.priors import PriorOption
from plfe.reference.svd import centred_nodes
from plfe.reference.tables import stack_tables
from plfe.solvers.coast import complete_windows
from plfe.solvers.coast_covariance import Spacings
from plfe.solvers.interior import Field, Side

QUANTITIES = ("value", "d_dx", "d_dy", "error")
VALUE, D_DX, D_DY, ERROR = range(4)


@dataclass(frozen=True, eq=False)
class Block:
    """Part of a field: `values` is (slice, row, column) from the node `origin`. NaN is land."""

    values: Floats
    y: Axis
    x: Axis
    origin: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Request:
    """Some of QUANTITIES, at targets with a wet nearest node or within `extend` cells of one."""

    quantities: tuple[str, ...] = ("value",)
    prior: PriorOption = "auto"
    extend: float = 0

    @property
    def codes(self) -> Ints:
        return np.array([QUANTITIES.index(name) for name in self.quantities])


def block_side(block: Block, dimension: int, low: float, high: float, catalogue: Catalogue) -> Side:
    """The lattice cells and references along y (0) or x (1), for targets from `low` to `high`."""
    axis, origin = (block.y, block.x)[dimension], block.origin[dimension]
    start, stop = axis.support(low, high)
    if start < origin or stop > origin + block.values.shape[1 + dimension]:
        raise IndexError(f"The targets need nodes {start} to {stop}, which the block lacks.")
    cells = axis.cells_between(low, high)
    strip = lattice_strip(axis, cells, origin)
    uneven = np.repeat(needs_true_positions(axis, cells), 2)
    spacings = tuple(
        _spacings(axis, strip.window[level] + origin, uneven, level) for level in (*LEVELS, WIDE)
    )
    tables = tuple(
        stack_tables([catalogue.tables(tuple(each)) for each in spacings[level].positions])
        for level in LEVELS
    )
    return Side(strip, spacings, tables)


def _spacings(axis: Axis, starts: Ints, uneven: Bools, level: int) -> Spacings:
    nodes = axis.window_nodes(level)
    if nodes == 1 or not uneven.any():
        return Spacings(np.zeros(len(starts), np.int64), centred_nodes(nodes)[None])
    true = axis.position(starts[:, None] + np.arange(nodes))
    scaled = ((true - true[:, :1]) / (true[:, -1:] - true[:, :1]) - 0.5) * (nodes - 1)
    positions = np.where(uneven[:, None], scaled.round(13), centred_nodes(nodes))
    distinct, which = np.unique(positions, axis=0, return_inverse=True)
    return Spacings(which.ravel(), distinct)


def prepare_field(
    block: Block, sides: tuple[Side, Side], wanted: Bools, catalogue: Catalogue, request: Request
) -> Field:
    """Find the patches of the `wanted` half cells, and complete those at the coast."""
    values = np.require(block.values, np.float64, ["C", "W", "A"])
    y, x = sides
    patches = find_patches(np.isfinite(values), y.strip, x.strip, wanted)
    tight, wide = ((y.spacings[level], x.spacings[level]) for level in (TIGHT, WIDE))
    with_error = "error" in request.quantities
    completion = complete_windows(
        values, patches, (y.strip, x.strip), tight, wide, catalogue.covariances, with_error
    )
    return Field(values, patches, completion, sides, catalogue.prior.interpolates)
