"""One value of a scalar at each pole.

Every longitude meets the pole in a patch of its own, and the patches differ by their error. So a
pole's value is found once, as the mean of the fits along a few meridians, and all tiles read it.
"""

from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe_pipeline.operators.tiles.blocks import BlockMethod
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import MappedIndices, PointIndices, TargetIndices
from plfe_pipeline.sources.source import Source

NO_POLES = (np.nan, np.nan)
_MERIDIANS = 4


def shared_poles(field: Field, targets: TargetIndices, method: BlockMethod) -> tuple[float, float]:
    """The row index of each pole that is a target, or NaN. Nodes on a pole keep their values."""
    grid, found = field.grid, list(NO_POLES)
    scalar_values = method.interpolates and field.sign > 0 and "value" in method.quantities
    if scalar_values and not isinstance(targets, MappedIndices):
        for end, (closed, pole) in enumerate(zip(grid.axes[0].closed, grid.poles, strict=True)):
            between_rows = abs(pole - np.round(pole)) > 0.25
            if closed and between_rows and (np.abs(targets.ty - pole) <= 1e-9).any():
                found[end] = pole
    return found[0], found[1]


def meridian_targets(grid: Source, poles: tuple[float, float]) -> PointIndices:
    columns = np.arange(_MERIDIANS) * grid.shape[1] / _MERIDIANS
    return PointIndices(np.repeat(poles, _MERIDIANS), np.tile(columns, 2))


def pole_values(meridians: Any) -> Any:
    """The mean at each pole of the wet values at `meridian_targets`, along the last axis."""
    if not isinstance(meridians, np.ndarray):
        whole = meridians.rechunk({-1: -1})
        return whole.map_blocks(pole_values, chunks=(*whole.chunks[:-1], 2), meta=whole._meta)
    values = meridians.reshape(*meridians.shape[:-1], 2, _MERIDIANS).astype(float)
    with np.errstate(invalid="ignore"):
        return (np.nansum(values, -1) / np.isfinite(values).sum(-1)).astype(meridians.dtype)


def on_poles(ty: Floats, poles: tuple[float, float]) -> tuple[tuple[int, Ints], ...]:
    """For each pole, 0 or 1, that some of the row indices are on: their positions."""
    ends = [end for end, pole in enumerate(poles) if not np.isnan(pole)]
    found = ((end, np.flatnonzero(np.abs(ty - poles[end]) <= 1e-9)) for end in ends)
    return tuple((end, among) for end, among in found if len(among))


def apply_poles(
    out: Floats, quantities: tuple[str, ...], poles: tuple[tuple[int, Ints], ...], values: Floats
) -> None:
    """Give the wet targets on each pole its value. `out` is (quantities, slices, *targets)."""
    which = quantities.index("value")
    for end, among in poles:
        own = out[which][:, among]
        value = values[which, ..., end].reshape(-1, *(1,) * (own.ndim - 1))
        out[which][:, among] = np.where(np.isnan(own) | np.isnan(value), own, value)
