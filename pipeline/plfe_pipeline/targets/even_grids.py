"""The evenly spaced grid that `resolution`, `crs` and `bounds` name."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.crs import described_axes, frame_of_user_crs
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, check_convertible, same_frame, transform
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.limits import check_target
from plfe_pipeline.sources.source import Box, Source, multiples_within
from plfe_pipeline.targets.coverage import covered_box
from plfe_pipeline.targets.resolution import Resolution


@dataclass(frozen=True)
class EvenGrid:
    """The checked options. `frame` is None where the grid is to lie along the source's own axes."""

    resolution: Resolution
    frame: Frame | None = None
    bounds: Box | None = None
    crs: str | None = None  # as it is recorded

    @classmethod
    def of(cls, resolution: Any, crs: Any = None, bounds: Any = None) -> "EvenGrid":
        steps = Resolution.of(resolution)
        frame, name = GEOGRAPHIC if steps.measure == "deg" else None, None
        if crs is not None:
            frame, name = frame_of_user_crs(crs)
        return cls(steps, frame, None if bounds is None else _four_numbers(bounds), name)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"resolution": self.resolution.recorded, "crs": self.crs, "bounds": self.bounds}

    def steps_for(self, grid: Source) -> tuple[float, float]:
        return self.resolution.in_units_of(self.frame or grid.frame)

    def layout_for(
        self, grid: Source, others: Sequence[Source] = (), *, cells: bool = False
    ) -> Layout:
        """The grid for a source and any `others`. With `cells`, its cells take in all of theirs."""
        frame, steps = self.frame or grid.frame, self.steps_for(grid)
        box = self.bounds and _checked_box(self.bounds, frame)
        if self.frame is None:
            self.resolution.warn_if_meant_as_degrees(grid.layout)
            if others and not box:
                box = _union([each.bounds() for each in (grid, *others)], frame)
            if cells and grid.layout.mesh and not box:
                box = _enclosing(covered_box(grid, frame), frame, steps, cells)
            layout = _along_own_axes(grid, box, *steps) if box else grid.stepped(*steps)
        else:
            _check_placed(grid, frame)
            if not box:
                boxes = [covered_box(each, frame, cells=cells) for each in (grid, *others)]
                box = _enclosing(_union(boxes, frame), frame, steps, cells)
            layout = _at_multiples(box, steps, frame, grid)
        if self.bounds:
            _warn_if_apart(grid, layout)
        elif min(layout.shape) <= 4 and not (cells or others or _has_node_on(grid, layout)):
            warnings.warn(
                "resolution is so coarse that no node falls on the source, so the result has no "
                "values. Take a finer one, or average with cell_mean=True (--cell-mean).",
                PlfeWarning,
                stacklevel=2,
            )
        return layout


def _four_numbers(bounds: Any) -> Box:
    try:
        xmin, ymin, xmax, ymax = (float(side) for side in bounds)
    except (TypeError, ValueError):
        xmin = ymin = xmax = ymax = math.nan
    if isinstance(bounds, str) or not math.isfinite(xmin + ymin + xmax + ymax):
        raise InputError(f"bounds must be four numbers, (xmin, ymin, xmax, ymax), not {bounds!r}.")
    return xmin, ymin, xmax, ymax


def _checked_box(bounds: Box, frame: Frame) -> Box:
    xmin, ymin, xmax, ymax = bounds
    if frame.spherical and xmax < xmin:  # From 170 to -170 crosses the date line.
        xmin, xmax = (xmin - 360, xmax) if xmin > 180 and xmax >= 0 else (xmin, xmax + 360)
    if xmin > xmax or ymin > ymax:
        raise InputError(f"bounds {bounds} are empty. Their order is (xmin, ymin, xmax, ymax).")
    if frame.spherical and (max(-ymin, ymax) > 90 or max(-xmin, xmax) > 720):
        raise InputError(
            f"bounds {bounds} are not in degrees. Their order is (west, south, east, north)."
        )
    return xmin, ymin, xmax, ymax


def _check_placed(grid: Source, frame: Frame) -> None:
    if not grid.frame.placed:
        raise InputError(
            "A resolution in degrees, or a crs, needs a source that has a place on the Earth, and "
            f"{grid.layout.x.name} and {grid.layout.y.name} have no CRS. Give the source a CF "
            "grid_mapping variable (pass the Dataset, not one of its variables) or 2-D latitudes "
            "and longitudes. A bare number is a step along its own axes."
        )
    check_convertible(grid.frame, frame)


def _union(boxes: Sequence[Box], frame: Frame) -> Box:
    sides = np.array(boxes, float)
    if frame.spherical:
        sides[:, ::2] -= 360 * np.round((sides[:, :1] - sides[0, 0]) / 360)
    return (*sides[:, :2].min(axis=0).tolist(), *sides[:, 2:].max(axis=0).tolist())


