"""Observations placed on a grid, and the operator that samples its fields there."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.columns import joined_columns, taken_columns
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.operators.assimilation.observations.screening import Status
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.tiles.slices import evaluate_on_slices
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.source import Source

_MOST_GROUPS = 64
_GROUP_SIDE = 1024


@dataclass(frozen=True, eq=False)
class Network:
    """A row for each observation, in the order given."""

    grid: Source
    x: Floats  # in the grid's frame
    y: Floats
    nodes: Floats  # (n, 2), the fractional row and column
    slices: Mapping[Hashable, Ints]  # the nearest along each other dimension
    value: Floats
    error: Floats  # NaN where it is still to be fitted
    status: Ints
    placed: Bools  # whether the background can be sampled there
    vertical: Hashable  # the dimension that is interpolated along, if any
    others: Floats  # (n, 3): depth, time since the first slice, and fractional level; else zeros
    covariates: Floats  # (n, covariates)

    def __len__(self) -> int:
        return len(self.value)

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize([getattr(self, each.name) for each in fields(self)])

    @property
    def used(self) -> Bools:
        return self.status == Status.USED

    def failing(self, rows: Bools, status: Any) -> "Network":
        """The same, with a status for those of `rows` that had none."""
        return replace(self, status=np.where(rows & self.used, status, self.status))

    def with_error(self, error: Any) -> "Network":
        return replace(self, error=np.full(len(self), error))

    def take(self, rows: Ints) -> "Network":
        slices = {dim: index[rows] for dim, index in self.slices.items()}
        return replace(self, slices=slices, **taken_columns(self, rows))

    @staticmethod
    def join(parts: Sequence["Network"], dims: Sequence[Hashable]) -> "Network":
        """Several variables' observations, for an analysis that takes only `dims` apart."""
        slices = {dim: np.concatenate([part.slices[dim] for part in parts]) for dim in dims}
        return replace(parts[0], slices=slices, **joined_columns(parts))

    @cached_property
    def groups(self) -> list[Ints]:
        """The rows that have a place, in a few groups that each lie in one part of the field.

        A lazy field is sampled group by group, so a tile does not wait for the whole of it.
        """
        rows = np.flatnonzero(self.placed)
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
            if self.vertical in positions:
                positions[self.vertical] = self.others[rows, 2]
            ty, tx = self.nodes[rows].T
            values = evaluate_on_slices(field, ty, tx, positions, method)
            parts.append(values[0] if shape else values)
        identity = (self, method, field.other_dims, field.sign)
        return determined_by(np.concatenate(parts, axis=-1), [field.data], identity)


def computed(*arrays: Any) -> list[Any]:
    """The arrays in memory, in one pass over whatever they share."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return list(arrays)
    import dask

    from plfe_pipeline.engine.run.sending import sending_data

    with sending_data():
        return list(dask.compute(*arrays))
