"""Reading the grid of a source field."""

import math
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Labelled, Layout, find_layout
from plfe_pipeline.sources.grids.curvilinear import CurvilinearGrid
from plfe_pipeline.sources.grids.ordering import checked_values
from plfe_pipeline.sources.grids.rectilinear import RectilinearGrid
from plfe_pipeline.sources.limits import check_curvilinear
from plfe_pipeline.sources.source import Source


def source_grid(
    obj: Labelled, x: Hashable = None, y: Hashable = None, *, facing: Frame | None = None
) -> Source:
    """Find and check the grid of `obj`, to be asked for points in the frame `facing`."""
    return grid_of(layout_facing(obj, facing, x, y))


def layout_facing(
    obj: Labelled, facing: Frame | None, x: Hashable = None, y: Hashable = None
) -> Layout:
    """The object's own axes, or its 2-D degrees where only they can be related to `facing`."""
    layout = find_layout(obj, x, y)
    foreign = facing is not None and facing.placed and facing.kind != layout.frame.kind
    if foreign and not layout.frame.placed and x is None and y is None:
        with suppress(InputError):
            return find_layout(obj, true_degrees=True)
    return layout


def grid_of(layout: Layout) -> Source:
    """Check a layout's coordinates, and work out how its nodes join up."""
    if not layout.curvilinear:
        return RectilinearGrid(layout, layout.x, layout.y)
    check_curvilinear(math.prod(layout.shape))
    x = checked_values(layout.x, "longitude" if layout.frame.spherical else None)
    y = checked_values(layout.y, "latitude" if layout.frame.spherical else None)
    if np.array_equal(x, np.broadcast_to(x[:1], x.shape)) and (y == y[:, :1]).all():
        columns = xr.DataArray(x[0], name=layout.x.name)
        return RectilinearGrid(layout, columns, xr.DataArray(y[:, 0], name=layout.y.name))
    return CurvilinearGrid(layout, x, y)
