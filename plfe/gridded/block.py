"""What an evaluation takes: a block of a field, and what is wanted from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.patches.grid.axis import LARGE, LEVELS, TIGHT, WIDE, Axis
from plfe.patches.grid.lattice import (
    BLANK,
    COAST,
    COLUMN,
    KIND,
    MASK,
    ROW,
    GridPatches,
    LatticeStrip,
    lattice_strip,
)
from plfe.patches.grid.stretching import needs_true_positions
from plfe.reference.catalogue import Catalogue
from plfe.reference.priors import PriorOption
from plfe.reference.svd import centred_nodes
from plfe.reference.weight_tables import stack_tables
from plfe.solvers.coast.completion import coast_scratch, complete_windows
from plfe.solvers.coast.lag_tables import NodeSpacings
from plfe.solvers.grid.block_axis import BlockAxis
from plfe.solvers.grid.block_spectra import choose_for_block
from plfe.solvers.grid.separable import PreparedBlock

QUANTITIES = ("value", "d_dx", "d_dy", "error")
VALUE, D_DX, D_DY, ERROR = range(4)
# An axis with more chooses from fewer spectra, as each needs its own tables.
_FEW_UNEVEN_CELLS = 12
# The completed windows of a batch. Their memory is then used again, and need not be cleared.
_BATCH_WINDOWS = 12_000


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


def block_strip(block: Block, dimension: int, low: float, high: float) -> LatticeStrip:
    """The lattice cells along y (0) or x (1), for targets from `low` to `high`."""
    axis, origin = (block.y, block.x)[dimension], block.origin[dimension]
    return lattice_strip(
        axis, axis.cells_between(low, high), origin, block.values.shape[1 + dimension]
    )


def _side(
    axis: Axis, strip: LatticeStrip, origin: int, kinds: Ints, halves: Ints, catalogue: Catalogue
) -> BlockAxis:
    """The references along one axis, for patches of the given kinds in the given half cells."""
    uneven = needs_true_positions(axis, np.arange(axis.cells))
    brief = bool(np.count_nonzero(uneven) > _FEW_UNEVEN_CELLS)
    uneven = uneven[axis.cell(strip.first[LARGE] + origin) % axis.cells]
    spacings = []
    for level in (*LEVELS, WIDE):
        used = np.zeros(len(uneven), bool)
        if uneven.any():
            used[halves[(np.minimum(kinds, TIGHT) == min(level, TIGHT)) & (kinds != BLANK)]] = True
        spacings.append(_spacings(axis, strip.window[level] + origin, uneven & used, level))
    tables = tuple(
        stack_tables([catalogue.tables(tuple(each), brief) for each in spacings[level].positions])
        for level in LEVELS
    )
    return BlockAxis(strip, tuple(spacings), tables)


def _spacings(axis: Axis, starts: Ints, uneven: Bools, level: int) -> NodeSpacings:
    nodes = axis.window_nodes(level)
    if nodes == 1 or not uneven.any():
        return NodeSpacings(np.zeros(len(starts), np.int64), centred_nodes(nodes)[None])
    true = axis.position(starts[:, None] + np.arange(nodes))
    scaled = ((true - true[:, :1]) / (true[:, -1:] - true[:, :1]) - 0.5) * (nodes - 1)
    positions = np.where(uneven[:, None], scaled.round(13), centred_nodes(nodes))
    distinct, which = np.unique(positions, axis=0, return_inverse=True)
    return NodeSpacings(which.ravel(), distinct)


def prepared_batches(
    block: Block,
    strips: tuple[LatticeStrip, LatticeStrip],
    patches: GridPatches,
    catalogue: Catalogue,
    request: Request,
) -> Iterator[PreparedBlock]:
    """Gather the references of the patches, and complete those at the coast, a batch at a time.

    A batch is good only until the next is asked for.
    """
    kinds, rows, columns = patches.table[:, KIND], patches.table[:, ROW], patches.table[:, COLUMN]
    y = _side(block.y, strips[0], block.origin[0], kinds, rows, catalogue)
    x = _side(block.x, strips[1], block.origin[1], kinds, columns, catalogue)
    tight, wide = ((y.spacings[level], x.spacings[level]) for level in (TIGHT, WIDE))
    with_error = "error" in request.quantities
    through_nodes = catalogue.prior.interpolates and not catalogue.prior.cell_means
    batches, most_windows = _batches(patches, strips[1].first.shape[1])
    scratch = coast_scratch(tight, wide, most_windows)
    for batch in batches:
        completion = complete_windows(
            block.values, batch, strips, catalogue.covariances, with_error, scratch
        )
        slices, spectra = (
            batch.of_slices(),
            choose_for_block(block.values, batch, completion, (y, x)),
        )
        yield PreparedBlock(block.values, batch, slices, completion, spectra, (y, x), through_nodes)


def _batches(patches: GridPatches, columns: int) -> tuple[Iterator[GridPatches], int]:
    """Runs of lattice cells, and the most coast windows in one.

    Each has all its slices, so that those share their factors.
    """
    table = patches.table
    windows = np.bincount(patches.masks)[table[:, MASK]] * (table[:, KIND] == COAST)
    if windows.sum() <= _BATCH_WINDOWS:
        return iter([patches]), int(windows.sum())
    cells = table[:, ROW] // 2 * columns + table[:, COLUMN] // 2
    batches = (np.cumsum(np.bincount(cells, windows)) // _BATCH_WINDOWS)[cells]
    most = int(np.bincount(batches.astype(np.int64), windows).max())
    return (patches.take(batches == batch) for batch in np.unique(batches)), most
