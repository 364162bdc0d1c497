"""Cutting targets into groups that each need only a small part of the source."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from plfe.arrays import Floats, Ints, extremes
from plfe.patches.grid.axis import Axis
from plfe_pipeline.engine.indexing import Region

SIDE = 1024  # the most source nodes that a tile's targets span along an axis
BLOCK = 512  # scattered targets are grouped by blocks of this many nodes a side
MOST_BLOCKS = 6
NO_GROUP = -1


def continuous(axis: Axis, t: Floats) -> Floats:
    """Indices that run one way, without the jump at a periodic axis's seam."""
    if not axis.periodic or not np.isfinite(t).all():
        return t
    return t - axis.size * np.cumsum(np.round(np.diff(t, prepend=t[:1]) / axis.size))


def runs(axis: Axis, t: Floats, cells: int | None = None) -> list[slice]:
    """Cut indices into runs that span at most SIDE nodes, or `cells` cells of the patch lattice.

    Places off the grid, which are NaN, make runs of their own.
    """
    known = np.isfinite(t)
    group = np.full(len(t), NO_GROUP)
    if known.any():
        inside = t[known]
        span = np.ptp(inside) + 1
        group[known] = (inside - inside.min()) * (math.ceil(math.floor(span) / SIDE) / span)
        if cells:
            moved = np.diff(axis.cell(inside), prepend=axis.cell(inside[:1])) != 0
            group[known] += (group.max() + 1) * (np.cumsum(moved) // cells)
    cuts = (np.flatnonzero(np.diff(group)) + 1).tolist()
    return [slice(*ends) for ends in itertools.pairwise([0, *cuts, len(t)])]


def is_compact(ty: Floats, tx: Floats, shape: tuple[int, int]) -> bool:
    """Whether scattered indices on a grid of some `shape` are best read as one block."""
    return _fits_a_block(shape) or _fits_a_block([np.ptp(extremes(t)) for t in (ty, tx)])


def _fits_a_block(spans: Sequence[float]) -> bool:
    return not math.prod(span + 64 for span in spans) > MOST_BLOCKS * BLOCK**2


def block_groups(ty: Floats, tx: Floats) -> Ints:
    """A number for the block that holds each index pair."""
    return _paired(np.floor(ty / BLOCK), np.floor(tx / BLOCK))


def cell_groups(axes: tuple[Axis, Axis], ty: Floats, tx: Floats) -> Ints:
    """A number for the cell of the patch lattice that holds each index pair."""
    y, x = (axis.cell(np.nan_to_num(t)) for axis, t in zip(axes, (ty, tx), strict=True))
    return _paired(np.where(np.isnan(ty), np.nan, y), x.astype(float))


def regions(groups: Ints, most: int, within: Region | None = None) -> Iterator[Region]:
    """Halve an array of group numbers until no part holds more than `most` groups."""
    within = within or tuple(slice(0, size) for size in groups.shape)
    part = groups[within].ravel()
    changes = np.flatnonzero(np.diff(part)) + 1
    if np.count_nonzero(np.unique(part[np.r_[0, changes]]) != NO_GROUP) <= most:
        yield within
        return
    axis = int(np.argmax(groups[within].shape))
    whole = within[axis]
    # A list of points is sorted by group, and is cut between two of them.
    offset = changes[len(changes) // 2] if groups.ndim == 1 else (whole.stop - whole.start) // 2
    middle = whole.start + int(offset)
    for half in (slice(whole.start, middle), slice(middle, whole.stop)):
        yield from regions(groups, most, (*within[:axis], half, *within[axis + 1 :]))


def members(groups: Ints) -> Iterator[Ints]:
    """The positions in each group."""
    order = np.argsort(groups, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        if groups[part[0]] != NO_GROUP:
            yield part


def _paired(y: Floats, x: Floats) -> Ints:
    # The offsets keep places just off the grid apart from NO_GROUP.
    return np.nan_to_num((y + 2**10) * 2**26 + (x + 2**24), nan=NO_GROUP).astype(np.int64)
