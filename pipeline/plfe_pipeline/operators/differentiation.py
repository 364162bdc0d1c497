"""The operator of `gradient`: the horizontal derivatives of every numeric field."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.gridded.evaluate import Block
from plfe_pipeline.cf.frames import transform
from plfe_pipeline.cf.metadata import Attrs
from plfe_pipeline.cf.quantities import difference_attrs, times_lengths
from plfe_pipeline.cf.vectors import VectorPair
from plfe_pipeline.engine.graph.chunk_plan import Shared
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tabulation import chunks_over, tabulated
from plfe_pipeline.operators.angles import cosine_and_sine
from plfe_pipeline.operators.blanking import blanked
from plfe_pipeline.operators.labelling import labelled_dataset
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import Results
from plfe_pipeline.operators.regridding import Regridding
from plfe_pipeline.operators.tiles.evaluation import evaluate
from plfe_pipeline.operators.tiles.planning import shared_with
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.inventory import GridVariable
from plfe_pipeline.sources.source import Source

DERIVATIVES = ("d_dx", "d_dy")


@dataclass(frozen=True)
class _Slopes(PointValues):
    """A fit whose derivatives come out per unit of length. Its shared value holds the grid."""

    grid: Source | None = None

    def __reduce__(self) -> Any:
        # Each tile carries its method, and should not carry a copy of the grid.
        return _Slopes, (self.request,)

    @property
    def shared(self) -> Shared:
        return shared_with(super().shared, self.grid)

    def working_bytes(self, nodes: int, targets: int, slices: int) -> int:
        return max(super().working_bytes(nodes, targets, slices), self._scaling(targets, slices))

    def grid_bytes(self, nodes: int, targets: int, slices: int) -> int:
        return max(super().grid_bytes(nodes, targets, slices), self._scaling(targets, slices))

    def _scaling(self, targets: int, slices: int) -> int:
        """The bytes that it takes to turn derivatives per node into slopes."""
        return targets * (16 * slices + (8 if self.grid is None or self.grid.along_frame else 250))

    def on_grid(self, block: Block, ty: Floats, tx: Floats, shared: Any, out: Floats) -> None:
        super().on_grid(block, ty, tx, shared[0], out)
        out[0], out[1] = shared[1].slopes(out[0], out[1], ty[:, None], tx[None, :])

    def on_points(self, block: Block, ty: Floats, tx: Floats, shared: Any, out: Floats) -> None:
        super().on_points(block, ty, tx, shared[0], out)
        out[0], out[1] = shared[1].slopes(out[0], out[1], ty, tx)


class Differentiation(Regridding):
    """Regrids the fits' derivatives in place of their values."""

    name = "gradient"

    @property
    def gives_dataset(self) -> bool:
        return True

    @property
    def parameters(self) -> dict[str, Any]:
        unused = ("like", "vectors", "nearest")
        return {name: value for name, value in super().parameters.items() if name not in unused}

    def warn_of_losses(self) -> None:
        self.inventory.warn_of_ignored()

    def vector(self, pair: VectorPair) -> dict[Hashable, Results]:
        return {}  # Each component is differentiated as it stands.

    def variable(self, variable: GridVariable) -> Results:
        inventory, name = self.inventory, variable.name
        among_others = isinstance(inventory.given, xr.Dataset)
        if among_others and (name in inventory.labels or variable.array.dtype.kind == "c"):
            return {}
        field = variable.field(self.domain, vector=self.changes_sign(variable))
        slopes = self._turning(field) if name in inventory.angles else self._slopes(field)
        inside, prefix = self.inside(variable, slopes[0]), f"{name}_" * among_others
        return {
            f"{prefix}{key}": self.labelled(
                blanked(data, np.nan, None, inside), variable, field, _attrs(field, name, axis)
            )
            for axis, (key, data) in enumerate(zip(DERIVATIVES, slopes, strict=True))
        }

    def dataset(self, results: Results) -> xr.Dataset:
        if not results:
            raise InputError("The source has no field of real numbers, only flags and labels.")
        inventory = self.inventory
        variables = inventory.passed | results
        return labelled_dataset(variables, inventory.free_coords(), inventory, self.target)

    def _turning(self, field: Field) -> tuple[Any, Any]:
        """The slopes of an angle in degrees, from those of its cosine and sine."""
        parts, method = (
            cosine_and_sine(field),
            PointValues(replace(self.method.request, quantities=("value",))),
        )
        (cos,), (sin,) = (self.at_targets(part, method) for part in parts)
        d_dx, d_dy = (
            np.degrees((cos * d_sin - sin * d_cos) / (cos**2 + sin**2))
            for d_cos, d_sin in zip(*map(self._slopes, parts), strict=True)
        )
        return d_dx, d_dy

    def _slopes(self, field: Field) -> tuple[Any, Any]:
        method = _Slopes(self.method.request, grid=field.grid)
        d_dx, d_dy = self.at_targets(field, method)
        for pole, row in zip((-90.0, 90.0), field.grid.poles, strict=True):
            if np.isfinite(row):
                d_dx = self._eastward_on_pole(field, method, pole, row, d_dx, d_dy)
        return d_dx, d_dy

    def _eastward_on_pole(
        self, field: Field, method: _Slopes, pole: float, row: float, d_dx: Any, d_dy: Any
    ) -> Any:
        """A pole has no length to the east, so its slopes along all meridians give that one."""
        grid = field.grid
        found = self._targets_on_pole(grid, pole, row, chunks_over(d_dx))
        if found is None:
            return d_dx
        on_pole, lon = found
        ring = TensorIndices(np.array([row]), np.arange(float(grid.shape[1])))
        chunks = None if isinstance(d_dx, np.ndarray) else [*d_dx.chunksize[:-2], -1, -1]
        slopes = evaluate(field, ring, method, chunks=chunks, label="pole")[1]
        plane = partial(_plane_through, _longitudes(grid, ring.tx), np.sign(pole))
        if chunks is None:
            vector = plane(slopes)
        else:
            vector = slopes.map_blocks(plane, chunks=(*slopes.chunks[:-1], 2), meta=slopes._meta)
        east = (vector[..., 1:] * np.cos(lon) - vector[..., :1] * np.sin(lon)).astype(d_dx.dtype)
        whole = np.where(on_pole & np.isfinite(d_dy), east, d_dx)
        return determined_by(whole, [d_dx, d_dy], ("eastward on a pole", pole))

    def _targets_on_pole(self, grid: Source, pole: float, row: float, chunks: Any) -> Any:
        """Which targets are on the pole and their longitudes in radians, or None if none is."""
        targets, layout = self.target.indices_on(grid), self.target.layout
        if isinstance(targets, TensorIndices):
            on_pole = np.abs(targets.ty[:, None] - row) <= 1e-9
            return (on_pole, _longitudes(grid, targets.tx)) if on_pole.any() else None
        _, y = transform(np.zeros(1), np.array([pole]), grid.frame, layout.frame)
        ys = layout.y.values
        if not (np.abs(ys - y) <= 1e-6 * np.abs(ys).max()).any():
            return None
        part, identity = partial(_meridians, grid, targets, row), (grid, targets.identity, row)
        lon = tabulated("meridian", part, targets.shape, float, identity=identity, chunks=chunks)
        return np.isfinite(lon), lon


