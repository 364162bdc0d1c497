"""The observations of a table, placed on a grid and sampled from its fields."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe_pipeline.cf.frames import transform
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.io.tables.positions import Positions
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.operators.assimilation.matching import NO_SLICE
from plfe_pipeline.operators.assimilation.options import positive
from plfe_pipeline.operators.assimilation.screening import Status
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.tiles.slices import evaluate_on_slices
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.points import believable

_MOST_GROUPS = 64
_GROUP_SIDE = 1024


@dataclass(frozen=True, eq=False)
class Network:
    """A row for each observation, in the order given."""

    grid: Source
    x: Floats  # in the grid's frame
    y: Floats
    nodes: Floats  # (n, 2), the fractional row and column
    slices: Mapping[Hashable, Ints]
    value: Floats
    error: Floats
    status: Ints  # as far as it is known without the background

    def __len__(self) -> int:
        return len(self.value)

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize([getattr(self, name) for name in self.__dataclass_fields__])

    @cached_property
    def groups(self) -> list[Ints]:
        """The rows that have a place, in a few groups that each lie in one part of the field.

        A lazy field is sampled group by group, so a tile does not wait for the whole of it.
        """
        rows = np.flatnonzero(
            np.isin(self.status, (Status.USED, Status.NO_VALUE, Status.BAD_ERROR))
        )
        counts = [min(math.ceil(size / _GROUP_SIDE), 8) for size in self.grid.shape]
        keys = np.zeros(len(rows), dtype=np.int64)
        for t, size, count in zip(self.nodes[rows].T, self.grid.shape, counts, strict=True):
            keys = keys * count + (t * count / size).astype(np.int64).clip(0, count - 1)
        room = _MOST_GROUPS // math.prod(counts)
        for index in self.slices.values():
            size = int(index.max(initial=0)) + 1
            count = min(size, room)
            keys, room = keys * count + index[rows] * count // size, room // count
        return [rows[keys == key] for key in np.unique(keys)]

    @cached_property
    def places(self) -> Ints:
        """Where each row is along the last axis of `sample`'s result; 0 if it has no place."""
        places = np.zeros(len(self), dtype=np.int64)
        if self.groups:
            rows = np.concatenate(self.groups)
            places[rows] = np.arange(1, len(rows) + 1)
        return places

    def sample(self, field: Field, method: PointValues) -> Any:
        """The field at the rows' `places`: (members, places), with one member if it has none."""
        dims = [dim for dim in field.other_dims if dim in self.slices]
        shape = [
            n for dim, n in zip(field.other_dims, field.data.shape, strict=False) if dim not in dims
        ]
        parts = [np.full((math.prod(shape), 1), np.nan, field.data.dtype)]
        for rows in self.groups:
            positions = {dim: self.slices[dim][rows].astype(np.float64) for dim in dims}
            ty, tx = self.nodes[rows].T
            values = evaluate_on_slices(field, ty, tx, positions, method)
            parts.append(values[0] if shape else values)
        identity = (self, method, field.other_dims, field.sign)
        return determined_by(np.concatenate(parts, axis=-1), [field.data], identity)


def read_network(
    table: Table,
    where: Positions,
    grid: Source,
    slices: Mapping[Hashable, Ints],
    value: Any,
    error: Any,
) -> Network:
    if not isinstance(value, str):
        raise InputError(f"value must name a column of the observations, not {value!r}.")
    values = table.numbers(table.require(value, "Name the measured column with value=."))
    if isinstance(error, str):
        hint = "Name the column of standard deviations with error=, or give it a number."
        errors = table.numbers(table.require(error, hint))
    else:
        meaning = "the observations' standard deviation, or the name of its column"
        errors = np.full(len(table), positive("error", error, meaning))

    x, y = believable(where)
    placed = np.isfinite(x + y)
    x, y = (np.where(placed, coordinate, np.nan) for coordinate in (x, y))
    x, y = transform(x, y, where.frame, grid.frame)
    ty, tx = grid.locate(x, y)
    problems = {
        Status.BAD_POSITION: ~placed,
        Status.OFF_THE_GRID: ~grid.covers(ty, tx),
        **{Status.NO_SLICE + n: index == NO_SLICE for n, index in enumerate(slices.values())},
        Status.NO_VALUE: ~np.isfinite(values),
        Status.BAD_ERROR: ~(np.isfinite(errors) & (errors > 0)),
    }
    status = np.select(list(problems.values()), list(problems), Status.USED)
    # The caller may change the table, as a cycling loop does, before a lazy result is computed.
    values, errors = values.copy(), errors.copy()
    return Network(grid, x, y, np.column_stack([ty, tx]), slices, values, errors, status)
