"""The patch graph of a gridded field, built tile by tile so that no process holds its mask."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe.patches.graph import PatchGraph
from plfe.patches.grid.axis import Axis
from plfe.patches.grid.lattice import GRID_KINDS, partition_mask
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.engine.indexing import take
from plfe_pipeline.operators.tiles.grouping import SIDE
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.footprints import Footprint
from plfe_pipeline.sources.inventory import take_inventory
from plfe_pipeline.sources.source import Source

MAX_NODES = 4 * 10**9  # The table takes about a byte for each.
_CORE = 16  # A core that starts this far before a box may still reach into it.
_WAVE = 16

Span = tuple[int, int]
Table = tuple[Ints, Floats, Floats]


def partition_field(
    source: Labelled, bounds: Any, mask: Any, domain: Any, names: tuple[Hashable, Hashable]
) -> PatchGraph:
    variable = next(iter(take_inventory(source, *names, mask=mask).variables.values()))
    grid = variable.grid
    box = None if bounds is None else _checked_box(bounds)
    rows, columns = _ranges(grid, box)
    if (nodes := math.prod(sum(b - a for a, b in spans) for spans in (rows, columns))) > MAX_NODES:
        raise InputError(
            f"The patch graph of {nodes:,} nodes is too large to hold; the limit is {MAX_NODES:,}. "
            "Give bounds to see a part of it."
        )
    field = variable.field(domain)
    tiles = list(itertools.product(rows, columns))
    tables = [
        table
        for at in range(0, len(tiles), _WAVE)
        for table in _tables(field, tiles[at : at + _WAVE])
    ]
    empty = (np.zeros(0, np.int8), np.zeros((0, 4)), np.zeros((0, 4)))
    kind, core, window = (np.concatenate(column) for column in zip(empty, *tables, strict=True))
    tile = np.repeat(np.arange(len(tables)), [len(table[0]) for table in tables])
    core, window = grid.patch_bounds(np.stack([core, window]), box)
    kept = (
        slice(None) if box is None else ((core[:, :2] <= box[2:]) & (core[:, 2:] >= box[:2])).all(1)
    )
    return PatchGraph(GRID_KINDS, kind[kept], core[kept], window[kept], tile[kept])


def _checked_box(bounds: Any) -> Any:
    try:
        box = np.asarray(bounds, float).reshape(4)
    except (TypeError, ValueError):
        box = np.full(4, np.nan)
    if not (np.isfinite(box).all() and (box[:2] <= box[2:]).all()):
        raise InputError(f"bounds must be (xmin, ymin, xmax, ymax), not {bounds!r}.")
    return box


def _ranges(grid: Source, box: Any) -> list[list[Span]]:
    """For rows and for columns, the tiles' ranges of nodes."""
    wanted = [np.ones(n, bool) for n in grid.shape] if box is None else grid.nodes_near(box, _CORE)
    ranges = []
    for nodes in wanted:
        ends = np.flatnonzero(np.diff(nodes, prepend=False, append=False)).reshape(-1, 2).tolist()
        ranges.append([(at, min(at + SIDE, b)) for a, b in ends for at in range(a, b, SIDE)])
    return ranges


def _tables(field: Field, tiles: list[tuple[Span, Span]]) -> list[Table]:
    import dask

    grid, first = field.grid, (0,) * len(field.other_dims)
    plane, calls = field.data[first], []
    for tile in tiles:
        spans = [
            axis.support(a - 0.5, b + _CORE) for axis, (a, b) in zip(grid.axes, tile, strict=True)
        ]
        footprint = grid.footprint(*spans)
        if field.lazy:
            blocks = [plane[rows][:, columns] for rows, columns in footprint.parts]
            calls.append(dask.delayed(_Scan(footprint, grid.axes, tile))(blocks))
        else:
            calls.append(
                _Scan(footprint, grid.axes, tile)([take(plane, part) for part in footprint.parts])
            )
    return list(dask.compute(*calls)) if field.lazy else calls


class _Scan:
    """Finds the patches whose cores start in one tile."""

    def __init__(
        self, footprint: Footprint, axes: tuple[Axis, Axis], tile: tuple[Span, Span]
    ) -> None:
        self._window, self._axes, self._tile = footprint, axes, tile

    def __call__(self, blocks: list[Floats]) -> Table:
        wet = np.isfinite(self._window.assemble(blocks))
        return partition_mask(wet, *self._axes, self._window.origin, *self._tile)
