"""The horizontal coordinates of a grid, as they are stored."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import (
    Frame,
    degrees_of,
    embedded,
)
from plfe_pipeline.cf.meshes.description import Location, MeshDescription
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.names import (
    identified,
)
from plfe_pipeline.cf.positions.between import interpolated
from plfe_pipeline.cf.positions.missing import placed_values

Labelled = xr.DataArray | xr.Dataset


@dataclass(frozen=True, eq=False)
class Layout:
    """The horizontal coordinates as they are stored. Those in 2-D have the dimensions `dims`."""

    x: xr.DataArray
    y: xr.DataArray
    dims: tuple[Hashable, Hashable]  # (y, x)
    frame: Frame
    mapping: xr.DataArray | None = None
    x_bounds: xr.DataArray | None = None  # CF cell bounds, with the vertices last
    y_bounds: xr.DataArray | None = None
    # The longitudes and latitudes of the same nodes, where the frame does not say where they are.
    degrees: "Layout | None" = None
    # The variables that are on these nodes. None means all that have the dimensions.
    fields: frozenset[Hashable] | None = None
    derived: bool = False  # whether the positions were worked out from those of the centres
    remark: str = ""  # how the positions were arrived at, where that is not plain
    doubt: str = ""  # a warning about them
    # On a mesh, `dims` is (ROW, the dimension of its nodes, its faces or its edges).
    mesh: MeshDescription | None = None
    location: Location = "node"

    @property
    def curvilinear(self) -> bool:
        return self.x.ndim == 2

    @property
    def has_own_axes(self) -> bool:
        """Whether its x and y point along its rows and columns, and not along its frame's."""
        return self.curvilinear and self.mesh is None

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.sizes[self.dims[0]], self.x.sizes[self.dims[1]]

    @property
    def axis_names(self) -> tuple[Hashable, Hashable]:
        """What to call the x and the y of an even grid in this frame."""
        if self.curvilinear and self.frame.kind == "geographic":
            return "lon", "lat"
        return ("x", "y") if self.mesh else (self.x.name, self.y.name)

    def holds(self, name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
        """Whether a variable is on these nodes."""
        return {*self.dims} <= {*variable.dims} and (self.fields is None or name in self.fields)

    def in_degrees(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The longitudes and latitudes of points of these axes, interpolated from `degrees`."""
        assert self.degrees is not None
        ty, tx = _fractional(self.y, y), _fractional(self.x, x)
        return self.degrees.between(*((ty, tx) if self.degrees.dims == self.dims else (tx, ty)))

    def between(self, ty: Floats, tx: Floats) -> tuple[Floats, Floats]:
        """2-D coordinates at fractional indices of the stored nodes."""
        points = interpolated(self._points, ty, tx)
        if not self.frame.spherical:
            return points[..., 0], points[..., 1]
        lon, lat = degrees_of(points)
        return lon % 360 if self._points_pass_180 else lon, lat

    @cached_property
    def _points(self) -> Floats:
        return embedded(*placed_values(self.x, self.y, self.frame), self.frame)

    @cached_property
    def _points_pass_180(self) -> bool:
        return bool(((self.x > 180) & (self.x <= 360)).any())

    def facing(self, frame: Frame | None) -> "Layout":
        """These coordinates, or the degrees where only they can be related to `frame`."""
        # Axes whose own mapping is in doubt cannot be taken to share another grid's.
        foreign = frame and frame.placed and (frame.kind != self.frame.kind or self.doubt)
        return self.degrees if foreign and self.degrees else self

    @property
    def own_mapping(self) -> xr.DataArray | None:
        """The grid mapping for other nodes in the same frame, if it is for these coordinates."""
        if self.mapping is None or not self.frame.definition:
            return None
        mapping = self.mapping.copy(deep=False)
        mapping.attrs = {k: v for k, v in mapping.attrs.items() if k != "GeoTransform"}
        return mapping

    def with_positions(
        self, x: Any, y: Any, names: tuple[Hashable, Hashable] | None = None
    ) -> "Layout":
        """Other nodes in this frame, with the attributes that CF asks for. `names` are for axes."""
        dims = self.dims if names is None else (names[1], names[0])
        axes = []
        for which, (values, before) in enumerate(((x, self.x), (y, self.y))):
            attrs = identified(fitted_attrs(before.attrs), self.frame.kind, which)
            if values.ndim == 1:
                attrs.setdefault("axis", "XY"[which])
            over = dims if values.ndim == 2 else [dims[1 - which]]
            name = before.name if names is None else names[which]
            axes.append(xr.DataArray(values, dims=over, name=name, attrs=attrs))
        return Layout(axes[0], axes[1], dims, self.frame, self.own_mapping)


def _fractional(axis: xr.DataArray, values: Floats) -> Floats:
    """The fractional index of each value along an axis, which is continued past its ends."""
    nodes = np.pad(np.asarray(axis, float), 1, "reflect", reflect_type="odd")
    way = 1 if nodes[-1] > nodes[0] else -1
    return np.interp(way * values, way * nodes, np.arange(len(nodes)) - 1.0, np.nan, np.nan)


def with_placed_values(layout: Layout) -> Layout:
    """The layout with its 2-D coordinates in memory, and NaN where a node has no position."""
    x, y = layout.x.compute(), layout.y.compute()
    xs, ys = placed_values(x, y, layout.frame)
    return replace(layout, x=x.copy(data=xs), y=y.copy(data=ys))


def variables_of(obj: Labelled) -> dict[Hashable, xr.Variable]:
    """A Dataset's variables, or a DataArray's coordinates."""
    return dict(obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables)


def fields_of(obj: Labelled) -> dict[Hashable, xr.Variable]:
    return (
        dict(obj.data_vars.variables) if isinstance(obj, xr.Dataset) else {obj.name: obj.variable}
    )