def _meridians(grid: Source, targets: Any, row: float, rows: slice, columns: slice) -> Floats:
    ty, tx = targets.locate(rows, columns)
    return np.where(np.abs(ty - row) <= 1e-9, _longitudes(grid, tx), np.nan)


def _plane_through(lon: Floats, side: float, northward: Floats) -> Floats:
    """The gradient at a pole, towards 0° and 90°E, that best fits the northward slopes there."""
    north = -side * np.stack([np.cos(lon), np.sin(lon)], -1) * np.isfinite(northward)[..., None]
    return (np.linalg.pinv(north) @ np.nan_to_num(northward)[..., None])[..., 0].astype(
        northward.dtype
    )


def _attrs(field: Field, name: Hashable, axis: int) -> Attrs:
    frame, layout = field.grid.frame, field.grid.layout
    way = (("x", "y"), ("eastward", "northward"))[frame.kind == "geographic"][axis]
    title = f"{way} derivative of {field.attrs.get('long_name', name)}"
    length = "m" if frame.spherical else (layout.x, layout.y)[axis].attrs.get("units")
    return times_lengths(difference_attrs(field.attrs, title), [length], -1)


def _longitudes(grid: Source, tx: Floats) -> Floats:
    """The longitudes of columns that are meridians, in radians."""
    return np.radians(grid.position(0, tx)[0])