def _enclosing(box: Box, frame: Frame, steps: tuple[float, float], cells: bool) -> Box:
    """The box within which to take multiples of the steps.

    A projected grid reaches past the source's last nodes. One in degrees stops within them, as a
    bare `resolution` does, if that leaves it a node.
    """
    check_target((box[3] - box[1]) / steps[1], (box[2] - box[0]) / steps[0])
    sides = []
    for low, high, step in zip(box[:2], box[2:], steps, strict=True):
        first, last = low / step, high / step
        if cells:
            ends = math.floor(first + 0.5 + 1e-6), math.ceil(last - 0.5 - 1e-6)
        elif frame.spherical and math.ceil(first - 1e-6) <= math.floor(last + 1e-6):
            ends = first, last  # type: ignore[assignment]
        else:
            ends = math.floor(first + 1e-6), math.ceil(last - 1e-6)
        sides.append((ends[0] * step, ends[1] * step))
    (west, east), (south, north) = sides
    if frame.spherical and box[2] - box[0] >= 360:
        west, east = box[0], box[2]
    return (
        (west, max(south, -90), east, min(north, 90))
        if frame.spherical
        else (west, south, east, north)
    )


def _along_own_axes(grid: Source, box: Box, dx: float, dy: float) -> Layout:
    """The nodes of a bare `resolution` that are in the box, in the box's own longitudes."""
    layout, spherical = grid.layout, grid.frame.spherical
    if layout.curvilinear:
        return _at_multiples(box, (dx, dy), grid.frame, grid)
    axes = []
    for which, (axis, step) in enumerate(((layout.x, dx), (layout.y, dy))):
        nodes, low, high = np.asarray(axis, float), box[which], box[which + 2]
        first, steps = nodes[0], np.diff(nodes)
        if spherical and which == 0:
            first += 360 * math.floor(((low + high) / 2 - first) / 360 + 1e-9)
            high = min(high, low + 360 - 1e-5 * step)
        check_target(1, (high - low) / step)
        ends = math.ceil((low - first) / step - 1e-6), math.floor((high - first) / step + 1e-6)
        if ends[0] > ends[1]:
            raise _no_node(grid.frame)
        values = first + step * np.arange(ends[0], ends[1] + 1)
        axes.append(values[::-1] if np.median(steps) < 0 else values)
    return layout.with_positions(axes[0], np.clip(axes[1], -90, 90) if spherical else axes[1])


def _at_multiples(box: Box, steps: tuple[float, float], frame: Frame, grid: Source) -> Layout:
    """In the source's own frame, the axes keep their names and attributes."""
    for low, high, step in zip(box[:2], box[2:], steps, strict=True):
        if np.ceil(low / step - 1e-6) > np.floor(high / step + 1e-6):
            raise _no_node(frame)
    x, y = multiples_within(box, *steps, frame.spherical)
    own = grid.layout
    if frame != grid.frame and not (frame == GEOGRAPHIC and same_frame(grid.frame, frame)):
        return described_axes(x, y, frame)
    return own.with_positions(x, y, own.axis_names)


def _units(frame: Frame) -> str:
    return "degrees" if frame.spherical else frame.units or "the units of its axes"


def _no_node(frame: Frame) -> InputError:
    return InputError(
        f"No node of the target lies within bounds, which are in {_units(frame)}. Widen them, or "
        "take a finer resolution."
    )


def _has_node_on(grid: Source, layout: Layout) -> bool:
    """Whether a node of the target is on the source, judged by at most 64 a side."""
    x, y = np.meshgrid(*(axis.values[:: -(-axis.size // 64)] for axis in (layout.x, layout.y)))
    at = transform(x, y, layout.frame, grid.frame)
    return bool(grid.covers(*grid.locate(*at)).any())


def _warn_if_apart(grid: Source, layout: Layout) -> None:
    """Degrees given for metres, or latitude before longitude, would give only NaN."""
    if _has_node_on(grid, layout):
        return
    x, y = layout.x.values, layout.y.values
    sparse = tuple(slice(None, None, -(-size // 400)) for size in grid.layout.shape)
    east, north = (values[sparse] for values in grid.node_coordinates())
    east, north = transform(east, north, grid.frame, layout.frame)
    east = x.min() + (east - x.min()) % 360 if layout.frame.spherical else east
    if not np.any((x.min() <= east) & (east <= x.max()) & (y.min() <= north) & (north <= y.max())):
        warnings.warn(
            "bounds lie off the source, so the result has no values. They are (xmin, ymin, xmax, "
            f"ymax) of the target, in {_units(layout.frame)}.",
            PlfeWarning,
            stacklevel=2,
        )
