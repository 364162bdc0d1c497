"""A five-point stencil on the engine: a tiled job whose answer NumPy gives in one line."""

from functools import partial

import numpy as np

from plfe_pipeline.engine.graph.chunk_plan import Read, Shared, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import regular_chunks


def centre_weight():
    return 4.0


def expected_stencil(field):
    return sum(np.roll(field, step, axis) for axis in (0, 1) for step in (1, -1)) - 4 * field


def stencil(source, chunk, parts=1):
    return tiled_array(
        "stencil",
        partial(_plan, source.shape, parts),
        chunks=regular_chunks(source.shape, chunk),
        dtype=source.dtype,
        sources=[source],
        shared=Shared(centre_weight),
        identity="stencil",
        tiling=parts,
        task_bytes=32 * chunk[0] * chunk[1],
        lazy=True,
    )


def _plan(shape, parts, region):
    rows, columns = (
        np.arange(part.start - 1, part.stop + 1) % size
        for part, size in zip(region, shape, strict=True)
    )
    if parts == 1:
        return [Tile(_solve, reads=(Read(0, (rows, columns)),))]
    bands = np.array_split(np.arange(len(rows) - 2), parts)
    return [
        Tile(_solve, (), (Read(0, (rows[b[0] : b[-1] + 3], columns)),), (slice(b[0], b[-1] + 1),))
        for b in bands
    ]


def _solve(weight, blocks, out):
    (f,) = blocks
    out[...] = f[:-2, 1:-1] + f[2:, 1:-1] + f[1:-1, :-2] + f[1:-1, 2:] - weight * f[1:-1, 1:-1]
