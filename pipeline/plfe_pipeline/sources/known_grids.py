"""Recognising grids that were built before, so that none is built twice."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.frames import same_frame
from plfe_pipeline.cf.layout import Layout, with_placed_values
from plfe_pipeline.sources.detection import grid_of
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False)
class KnownGrids:
    """With `by_cells`, an object that states other bounds has cells of its own."""

    grids: list[Source]
    by_cells: bool = False

    def build(self, layout: Layout) -> Source:
        """Takes the place of `grid_of`."""
        known = self._twin(layout)
        if known is None and layout.has_own_axes:  # Nodes with no position are known as NaN.
            known = self._twin(with_placed_values(layout))
        if known is None:
            return grid_of(layout)
        own = known.layout
        x, y = layout.x.copy(data=own.x.values), layout.y.copy(data=own.y.values)
        other_cells = self.by_cells and not all(
            new is None or (old is not None and _equal(new, old))
            for new, old in ((layout.x_bounds, own.x_bounds), (layout.y_bounds, own.y_bounds))
        )
        return known.under(replace(layout, x=x, y=y), shares_work=not other_cells)

    def require(self, grids: Iterable[Source]) -> None:
        """Refuse a grid that is none of these, and say how it differs from the first."""
        for grid in grids:
            if grid.original not in self.grids and self._twin(grid.layout) is None:
                raise InputError(
                    "The data is not on the grid that this regridder was prepared for: "
                    f"{_difference(grid.layout, self.grids[0].layout)}. Prepare another "
                    "regridder, or other weights, for it."
                )

    def _twin(self, layout: Layout) -> Source | None:
        twins = [grid for grid in self.grids if not _difference(layout, grid.layout)]
        return min(twins, key=lambda grid: grid.layout.x.name != layout.x.name, default=None)


def _difference(new: Layout, old: Layout) -> str:
    """The first way in which two layouts' nodes differ, or nothing."""
    for dim, size, wanted in zip(new.dims, new.shape, old.shape, strict=True):
        if size != wanted:
            return f"{dim!r} has {size:,} nodes, not {wanted:,}"
    for given, wanted_axis in ((new.x, old.x), (new.y, old.y)):
        if not _equal(given, wanted_axis):
            return f"{given.name!r} has other values, or has them in another order"
    if not (new.frame == old.frame or same_frame(new.frame, old.frame)):
        return f"{new.x.name!r} and {new.y.name!r} are in another coordinate system"
    return ""


def _equal(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Whether two coordinates are equal, in the coarser of their two types."""
    single = np.float32 in (first.dtype, second.dtype)
    a, b = (np.asarray(each.values, np.float32 if single else float) for each in (first, second))
    return np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True)
