"""Reading a footprint of a field through the engine, as a block for the numerics."""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from plfe.gridded.evaluate import Block
from plfe.patches.grid.axis import Axis
from plfe_pipeline.engine.graph.tiles import Read
from plfe_pipeline.sources.footprints import Footprint


def block_reads(footprint: Footprint, others: Sequence[slice], source: int = 0) -> tuple[Read, ...]:
    """The reads that give a footprint of some slices of a field."""
    return tuple(Read(source, (*others, *part)) for part in footprint.parts)


def as_block(
    footprint: Footprint, blocks: Sequence[NDArray[Any]], axes: tuple[Axis, Axis], sign: int = 1
) -> Block:
    """Join what `block_reads` read, with the slices along one axis."""
    values = footprint.assemble(blocks, sign)
    slices = math.prod(values.shape[:-2])
    return Block(values.reshape(slices, *values.shape[-2:]), *axes, footprint.origin)
