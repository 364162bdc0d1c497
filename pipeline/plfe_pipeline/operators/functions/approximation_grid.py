"""The grid on which a function is written out, and the lazy array of its tiles."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.functions.piecewise import BATCH_POINTS, Piecewise
from plfe.geometry.domain import Domain
from plfe.patches.exact.background_grid import BackgroundGrid
from plfe.reference.parameters import Parameters
from plfe_pipeline.cf.crs import described_axes, frame_of_user_crs
from plfe_pipeline.cf.frames import Frame, frame_of_crs, transform
from plfe_pipeline.cf.metadata import record
from plfe_pipeline.engine.graph.chunk_plan import Read, Shared, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.budget import choose_chunks
from plfe_pipeline.operators.labelling import fresh_coord
from plfe_pipeline.options import checked_chunks
from plfe_pipeline.sources.detection import grid_of
from plfe_pipeline.sources.limits import check_target
from plfe_pipeline.targets.grids import GridChoice, axes_grid, example_grid
from plfe_pipeline.targets.target_grid import TargetGrid

DEFAULT_REFINE = 5
_BYTES_A_BATCHED_POINT = 120


@dataclass(frozen=True)
class OutputGrid:
    """Points in the domain's coordinates, and the labels that the user sees."""

    x: Any  # (1, nx) or (ny, nx)
    y: Any  # (ny, 1) or (ny, nx)
    dims: tuple[Any, Any]
    coords: dict[Any, Any]
    mapping: Any = None  # the name of the coordinate that holds the CRS

    def label(self, array: Any, name: str, **parameters: Any) -> xr.DataArray:
        placed = {"grid_mapping": self.mapping} if self.mapping else {}
        attrs = record(placed, "approximate", **parameters)
        return xr.DataArray(array, self.coords, self.dims, name, attrs)

    def tiled(
        self,
        fill: Callable[..., None],
        shared: Shared,
        *,
        dtype: np.dtype,
        identity: Any,
        scratch_bytes: int,
        chunks: Any,
    ) -> Any:
        """The lazy array whose chunks `fill(shared_value, [x, y], out)` sets."""

        def task_bytes(chunk: tuple[int, ...]) -> int:
            points = math.prod(chunk)
            each = dtype.itemsize + 1 + 16 * (self.x.shape == self.y.shape)
            return (
                scratch_bytes + each * points + _BYTES_A_BATCHED_POINT * min(points, BATCH_POINTS)
            )

        shape = np.broadcast_shapes(self.x.shape, self.y.shape)
        asked = checked_chunks(chunks, self.dims, self.dims) or {}
        fixed = {self.dims.index(dim): size for dim, size in asked.items()}
        sizes = choose_chunks(
            shape,
            horizontal=(0, 1),
            itemsize=dtype.itemsize,
            task_bytes=task_bytes,
            fixed={axis: size if size > 0 else shape[axis] for axis, size in fixed.items()},
        )
        return tiled_array(
            "approximate",
            partial(_plan, fill, (self.x.shape, self.y.shape)),
            chunks=sizes,
            dtype=dtype,
            sources=(self.x, self.y),
            shared=shared,
            identity=identity,
            task_bytes=task_bytes((sizes[0][0], sizes[1][0])),
            lazy=True,
        )


def output_grid(
    domain: Domain,
    background: BackgroundGrid,
    parameters: Parameters,
    refine: int | None,
    like: Any,
    resolution: Any,
) -> OutputGrid:
    choice, frame = GridChoice.of(refine, like, resolution, required=False), _frame_of(domain)
    if choice.like is not None:
        return _placed(example_grid(choice.like, frame, ordered=False), domain)
    low, high = background.bounds[:2], background.bounds[2:]
    if choice.even and choice.even.resolution.measure:
        if not domain.crs:
            raise InputError("The domain has no CRS, so resolution must be a bare number.")
        x, y = np.linspace(low, high, 200).T
        box = grid_of(described_axes(x, y, frame_of_user_crs(domain.crs)[0]))
        return _placed(axes_grid(choice.even.layout_for(box)), domain)
    if choice.even is None:
        factor = choice.refine or DEFAULT_REFINE
        counts = [cells * (parameters.nodes - 1) * factor + 1 for cells in background.counts]
        check_target(*counts[::-1])
        x, y = (np.linspace(*axis) for axis in zip(low, high, counts, strict=True))
    else:
        steps = choice.even.resolution.steps
        spans = np.floor(background.extent / steps + 1e-9) + 1
        check_target(*spans[::-1])
        x, y = (low[axis] + steps[axis] * np.arange(spans[axis]) for axis in (0, 1))
    return _placed(axes_grid(described_axes(x, y, frame, ("x", "y"))), domain)


def evaluated_array(piecewise: Piecewise, grid: OutputGrid, chunks: Any) -> Any:
    return grid.tiled(
        _evaluate,
        Shared(_itself, (piecewise,)),
        dtype=piecewise.dtype,
        identity=(piecewise.identity, piecewise.order),
        scratch_bytes=piecewise.fits.coefficients.nbytes,
        chunks=chunks,
    )


def _itself(piecewise: Piecewise) -> Piecewise:
    return piecewise


def _evaluate(piecewise: Piecewise, blocks: list[Floats], out: Floats) -> None:
    piecewise.fill(blocks[0], blocks[1], out)


def _plan(fill: Callable[..., None], shapes: tuple[Any, ...], region: Region) -> list[Tile]:
    reads = (
        Read(
            source, tuple(slice(0, 1) if n == 1 else s for n, s in zip(shape, region, strict=True))
        )
        for source, shape in enumerate(shapes)
    )
    return [Tile(fill, reads=tuple(reads))]


def _frame_of(domain: Domain) -> Frame:
    return frame_of_crs(domain.crs) if domain.crs else Frame("plane")


def _placed(target: TargetGrid, domain: Domain) -> OutputGrid:
    """A target grid's nodes in the domain's coordinates."""
    frame, layout = _frame_of(domain), target.layout
    x, y = np.asarray(layout.x, float), np.asarray(layout.y, float)
    if not layout.curvilinear:
        x, y = x[None], y[:, None]
    if frame.placed and target.frame.placed:
        x, y = transform(x, y, target.frame, frame)
    if (frame if frame.placed else target.frame).spherical:
        west, _, east, _ = domain.bounds
        x = np.where((x < west) | (x > east), x - 360 * np.floor((x - west) / 360), x)
    coords = {name: fresh_coord(coord, ()) for name, coord in target.coords.items()}
    if target.mapping is None:
        return OutputGrid(x, y, target.dims, coords)
    coords[target.mapping.name] = target.mapping.variable
    return OutputGrid(x, y, target.dims, coords, target.mapping.name)
