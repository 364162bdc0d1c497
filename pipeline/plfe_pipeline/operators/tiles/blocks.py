"""Blocks of a field for the numerics: reading them, and what a task may do with one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from numpy.typing import NDArray

from plfe.arrays import Floats
from plfe.gridded.evaluate import Block
from plfe.patches.grid.axis import Axis
from plfe_pipeline.engine.graph.chunk_plan import Read, Shared
from plfe_pipeline.sources.footprints import Footprint


class BlockMethod(Protocol):
    """Gives (quantities, slices, *targets) from a block that holds its targets' support."""

    @property
    def quantities(self) -> tuple[str, ...]: ...

    @property
    def blank(self) -> Any:
        """The result where there is none."""

    @property
    def reach(self) -> int: ...

    @property
    def interpolates(self) -> bool:
        """Whether its values vary smoothly, across a pole and between slices too."""

    @property
    def shared(self) -> Shared | None: ...

    def support(self, axis: Axis, low: float, high: float) -> tuple[int, int]: ...

    def working_bytes(self, nodes: int, targets: int, slices: int) -> int: ...

    def grid_bytes(self, nodes: int, targets: int, slices: int) -> int: ...

    def on_grid(self, block: Block, ty: Floats, tx: Floats, shared: Any, out: Any, /) -> None: ...

    def on_points(self, block: Block, ty: Floats, tx: Floats, shared: Any, out: Any, /) -> None: ...

    def on_mesh(self, part: Any, values: NDArray[Any], out: NDArray[Any], /) -> None:
        """The same for a `MeshPart`, from `values` (slices, values read)."""


def block_reads(footprint: Footprint, others: Sequence[slice], source: int = 0) -> tuple[Read, ...]:
    """The reads that give a footprint of some slices of a field."""
    return tuple(Read(source, (*others, *part), deferred=True) for part in footprint.parts)


def as_block(
    footprint: Footprint, blocks: Sequence[NDArray[Any]], axes: tuple[Axis, Axis], sign: int = 1
) -> Block:
    """Join what `block_reads` read, with the slices along one axis."""
    values = footprint.assemble(blocks, sign)
    slices = math.prod(values.shape[:-2])
    return Block(values.reshape(slices, *values.shape[-2:]), *axes, footprint.origin)


def cropped(block: Block, spans: Sequence[tuple[int, int]]) -> Block:
    """The part of a block in some ranges of rows and of columns."""
    (top, bottom), (left, right), (y, x) = *spans, block.origin
    values = block.values[:, top - y : bottom - y, left - x : right - x]
    return replace(block, values=values, origin=(top, left))
