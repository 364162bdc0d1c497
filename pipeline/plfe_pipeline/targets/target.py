"""The places at which an operator gives values."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.indices import TargetIndices
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False, kw_only=True)
class Target(ABC):
    """A grid, or a list of points. `coords` holds its positions and whatever else describes it."""

    coords: dict[Hashable, xr.Variable]
    same_axes: bool = False  # its x and y point the way that the source's do
    reach: int = 0  # how many nodes off a source a place may be
    located: dict[Source, Any] = field(default_factory=dict)
    overlaps: dict[Source, Any] = field(default_factory=dict)  # with each source's cells
    stencils: dict[Source, Any] = field(default_factory=dict)

    def indices_on(self, grid: Source) -> TargetIndices:
        """Where the places are on a source. Every variable on it shares the answer."""
        grid = grid.original
        if grid not in self.located:
            self.located[grid] = self._locate(grid)
        return self.located[grid]

    @abstractmethod
    def _locate(self, grid: Source) -> TargetIndices: ...

    @property
    @abstractmethod
    def dims(self) -> tuple[Hashable, ...]: ...

    @property
    @abstractmethod
    def frame(self) -> Frame: ...

    @property
    @abstractmethod
    def mapping(self) -> xr.DataArray | None:
        """The grid mapping variable, if there is one."""

    @property
    def cell_bounds(self) -> list[xr.DataArray]:
        return []

    @property
    def has_compass_axes(self) -> bool:
        """Whether its x points east and its y north, everywhere."""
        return self.frame.kind == "geographic"

    def renaming(self, grid: Source) -> dict[Hashable, Hashable]:
        """The dimension that takes the place of each of a source's, if one does."""
        return dict(zip(grid.dims[::-1], self.dims[::-1], strict=False))

    @abstractmethod
    def directions(self, compass: bool, result: Any) -> list[list[Any]]:
        """The unit vectors of its x and y, or east and north, in arrays to multiply `result` by."""

    @abstractmethod
    def inside(self, domain: Any, source: Layout, result: Any) -> Any:
        """Which places a domain holds. It is in the source's frame if it names none."""
