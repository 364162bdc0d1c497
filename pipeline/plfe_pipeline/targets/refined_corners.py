"""The corners of a refined curvilinear grid's cells, by which other tools weigh them."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.nodes import IndexedNodes, coordinate_array
from plfe_pipeline.sources.source import Source

_CORNERS = ((-1, -1), (-1, 1), (1, 1), (1, -1))  # counter-clockwise, as CF has them


def corner_coords(
    grid: Source, refined: Layout, indices: TensorIndices, factor: int, lazy: bool
) -> dict[Hashable, xr.Variable]:
    """The refinement's bounds, and its coordinates naming them, if the source has 2-D bounds."""
    given = [b for b in (grid.layout.x_bounds, grid.layout.y_bounds) if b is not None]
    if not refined.curvilinear or len(given) < 2:
        return {}
    half, frame = 0.5 / factor, grid.frame
    corners = [
        IndexedNodes(grid, np.clip(indices.ty + j * half, *grid.extent[0]), indices.tx + i * half)
        for j, i in _CORNERS
    ]
    coords = {}
    for which, (axis, bounds) in enumerate(zip((refined.x, refined.y), given, strict=True)):
        each = [coordinate_array(at, refined.shape, frame, frame, which, lazy) for at in corners]
        coords[bounds.name] = xr.Variable((*refined.dims, bounds.dims[-1]), np.stack(each, -1))
        coords[axis.name] = xr.Variable(axis.dims, axis.data, {**axis.attrs, "bounds": bounds.name})
    return coords
