"""The interface of the ways from a field to its targets."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from plfe.arrays import Bools, Floats
from plfe_pipeline.cf.metadata import Attrs
from plfe_pipeline.engine.graph.tiles import unstack
from plfe_pipeline.operators.tiles.blocks import BlockMethod
from plfe_pipeline.operators.tiles.evaluation import evaluate
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import PointIndices, TargetIndices
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

Limits = tuple[float | None, float | None]


@dataclass(frozen=True)
class Chunking:
    """How a result is cut into tasks. With `sizes`, by dimension, it is lazy."""

    sizes: Mapping[Hashable, int] | None = None
    patches_per_task: int | None = None

    def chunks(self, field: Field, target: TargetGrid) -> list[int | None] | None:
        dims = (*field.other_dims, *target.dims)
        return None if self.sizes is None else [self.sizes.get(dim) for dim in dims]


class Companion(NamedTuple):
    """A second variable that a method gives beside each field's values."""

    suffix: str
    attrs: Attrs
    blank: float


class Method(ABC):
    """Point values, nearest values or cell means. An operator works with any of them."""

    limits: Limits | None = None
    reach: int = 0  # how many nodes from water a target may be
    over_cells = False  # whether its results are for the target's cells, and not its nodes

    def prepared(self, target: TargetGrid) -> TargetGrid:
        """The target as the method will use it."""
        return target

    def fitted_to(self, inventory: Inventory, target: TargetGrid, domain: Any) -> Self:
        """The method with whatever it takes from the source once, and then keeps for other data."""
        return self

    def weights(self, grid: Source, target: TargetGrid, wet: Bools) -> tuple[Any, Floats]:
        """The sparse matrix for a mask, and each target's wet fraction, if it has a matrix."""
        raise NotImplementedError

    @abstractmethod
    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        """The values, and then any companion, as arrays (*other dimensions, y, x)."""

    @property
    def parameters(self) -> dict[str, Any]:
        """The options that change values, for the result's attributes."""
        return {}

    def doubts(self, variable: GridVariable, target: TargetGrid) -> Iterable[str]:
        """Warnings about what this method will make of a variable."""
        return ()

    def companion(self, attrs: Attrs, title: Hashable) -> Companion | None:
        return None

    def described(self, attrs: Attrs) -> Attrs:
        """The attributes of the values, given the field's."""
        return attrs

    def combined(self, parts: list[list[Any]], shares: list[Any]) -> list[Any]:
        """The companion, if there is one, of the sum of some results times their shares."""
        return parts[0][1:]

    def limited(self, values: Any) -> Any:
        return values.clip(*inward(self.limits, values.dtype)) if self.limits else values


def inward(limits: Limits, dtype: np.dtype) -> tuple[Any, Any]:
    """The limits in `dtype`, rounded towards each other so that no clipped value is outside."""
    ends = []
    for end, way in zip(limits, (1, -1), strict=True):
        with np.errstate(over="ignore"):
            value = dtype.type(-way * np.inf if end is None else end)
        outside = end is not None and way * (float(value) - end) < 0
        ends.append(np.nextafter(value, dtype.type(way * np.inf)) if outside else value)
    return ends[0], ends[1]


def on_target_grid(
    field: Field, target: TargetGrid, method: BlockMethod, chunking: Chunking
) -> list[Any]:
    """The results of a method that works on a block of nodes at a time."""
    (indices, chunks), patches = (
        places_and_chunks(field, target, chunking),
        chunking.patches_per_task,
    )
    results = unstack(evaluate(field, indices, method, chunks=chunks, patches_per_task=patches))
    return [each[..., None, :] for each in results] if target.layout.mesh else results


def places_and_chunks(
    field: Field, target: TargetGrid, chunking: Chunking
) -> tuple[TargetIndices, list[int | None] | None]:
    """The nodes of a mesh are in any order, so they are taken as a table's rows are."""
    indices: Any = target.indices_on(field.grid)
    chunks = chunking.chunks(field, target)
    if not target.layout.mesh:
        return indices, chunks
    ty, tx = indices.locate(*(slice(0, size) for size in target.shape))
    return PointIndices(ty[0], tx[0]), chunks and [*chunks[:-2], chunks[-1]]
