"""Reading a window of a field through the engine, as a block for the numerics."""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from plfe.geometry.axis import Axis
from plfe.gridded.evaluate import Block
from plfe_pipeline.engine.graph.tiles import Read
from plfe_pipeline.sources.window import Window


def block_reads(window: Window, others: Sequence[slice], source: int = 0) -> tuple[Read, ...]:
    """The reads that give a window of some slices of a field."""
    return tuple(Read(source, (*others, *part)) for part in window.parts)


def as_block(
    window: Window, blocks: Sequence[NDArray[Any]], axes: tuple[Axis, Axis], sign: int = 1
) -> Block:
    """Join what `block_reads` read, with the slices along one axis."""
    values = window.assemble(blocks, sign)
    slices = math.prod(values.shape[:-2])
    return Block(values.reshape(slices, *values.shape[-2:]), *axes, window.origin)
